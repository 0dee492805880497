"""The runs of `sfabc solve`, compiled or point by point."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import jax
import numpy as np

import sfabc_jax
from problems_jax import Problem
from problems_jax._internals import Function, PyTree
from sfabc_jax._cli import tracing
from sfabc_jax._methods.base import Method
from sfabc_jax._results.result import Result


class Outcome(NamedTuple):
    """Of one run. x is flat, with an index for each category."""

    x: np.ndarray
    f: float
    ineq: np.ndarray
    eq: np.ndarray
    feasible: bool
    violation: float
    evaluations: int
    status: int
    message: str


class Stops(TypedDict):
    max_evaluations: int | None
    target: float | None
    stall: int | None


def compiled(
    problem: Problem, key: jax.Array, method: Method, runs: int | None, stops: Stops
) -> Iterator[Outcome]:
    """Each run's outcome. If the runs are cut short, their best so far comes before the error."""

    def outcomes(result: Result) -> list[Outcome]:
        result = jax.device_get(result)
        x = problem._variables.flatten(result.x)
        columns = x, *(getattr(result, name) for name in Outcome._fields[1:])
        return list(map(Outcome._make, [columns] if runs is None else zip(*columns, strict=True)))

    try:
        result = sfabc_jax.solve(problem, key, method, runs=runs, **stops)
    except BaseException as error:
        if (partial := getattr(error, "partial_result", None)) is not None:
            yield from outcomes(partial)
        raise
    yield from outcomes(result)


def point_by_point(
    problem: Problem, key: jax.Array, method: Method, runs: int | None, stops: Stops
) -> Iterator[Outcome]:
    """The same, through `minimize`."""
    from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

    def flat(function: Function) -> Function:
        @functools.wraps(function)
        def at_flat_point(x: np.ndarray) -> PyTree:
            output = function(*tracing.inputs(problem, x))
            return jax.tree.leaves(output) if isinstance(output, dict) else output

        return at_flat_point

    def outcome(r: OptimizeResult) -> Outcome:
        return Outcome(
            r.x, r.fun, r.ineq, r.eq, r.feasible, r.violation, r.nfev, r.status, r.message
        )

    searched = tracing.with_indices(problem)
    variables, sides = searched._variables, ((problem.ineq, -np.inf), (problem.eq, 0))
    minimize = functools.partial(
        sfabc_jax.minimize,
        flat(problem.objective),
        Bounds(variables.flatten(searched.lower), variables.flatten(searched.upper)),
        constraints=[NonlinearConstraint(flat(c), lb, 0) for c, lb in sides if c is not None],
        method=method,
        integrality=variables.mask(variables.integers),
        log_scale=variables.mask(variables.log_scale),
        choices=variables.listed,
        eq_tolerance=problem.eq_tolerance,
        maximize=problem.maximize,
        **stops,
    )
    for seed in [key] if runs is None else (jax.random.fold_in(key, i) for i in range(runs)):
        try:
            result = minimize(seed=seed)
        except BaseException as error:
            if (partial := getattr(error, "partial_result", None)) is not None:
                yield outcome(partial)
            raise
        yield outcome(result)
