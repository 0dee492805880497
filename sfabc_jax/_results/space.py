"""The coordinates that the bees fly in.

A continuous variable is its own coordinate. An integer one is rounded, and one from a list is an
index that is rounded, so that every allowed value owns an interval of the same width.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax import Problem
from problems_jax._variables import Variables, is_traced, numpy_for


def working_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def cast_towards(values: Any, direction: float) -> Any:
    """Casts to the working precision without rounding past `values`."""
    if is_traced(values):
        return values.astype(float)
    with np.errstate(over="ignore"):
        cast = np.asarray(values).astype(working_float())
    overshot = cast < values if direction > 0 else cast > values
    return np.where(overshot, np.nextafter(cast, cast.dtype.type(direction)), cast)


@dataclass(frozen=True)
class Space:
    variables: Variables
    sign: int  # of the user's objective in the one that is minimised

    @classmethod
    def of(cls, problem: Problem) -> "Space":
        return cls(problem._variables, -1 if problem.maximize else 1)

    @functools.cached_property
    def discrete(self) -> np.ndarray:
        rounded = [*self.variables.integers, *dict(self.variables.choices)]
        return np.isin(np.arange(self.variables.size), rounded)

    def box(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """The coordinates' bounds, from the variables' flat ones. They cross if nothing fits."""
        xp = numpy_for((lower, upper))
        if xp is np:
            self._check_range(lower, upper)
        first, last = xp.ceil(lower), xp.floor(upper)
        for index, values in self.variables.choices:
            here = np.arange(len(lower)) == index
            first = xp.where(here, (np.array(values) < lower[index]).sum(), first)
            last = xp.where(here, (np.array(values) <= upper[index]).sum() - 1, last)
        first, last = cast_towards(first, np.inf), cast_towards(last, -np.inf)
        low, high = cast_towards(lower, np.inf), cast_towards(upper, -np.inf)
        # float32 may hold no number between two close bounds: then it takes the nearest.
        too_close = (low > high) & (lower <= upper)
        low, high = (xp.where(too_close, lower.astype(low.dtype), side) for side in (low, high))
        if not self.discrete.any():
            return low, high
        return (
            xp.where(self.discrete, xp.minimum(xp.nextafter(first - 0.5, first), first), low),
            xp.where(self.discrete, xp.maximum(xp.nextafter(last + 0.5, last), last), high),
        )

    def _check_range(self, lower: np.ndarray, upper: np.ndarray) -> None:
        largest = np.finfo(working_float()).max
        for index in np.flatnonzero(np.maximum(abs(lower), abs(upper)) > largest):
            raise ValueError(
                f"the bounds of {self.variables.names[index]} are infinite in {working_float()}"
            )

    def encode(self, x: Any) -> Any:
        """The coordinates of flat points, (..., variables)."""
        xp = numpy_for(x)
        for index, values in self.variables.choices:
            nearest = abs(x[..., index, None] - np.array(values)).argmin(-1)[..., None]
            x = xp.where(np.arange(x.shape[-1]) == index, nearest, x)
        return x

    def decode(self, z: Any) -> Any:
        """The flat points at coordinates (..., variables). NumPy in gives NumPy out."""
        if not self.discrete.any():
            return z
        xp: Any = np if isinstance(z, np.ndarray) else jnp
        x = xp.where(self.discrete, xp.round(z) + 0.0, z)  # adding 0 clears the sign of −0
        for index, values in self.variables.choices:
            chosen = xp.asarray(values, x.dtype)[x[..., index].astype(np.int32)]
            x = xp.where(np.arange(x.shape[-1]) == index, chosen[..., None], x)
        return x

    def point(self, z: Any) -> Any:
        """The user's x at coordinates (..., variables)."""
        return self.variables.unflatten(self.decode(z))
