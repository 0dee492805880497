"""Checks where a run starts: at given points, or from a state."""

import numpy as np

from problems_jax._internals import Floats, PyTree, is_traced
from sfabc_jax._methods.base import Method
from sfabc_jax._results.space import Space, working_float
from sfabc_jax._results.state import State


def first_sources(x0: PyTree, space: Space, lower: Floats, upper: Floats, sn: int) -> Floats:
    points = space.variables.flatten(x0, "x0")
    points = points.reshape(-1, points.shape[-1])
    if not 1 <= len(points) <= sn:
        raise ValueError(f"x0 holds {len(points)} points, but the colony has sn={sn} sources")
    if not is_traced((points, lower, upper)):
        lower, upper = space.limits(lower, upper)
        # A point that was rounded to float32 on its way here is still meant to be inside.
        slack = np.finfo(np.float32).eps * abs(np.nan_to_num(points, posinf=0, neginf=0))
        allowed = np.isfinite(points) | space.variables.mask([*space.variables.listed])
        inside = allowed & (points >= lower - slack) & (points <= upper + slack)
        for row, index in np.argwhere(~inside):
            raise ValueError(
                f"x0 has {space.variables.names[index]} = {points[row, index]}, outside its "
                f"bounds [{lower[index]}, {upper[index]}]"
            )
    return space.encode(points).astype(working_float())


def check_state(state: State, space: Space, method: Method, x0: PyTree) -> None:
    x = state._colony.sources.x
    if x0 is not None:
        raise ValueError("x0 starts a new run: give a key with it, not a state")
    space.check_same(state._space)
    if state._method not in method._names():
        raise ValueError(f"the state is from the method {state._method}, not {method._name}")
    if x.shape[-1] != method.sn:
        raise ValueError(f"the state has {x.shape[-1]} sources, but the method has sn={method.sn}")
    if x.dtype != working_float():
        raise ValueError(f"the state is in {x.dtype}, but JAX is set to {working_float()}")


def as_begun(space: Space, begun: Space, lower: Floats, upper: Floats) -> Space:
    """A run keeps its coordinates, even if its bounds would now be given others."""
    was = begun.variables.wide
    if not is_traced((lower, upper)):
        for index in sorted({*space.variables.wide} - {*was}):
            if np.isinf([lower[index], upper[index]]).any():
                name = space.variables.names[index]
                raise ValueError(f"the state is from another problem, in which {name} had bounds")
    return space.with_wide(was)
