"""A black box search as a series of requests: the points that it waits for, and their values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from problems_jax import Problem
from problems_jax._internals import PyTree
from sfabc_jax._black_box.staged.run import Run
from sfabc_jax._black_box.staged.stages import Key
from sfabc_jax._black_box.values import Memory, Values
from sfabc_jax._loop.checks import warn_if_loose
from sfabc_jax._loop.job import Job, make_job
from sfabc_jax._methods import as_method
from sfabc_jax._methods.base import Method
from sfabc_jax._solve import read_key
from sfabc_jax._xla.modes import enable_x64

_ENOUGH = 10  # random points, to judge an equality's range by


def variables_only(lower: PyTree, upper: PyTree, **kinds: Any) -> Problem:
    """A problem that only describes the variables."""
    with enable_x64(True):
        return Problem(_never_called, lower, upper, **kinds)


def _never_called(x: PyTree) -> None:
    raise NotImplementedError("the caller evaluates the points")


class Arguments(NamedTuple):
    """A search's arguments, in forms that pickle exactly whatever precision JAX is set to."""

    problem: Problem
    key: Key
    method: Method
    x0: PyTree
    stops: dict[str, Any]
    cache: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        key: jax.Array,
        method: Method | str | None,
        x0: PyTree,
        max_evaluations: int | None,
        target: float | None,
        stall: int | None,
        cache: bool,
    ) -> "Arguments":
        variables = problem._variables
        x0 = None if x0 is None else variables.unflatten(variables.flatten(x0, "x0"))
        stops = jax.device_get(
            {"max_evaluations": max_evaluations, "target": target, "stall": stall}
        )
        return cls(problem, Key.of(read_key(key)), as_method(method), x0, stops, bool(cache))

    def job(self) -> Job:
        problem, key = self.problem, self.key.wrapped()
        with enable_x64(True):
            job = make_job(problem, key, self.method, x0=self.x0, black_box=True, **self.stops)
        # NaN asks for a random source, so that any number of given ones meets the same program.
        first = np.full((job.method.sn, len(job.lower)), np.nan)
        if job.x0 is not None:
            first[: len(job.x0)] = job.x0
        return dataclasses.replace(job, x0=first, start=self.key)

    def begin(self) -> "Request":
        return Request.at(Run.begin(self.job()), Memory() if self.cache else None)


class Request(NamedTuple):
    run: Run
    points: np.ndarray  # (points, variables): those that the run wants and the memory lacks
    memory: Memory | None

    @classmethod
    def at(cls, run: Run, memory: Memory | None) -> "Request":
        """Passes over the blocks whose values are all known."""
        while memory and len(points := run.points):
            if unknown := memory.unknown(points):
                return cls(run, points[unknown], memory)
            assert run.counts is not None
            run = run.told(run.table(Values.of_rows(memory.recall(points), run.counts)), run.counts)
        return cls(run, run.points, memory)

    def check(self, values: Values) -> None:
        """The first, random points show whether an equality's tolerance is too loose."""
        job = self.run.job
        if self.run.counts is None and values.h.size:
            h = values.h[np.count_nonzero(~np.isnan(job.x0[:, 0])) :]
            if len(h) >= _ENOUGH:
                warn_if_loose(job.space, h, job.method.tolerance)

    def told(self, values: Values) -> "Request":
        run, memory, counts = self.run, self.memory, values.counts
        if memory:
            memory.learn(self.points, values.as_rows())
            values = Values.of_rows(memory.recall(run.points), counts)
        return Request.at(run.told(run.table(values), counts), memory)
