"""A black box search as a series of requests: the points that it waits for, and their values."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sfabc_jax._black_box.arguments import Arguments
from sfabc_jax._black_box.staged.run import Run
from sfabc_jax._black_box.values import Counts, Evaluations, ValueCache
from sfabc_jax._loop.checks import warn_if_loose
from sfabc_jax._results.result import Result, Status

_ENOUGH = 10  # random points, to judge an equality's range by


class Request(NamedTuple):
    """A run's block of points is asked for in one request, or in several of `batch_size`."""

    arguments: Arguments
    run: Run
    needed: np.ndarray  # (points, variables): those that the run wants and the cache lacks
    cache: ValueCache | None
    answered: Evaluations | None = None  # at the first of those

    @classmethod
    def first(cls, arguments: Arguments) -> "Request":
        cache = ValueCache() if arguments.cache else None
        return cls.at(arguments, Run.begin(arguments.job()), cache)

    @classmethod
    def at(cls, arguments: Arguments, run: Run, cache: ValueCache | None) -> "Request":
        """Passes over the blocks whose values are all known."""
        while cache and len(points := run.points):
            if missing := cache.missing(points):
                return cls(arguments, run, points[missing], cache)
            assert run.counts is not None
            run = _told(run, Evaluations.of_rows(cache.look_up(points), run.counts))
        return cls(arguments, run, run.points, cache)

    @property
    def points(self) -> np.ndarray:
        """Those to evaluate now. There are none once the run is over."""
        start = len(self.answered.f) if self.answered else 0
        return self.needed[start:][: self.arguments.batch_size]

    @property
    def counts(self) -> Counts | None:
        """Of the constraints, once some values have been told."""
        return self.answered.counts if self.answered else self.run.counts

    @property
    def may_fail_the_rest(self) -> bool:
        """Whether a block can be closed early, with NaN. That would spoil a mean of samples."""
        return self.run.counts is None or not self.arguments.problem.noisy

    def told(self, values: Evaluations) -> "Request":
        """The next request, given the values at `points`, or at the first of them."""
        if self.counts is not None and self.counts != values.counts:
            return self._told_with_other_counts(values, self.counts)
        if self.answered:
            values = Evaluations.joined([self.answered, values])
        if len(values.f) < len(self.needed):
            return self._replace(answered=values)
        if self.run.counts is None:
            self._check_tolerances(values)
        if self.cache:
            self.cache.store(self.needed, values.as_rows())
            values = Evaluations.of_rows(self.cache.look_up(self.run.points), values.counts)
        return Request.at(self.arguments, _told(self.run, values), self.cache)

    def run_so_far(self) -> Run:
        """A run whose best point is that of all the values told, even within a block."""
        if not self.answered or not self.may_fail_the_rest:
            return self.run
        run, rows = self.run, self.answered.as_rows()
        size, counts = len(run.points), self.answered.counts
        positions = self.cache.missing(run.points) if self.cache else range(size)
        block = Evaluations.failures(size, counts).as_rows()
        block[list(positions[: len(rows)])] = rows
        ahead = _told(run, Evaluations.of_rows(block, counts))
        return ahead._replace(evaluations=run.evaluations + len(rows))

    def result(self) -> Result:
        """The best of all the points told, with the state after the last whole cycle."""
        result = self.run_so_far().result()
        if self.answered and self.run.counts is not None:
            return dataclasses.replace(result, state=self.run.state())
        return result

    def _told_with_other_counts(self, values: Evaluations, counts: Counts) -> "Request":
        """A point that fails need not show how many constraints there are."""
        if values.all_failed:
            return self.told(Evaluations.failures(len(values.f), counts))
        if self.run_so_far().result().status != Status.NO_FINITE_VALUE:
            raise ValueError(
                f"the numbers of inequalities and equalities were {counts} before, "
                f"and are {values.counts} now"
            )
        counts = values.counts
        answered = self.answered and Evaluations.failures(len(self.answered.f), counts)
        cache = self.cache and self.cache.as_failures(counts)
        return self._replace(run=self._failed_again(counts), answered=answered, cache=cache).told(
            values
        )

    def _failed_again(self, counts: Counts) -> Run:
        """Repeats a run in which every point has failed, with this many constraints."""
        old = self.run
        run = Run.begin(dataclasses.replace(self.arguments.job(), stop=old.job.stop))
        if old.evaluations:  # the budget, and with it the first block, may have grown since
            run = run._replace(wanted=run.wanted & (np.arange(len(run.wanted)) < old.evaluations))
        while 0 < len(run.points) <= old.evaluations - run.evaluations:
            run = _told(run, Evaluations.failures(len(run.points), counts))
        if np.array_equal(run.wanted, old.wanted):
            return run._replace(block=old.block)
        return run.with_strays(old.block[:, old.wanted])

    def _check_tolerances(self, first: Evaluations) -> None:
        """The first, random points show whether an equality's tolerance is too loose."""
        job = self.run.job
        h = first.h[np.count_nonzero(~np.isnan(job.x0[:, 0])) :]
        if h.size and len(h) >= _ENOUGH:
            warn_if_loose(job.space, h, job.method.tolerance)


def _told(run: Run, values: Evaluations) -> Run:
    return run.told(run.table(values), values.counts)
