"""What a run returns."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from sfabc_jax._results.state import State


class Status(enum.IntEnum):
    """Why a run ended. The first five have a feasible result and the others do not."""

    COMPLETED = 0
    TARGET_REACHED = 1
    MAX_EVALUATIONS = 2
    STALLED = 3
    PAUSED = 4
    INFEASIBLE = 5
    NO_FINITE_VALUE = 6
    INVALID_INPUT = 7

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.COMPLETED: "Feasible, after all cycles. Compare several runs to judge the optimum.",
    Status.TARGET_REACHED: "Feasible, and the target was reached.",
    Status.MAX_EVALUATIONS: "Feasible, after max_evaluations. Raise it to search further.",
    Status.STALLED: "Feasible, and no better for `stall` cycles. Raise it to search further.",
    Status.PAUSED: "Feasible so far, with cycles left. Pass result.state to solve to go on.",
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least infeasible one. See which constraint it "
        "violates, check that the constraints can all hold, or try a larger budget, float64 or "
        "the method sfabc-plus."
    ),
    Status.NO_FINITE_VALUE: (
        "The objective or a constraint was NaN or infinite at every point tried. Check the "
        "functions, and narrow the bounds to where they are defined."
    ),
    Status.INVALID_INPUT: (
        "Not run: a traced bound, parameter or budget is out of range. Solve with the same values "
        "outside jit and vmap to have it named."
    ),
}


class History(NamedTuple):
    """Evenly spaced records of a run. `f` and `violation` are those of the best point so far."""

    cycle: jax.Array
    evaluations: jax.Array
    f: jax.Array
    violation: jax.Array
    epsilon: jax.Array
    delta: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The best point that a run evaluated: feasible first, then by f, else the least violation.

    Attributes:
        x: the point, shaped like the bounds.
        f: the objective there.
        violation: Φ (Eq. 7) there, with δ at the method's `tolerance`.
        feasible: whether the violation is 0.
        ineq, eq: each constraint's value there.
        evaluations: the points whose values the method used.
        status: a `Status` code, which `message` spells out.
        history: a `History` if one was asked for, else None.
        state: the `State` to go on from.
    """

    x: Any
    f: jax.Array
    violation: jax.Array
    feasible: jax.Array
    ineq: jax.Array
    eq: jax.Array
    evaluations: jax.Array
    status: jax.Array
    history: History | None = field(repr=False)
    state: State = field(repr=False)

    @property
    def message(self) -> Any:
        """The status in words: a string, or an array of them for a batch."""
        return np.array([status.message for status in Status], object)[np.asarray(self.status)]
