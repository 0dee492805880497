"""Constraints of the form lb <= c(x) <= ub, and their sides as g <= 0 and h = 0."""

from typing import NamedTuple

import numpy as np

from problems_jax._internals import Floats
from sfabc_jax._black_box.user_function import UserFunction


class Constraint(NamedTuple):
    function: UserFunction
    lb: np.ndarray
    ub: np.ndarray
    kept: np.ndarray | None  # the components whose violation keeps the objective from being called

    def forbids(self, values: Floats) -> Floats:
        """For values with the components along the last axis."""
        return (self.kept & ~((values >= self.lb) & (values <= self.ub))).any(-1)

    def check_size(self, size: int) -> None:
        if len(self.lb) not in (1, size):
            name = self.function.name
            raise ValueError(f"{name} returned {size} values, but has {len(self.lb)} bounds")


def returned_by(objective: UserFunction) -> list[Constraint]:
    """The g <= 0 and the h = 0 that an objective returns beside its own value."""
    ineq, eq = (
        objective._replace(name=f"the {part} of {objective.name}") for part in ("ineq", "eq")
    )
    zero = np.zeros(1)
    return [Constraint(ineq, zero - np.inf, zero, None), Constraint(eq, zero, zero, None)]


class Sides:
    """The finite sides of all the constraints' components, laid end to end."""

    def __init__(self, constraints: list[Constraint], sizes: list[int]) -> None:
        self.sizes = sizes
        limits = [np.empty((2, 0))]
        for constraint, size in zip(constraints, sizes, strict=True):
            constraint.check_size(size)
            limits.append(np.broadcast_to([constraint.lb, constraint.ub], (2, size)))
        lb, ub = np.concatenate(limits, 1)
        both = np.stack([lb, ub], 1)
        self.bounded, side = np.nonzero(np.isfinite(both) & (lb < ub)[:, None])
        self.limit, self.sign = both[self.bounded, side], 2.0 * side - 1
        self.equal = np.flatnonzero(lb == ub)
        self.level = lb[self.equal]

    @np.errstate(all="ignore")
    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """g and h, for values with the components along the last axis."""
        g = self.sign * (values[..., self.bounded] - self.limit)
        return g, values[..., self.equal] - self.level

    def violations(self, g: np.ndarray, h: np.ndarray) -> list[np.ndarray]:
        """How far each component of each constraint is outside its bounds, at one point."""
        amounts = np.zeros(sum(self.sizes))
        np.add.at(amounts, self.bounded, np.maximum(g, 0))
        amounts[self.equal] = abs(h)
        return np.split(amounts, np.cumsum(self.sizes, dtype=int))[:-1]
