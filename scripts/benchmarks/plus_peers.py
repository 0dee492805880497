"""SciPy's optimisers on a `Problem`, counted as SFABCPlus is: one evaluation a distinct point."""

import functools

import jax
import numpy as np
from scipy import optimize

import problems_jax as pj

TOLERANCE = 1e-4


class _Stop(Exception):
    """Carries whether the target was reached."""


def restarted_slsqp(
    problem: pj.Problem, target: float, budget: int, seed: int, runs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run evaluated a feasible point that reaches the target, and its evaluations."""
    evaluate, random = jax.jit(problem.evaluate), np.random.default_rng(seed)
    box = optimize.Bounds(np.asarray(problem.lower), np.asarray(problem.upper))

    @functools.cache
    def values(point: bytes) -> tuple[float, np.ndarray]:
        f, g, h = map(np.asarray, evaluate(np.frombuffer(point)))
        room = np.concatenate([-g, TOLERANCE - h, TOLERANCE + h])
        solved = bool(f <= target and np.isfinite(f) and (room >= 0).all())
        if solved or values.cache_info().misses >= budget:
            raise _Stop(solved)
        return float(f), room - 1e-9  # SLSQP ends on a constraint, on either side of it

    outcomes = []
    for _ in range(runs):
        values.cache_clear()
        try:
            while True:
                optimize.minimize(
                    lambda x: values(x.tobytes())[0],
                    random.uniform(box.lb, box.ub),
                    method="SLSQP",
                    bounds=box,
                    constraints={"type": "ineq", "fun": lambda x: values(x.tobytes())[1]},
                    options={"ftol": 1e-10, "maxiter": 200},
                )
        except _Stop as stop:
            outcomes.append((stop.args[0], values.cache_info().misses))
    solved, evaluations = zip(*outcomes, strict=True)
    return np.array(solved), np.array(evaluations)


def evolved(problem: pj.Problem, budget: int, seed: int, runs: int) -> tuple[list, list]:
    """The points that `differential_evolution` returns, and whether each is feasible.

    It has its default strategy and size, vectorised, and neither stops early nor polishes.
    """
    box = optimize.Bounds(np.asarray(problem.lower), np.asarray(problem.upper))
    n = len(box.lb)
    size, evaluate = 15 * n, jax.jit(jax.vmap(problem.evaluate))

    def values(columns: np.ndarray) -> list[np.ndarray]:
        points = columns.reshape(n, -1).T
        padded = np.resize(points, (size, n))  # one shape, so one compilation
        return [np.asarray(part)[: len(points)] for part in evaluate(padded)]

    def excess(columns: np.ndarray) -> np.ndarray:
        _, g, h = values(columns)
        rows = np.hstack([g, abs(h) - TOLERANCE]).T
        return rows if columns.ndim > 1 else rows[:, 0]

    constraints = optimize.NonlinearConstraint(excess, -np.inf, 0) if len(excess(box.lb)) else ()
    points = [
        optimize.differential_evolution(
            lambda columns: values(columns)[0],
            box,
            maxiter=budget // size - 1,
            tol=0,
            atol=-1,
            polish=False,
            updating="deferred",
            vectorized=True,
            constraints=constraints,
            integrality=np.isin(np.arange(n), problem._variables.integers),
            rng=seed + run,
        ).x
        for run in range(runs)
    ]
    return points, [(excess(x) <= 0).all() for x in points]
