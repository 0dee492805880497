"""The local solvers, and the share of a budget that they get."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from problems_jax._internals import Variables
from sfabc_jax._black_box.call import Function
from sfabc_jax._loop.job import COUNT
from sfabc_jax._methods.base import check_size
from sfabc_jax._scipy.polishing.surroundings import Spent, Surroundings

_ITERATIONS = 100  # and as many again for every ten variables
_FAILED = 1e10  # in place of a scaled value that is not finite, which makes a line search retreat
# SLSQP nears a constraint from outside, so it aims at these distances inside, until one suffices.
_MARGINS = (1e-13, 1e-11, 1e-9, 1e-6)
# Where f is undefined outside, a wide margin lets it take long steps, and narrower ones follow.
_WARY_MARGINS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)


class Polish(NamedTuple):
    solver: Function | None  # the user's, like `scipy.optimize.minimize`
    constraints: object  # as the user gave them, for that solver
    budget: float = math.inf  # evaluations, with those of the search
    ventures: bool = False  # whether to try the objective where the search was kept from it

    @classmethod
    def read(cls, given: object, constraints: object, budget: int | None) -> "Polish | None":
        if isinstance(given, Polish) or not given:
            return given or None  # type: ignore[return-value]
        limit = math.inf if budget is None else check_size("max_evaluations", budget, COUNT)
        return cls(given if callable(given) else None, constraints, limit)

    @property
    def may_be_early(self) -> bool:
        """Whether it may also be tried before the search has ended."""
        return self.solver is None and self.budget == math.inf

    def leaves(self, max_evaluations: int | None, variables: Variables) -> int | None:
        """What the search may spend."""
        if self.budget == math.inf:
            return max_evaluations
        continuous = variables.size - len(variables.integers) - len(variables.listed)
        return int(self.budget - min(self.budget // 5, 2 * _ITERATIONS * continuous))

    def run(self, around: Surroundings) -> None:
        if not len(around.free) or not around.outcome.best.violation < np.inf:
            return
        with contextlib.suppress(Spent):
            if self.solver is not None:
                _by_user(around, self.solver, self.constraints)
            elif around.rows(around.best[None]).size == 1:
                _descend(around, around.best, None)
            else:
                _within_constraints(around)


def _within_constraints(around: Surroundings) -> None:
    for margin in _MARGINS:
        # Not from the last end: SLSQP's line search may refuse a step that only gains a margin.
        z = _descend(around, around.best, margin)
        if around.has_failed or (around.rows(z[None])[0, 1:] <= 0).all():
            break
    for margin in _WARY_MARGINS if around.has_failed else ():
        _descend(around, around.best, margin)


def _descend(around: Surroundings, start: np.ndarray, margin: float | None) -> np.ndarray:
    """L-BFGS-B, or SLSQP if there is a margin, with all lengths and slopes scaled to about 1."""
    from scipy import optimize

    free, scales = around.free, around.scales(start)
    sizes = np.linalg.norm(around.slopes(start) * scales, axis=1)
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    level = np.nan_to_num(around.rows(start[None])[0, 0])

    def place(u: np.ndarray) -> np.ndarray:
        z = start.copy()
        z[free] += np.nan_to_num(u) * scales
        return np.clip(z, around.lower, around.upper)

    def row(u: np.ndarray) -> np.ndarray:
        values = around.rows(place(u)[None])[0]
        values[0] -= level
        return np.nan_to_num(values / sizes, nan=_FAILED, posinf=_FAILED, neginf=-1)

    def slopes(u: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(around.slopes(place(u)) * scales / sizes[:, None])

    options: dict[str, float] = {"maxiter": _ITERATIONS * (1 + len(free) // 10), "ftol": 1e-15}
    inside: dict[str, str | Callable[[np.ndarray], np.ndarray]] = {
        "type": "ineq",
        "fun": lambda u: -row(u)[1:] - margin,
        "jac": lambda u: -slopes(u)[1:],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            lambda u: row(u)[0],
            np.zeros(len(free)),
            jac=lambda u: slopes(u)[0],
            method="L-BFGS-B" if margin is None else "SLSQP",
            bounds=optimize.Bounds(
                *((b - start)[free] / scales for b in (around.lower, around.upper))
            ),
            constraints=() if margin is None else inside,
            options=options | ({"gtol": 1e-12, "maxls": 8} if margin is None else {}),
        )
    return place(found.x)


def _by_user(around: Surroundings, solver: Function, constraints: object) -> None:
    """It works on x itself, and what it finds is evaluated again before it is believed."""
    from scipy.optimize import Bounds, OptimizeResult

    space, box, start = around.space, around.box, around.space.decode(around.best)
    free = np.isin(np.arange(len(start)), around.free)
    low, high = (np.where(free, space.decode(b), start) for b in (around.lower, around.upper))

    def objective(x: np.ndarray, *_: object) -> float:
        around.spend(1)
        return space.sign * box.objective_at(np.asarray(x, float))

    found = solver(objective, start.copy(), bounds=Bounds(low, high), constraints=constraints)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"got {type(found).__name__}"
        )
    x = np.clip(np.where(np.isfinite(found.x), found.x, start), low, high)
    around.rows(np.where(free, space.encode(x), around.best)[None])
    around.gradient = found.get("jac")
