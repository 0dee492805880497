"""Reads bounds in the forms that SciPy takes."""

from typing import Any

import numpy as np

from problems_jax._internals import as_floats

_FORM = "bounds must be a scipy.optimize.Bounds, or a (low, high) pair for each variable"
STARTING_POINT = (
    "The second argument is the bounds, not a starting point: call minimize(fun, bounds, x0=x0), "
    "or use scipy.optimize.minimize with method=sfabc_jax.scipy.sfabc_plus."
)


def read_bounds(bounds: Any, x0: object = None) -> tuple[np.ndarray, np.ndarray]:
    """An infinity stands for None. A `Bounds` of two numbers holds for all of x0's variables."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = np.broadcast_arrays(_side(bounds.lb, -np.inf), _side(bounds.ub, np.inf))
        if lower.size == 1 and (shape := np.array(x0, object).shape[-1:]):
            return np.full(shape, lower), np.full(shape, upper)
        return lower, upper
    if not np.iterable(bounds):
        raise ValueError(f"{_FORM}, got {bounds!r}")
    # A DataFrame iterates over the names of its columns.
    pairs = list(np.asarray(bounds) if hasattr(bounds, "__array__") else bounds)
    for index, pair in enumerate(pairs):
        if (shape := np.array(pair, object).shape) != (2,):
            hint = "" if shape else f". {STARTING_POINT}"
            raise ValueError(f"{_FORM}, but x[{index}] has {pair!r}{hint}")
    lower, upper = np.array([list(pair) for pair in pairs], object).reshape(-1, 2).T
    return _side(lower, -np.inf), _side(upper, np.inf)


def read_mask(mask: Any) -> Any:
    """A list of one value holds for all variables."""
    return np.ravel(mask)[0] if mask is not None and np.size(mask) == 1 else mask


def _side(given: object, missing: float) -> np.ndarray:
    side = np.array(given, object, ndmin=1)
    values = [missing if value is None else value for value in side.flat]
    return as_floats(values, "bounds").reshape(side.shape)
