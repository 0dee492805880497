"""What a black box search is started from. None of it is a JAX array, which a GPU might hold."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from problems_jax import Problem
from problems_jax._internals import PyTree
from sfabc_jax._batching import memory
from sfabc_jax._black_box.staged.stages import Key
from sfabc_jax._loop.job import COUNT, Job, make_job
from sfabc_jax._methods import as_method
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._xla.modes import enable_x64

_LARGEST_BATCH = 2**15  # that a colony can fill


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
    batch_size: int | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        key: Key,
        method: Method | str | None,
        x0: PyTree = None,
        *,
        cache: bool = False,
        batch_size: int | None = None,
        **stops: Any,
    ) -> "Arguments":
        """`stops` are `max_evaluations`, `target` and `stall`."""
        variables, method = problem._variables, as_method(method)
        if cache and problem.noisy:
            raise ValueError("a noisy function is sampled again at the same point: drop cache")
        if x0 is not None:
            x0 = variables.unflatten(variables.flatten(x0, "x0"))
        if batch_size is not None:
            batch_size = check_size("batch_size", batch_size, COUNT)
            method = method._for_batches(min(batch_size, _LARGEST_BATCH))
        return cls(problem, key, method, x0, jax.device_get(stops), bool(cache), batch_size)

    def job(self) -> Job:
        key: Any = self.key  # which `make_job` only passes on
        with enable_x64(True):
            job = make_job(self.problem, key, self.method, x0=self.x0, black_box=True, **self.stops)
        memory.check_fits(1, job.method, len(job.lower), 0, job.lower.itemsize, None)
        # NaN asks for a random source, so that any number of given ones meets the same program.
        first = np.full((job.method.sn, len(job.lower)), np.nan)
        if job.x0 is not None:
            first[: len(job.x0)] = job.x0
        return dataclasses.replace(job, x0=first)
