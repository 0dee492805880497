"""The runs of `sfabc solve`, compiled or point by point."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any, TypedDict

import jax
import numpy as np

import sfabc_jax
from problems_jax import Problem
from problems_jax._internals import Function, PyTree
from sfabc_jax._black_box.arguments import Arguments
from sfabc_jax._black_box.black_box import BlackBox
from sfabc_jax._black_box.constraints import Constraint
from sfabc_jax._black_box.driver import Driver
from sfabc_jax._black_box.staged.stages import Key
from sfabc_jax._black_box.user_function import UserFunction
from sfabc_jax._cli import tracing
from sfabc_jax._methods.base import Method
from sfabc_jax._results.result import Result


class Stops(TypedDict):
    max_evaluations: int | None
    target: float | None
    stall: int | None


def compiled(
    problem: Problem, key: jax.Array, method: Method, runs: int | None, stops: Stops
) -> Iterator[Result]:
    """Each run's result. If the runs are cut short, their best so far comes before the error."""

    def each_run(result: Result) -> list[Result]:
        result = jax.device_get(result)
        if runs is None:
            return [result]
        return [jax.tree.map(operator.itemgetter(i), result) for i in range(len(result.f))]

    try:
        result = sfabc_jax.solve(problem, key, method, runs=runs, **stops)
    except BaseException as error:
        if (partial := getattr(error, "partial_result", None)) is not None:
            yield from each_run(partial)
        raise
    yield from each_run(result)


def point_by_point(
    problem: Problem, key: jax.Array, method: Method, runs: int | None, stops: Stops
) -> Iterator[Result]:
    """The same, as a black box."""
    for own in [key] if runs is None else (jax.random.fold_in(key, i) for i in range(runs)):
        arguments = Arguments.of(tracing.with_indices(problem), Key.of(own), method, **stops)
        driver = Driver(arguments, _as_black_box(problem, own))
        try:
            while driver.next_cycle():
                pass
        except BaseException:
            if driver.request.counts is not None:
                calls: Any = driver.box.points
                yield dataclasses.replace(driver.request.result(), evaluations=calls)
            raise
        yield driver.request.result()


def _as_black_box(problem: Problem, key: jax.Array) -> BlackBox:
    def at_flat_points(function: Function, role: str) -> UserFunction:
        calls = itertools.count()  # the functions are called in step, so a point's share a key

        @functools.wraps(function)
        def at(x: np.ndarray) -> PyTree:
            noise = [jax.random.fold_in(key, next(calls))] if problem.noisy else []
            output = function(*tracing.inputs(problem, x), *noise)
            return jax.tree.leaves(output) if isinstance(output, dict) else output

        return UserFunction.of(at, (), role)

    parts = (problem.ineq, "ineq", -np.inf), (problem.eq, "eq", 0.0)
    constraints = [
        Constraint(at_flat_points(function, role), np.array([lb]), np.zeros(1), None)
        for function, role, lb in parts
        if function is not None
    ]
    objective = at_flat_points(problem.objective, "the objective")
    return BlackBox(objective, constraints, maximize=problem.maximize)
