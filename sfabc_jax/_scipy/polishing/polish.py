"""The local solvers, and the share of a budget that they get."""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from problems_jax._internals import Variables
from sfabc_jax._black_box.pool import OutOfTime
from sfabc_jax._black_box.user_function import Function
from sfabc_jax._scipy.polishing.local_problem import LocalProblem, OutOfPoints

_ITERATIONS = 100  # and as many again for every ten variables
_FAILED = 1e10  # in place of a scaled value that is not finite, which makes a line search retreat
# SLSQP nears a constraint from outside, so it aims at these distances inside, until one suffices.
_MARGINS = (1e-13, 1e-11, 1e-9, 1e-6)
# Where f is undefined outside, a wide margin lets it take long steps, and narrower ones follow.
_WARY_MARGINS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)


class Polish(NamedTuple):
    solver: Function | None  # the user's, like `scipy.optimize.minimize`
    constraints: object  # as the user gave them, for that solver
    ignores_guards: bool = False  # whether to try the objective where the search was kept from it

    @classmethod
    def read(cls, given: object, constraints: object) -> "Polish | None":
        return cls(given if callable(given) else None, constraints) if given else None

    @staticmethod
    def share(variables: Variables, points: float) -> float:
        """What is kept back for it, of this many points in all."""
        continuous = variables.size - len(variables.integers) - len(variables.listed)
        return min(points // 5, 2 * _ITERATIONS * continuous)

    def run(self, local: LocalProblem) -> None:
        if not len(local.free) or not local.result.best.violation < np.inf:
            return
        with contextlib.suppress(OutOfPoints, OutOfTime):
            if self.solver is not None:
                _by_user(local, self.solver, self.constraints)
                return
            _in_region(local)
            while local.goes_further():
                _in_region(local)


def _in_region(local: LocalProblem) -> None:
    if local.rows(local.best[None]).size == 1:
        _descend(local, local.best, None)
    else:
        _within_constraints(local)


def _within_constraints(local: LocalProblem) -> None:
    for margin in _MARGINS:
        # Not from the last end: SLSQP's line search may refuse a step that only gains a margin.
        z = _descend(local, local.best, margin)
        if local.has_failed or (local.rows(z[None])[0, 1:] <= 0).all():
            break
    for margin in _WARY_MARGINS if local.has_failed else ():
        _descend(local, local.best, margin)


def _descend(local: LocalProblem, start: np.ndarray, margin: float | None) -> np.ndarray:
    """L-BFGS-B, or SLSQP if there is a margin, with all lengths and gradients scaled to about 1."""
    from scipy import optimize

    free, scales = local.free, local.scales(start)
    sizes = np.linalg.norm(local.jacobian(start) * scales, axis=1)
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    level = np.nan_to_num(local.rows(start[None])[0, 0])

    def place(u: np.ndarray) -> np.ndarray:
        z = start.copy()
        z[free] += np.nan_to_num(u) * scales
        return np.clip(z, *local.region)

    def row(u: np.ndarray) -> np.ndarray:
        values = local.rows(place(u)[None])[0]
        values[0] -= level
        return np.nan_to_num(values / sizes, nan=_FAILED, posinf=_FAILED, neginf=-1)

    def jacobian(u: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(local.jacobian(place(u)) * scales / sizes[:, None])

    options: dict[str, float] = {"maxiter": _ITERATIONS * (1 + len(free) // 10), "ftol": 1e-15}
    inside: dict[str, str | Callable[[np.ndarray], np.ndarray]] = {
        "type": "ineq",
        "fun": lambda u: -row(u)[1:] - margin,
        "jac": lambda u: -jacobian(u)[1:],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            lambda u: row(u)[0],
            np.zeros(len(free)),
            jac=lambda u: jacobian(u)[0],
            method="L-BFGS-B" if margin is None else "SLSQP",
            bounds=optimize.Bounds(*((b - start)[free] / scales for b in local.region)),
            constraints=() if margin is None else inside,
            options=options | ({"gtol": 1e-12, "maxls": 8} if margin is None else {}),
        )
    return place(found.x)


def _by_user(local: LocalProblem, solver: Function, constraints: object) -> None:
    """It works on x itself, and what it finds is evaluated again before it is believed."""
    from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

    space, box, start = local.space, local.box, local.space.decode(local.best)
    free = np.isin(np.arange(len(start)), local.free)
    low, high = (np.where(free, space.decode(b), start) for b in (local.lower, local.upper))

    def row(x: np.ndarray) -> np.ndarray:
        x = np.clip(np.where(np.isfinite(x), x, start), low, high)
        return local.rows(np.where(free, space.encode(x), local.best)[None])[0]

    def objective(x: np.ndarray, *_: object) -> float:
        if box.returns_constraints:
            return row(x)[0]
        local.check_budget(1)
        return space.sign * box.objective_at(np.asarray(x, float))

    if box.returns_constraints:
        constraints = NonlinearConstraint(lambda x: row(x)[1:], -np.inf, 0)
    found = solver(objective, start.copy(), bounds=Bounds(low, high), constraints=constraints)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"got {type(found).__name__}"
        )
    row(found.x)
    local.gradient = found.get("jac")
