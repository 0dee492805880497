"""A black box as a local solver sees it. Whatever that does, the best point evaluated is kept."""

import contextlib
import math

import numpy as np

from sfabc_jax._black_box.black_box import UNCALLED
from sfabc_jax._black_box.driver import Driver
from sfabc_jax._black_box.values import Evaluations, ValueCache, best_first
from sfabc_jax._loop.neighbourhood import Neighbourhoods
from sfabc_jax._scipy.results import Candidate, SearchResult

_STEP = np.finfo(float).eps ** (1 / 3)  # the best for central differences


class OutOfPoints(Exception):
    """`max_evaluations` allows no more."""


class LocalProblem:
    """A *row* holds f and each inequality, of which an equality's band gives two."""

    def __init__(self, driver: Driver, ignores_guards: bool) -> None:
        request, box, job = driver.request, driver.box, driver.request.run.job
        assert request.counts is not None
        self.box, self.space, self.tolerance = box, job.space, float(job.method.tolerance)
        self.lower, self.upper = job.lower, job.upper
        whole = job.lower[:, None], job.upper[:, None]
        self._near = Neighbourhoods.of(job.method, job.space, whole)
        self.free = np.flatnonzero(~job.space.discrete & (job.lower < job.upper))
        self.has_failed = False
        self.gradient: np.ndarray | None = None  # of the user's f by x, where it was last taken
        self._ignores_guards, self._batch_size = ignores_guards, request.arguments.batch_size
        left = driver.budget.points_left(request.run, box.rejected) if driver.budget else math.inf
        self._most_points = box.points + left
        self._cache, self._counts = request.cache or ValueCache(), request.counts
        self._found: Candidate | None = None  # the best point that was evaluated here

    def start_from(self, searched: SearchResult) -> None:
        self._searched = searched
        best, space = searched.best, self.space
        known = np.hstack([space.sign * best.f, best.ineq, space.decode_h(best.eq)])
        self._cache.store(space.decode(best.x[None]), known[None])
        searched_box = best.state._colony.box or (self.lower, self.upper)
        self.region = np.reshape(searched_box, (2, -1))  # where a descent may go
        self._grow()

    def goes_further(self) -> bool:
        """Whether a descent has ended at the region's edge, which has then moved out."""
        before = self.region
        self._grow()
        at_edge = abs(before - self.best) <= _STEP * (before[1] - before[0])
        return bool((at_edge & (self.region != before))[:, self.free].any())

    def improved(self, searched: SearchResult) -> SearchResult:
        """The search's result itself, unless a point that was evaluated here is better."""
        return searched if self._found is None else searched.with_better(self._found)

    @property
    def result(self) -> SearchResult:
        return self.improved(self._searched)

    @property
    def best(self) -> np.ndarray:
        return np.asarray(self.result.best.x)

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A typical length for each free coordinate."""
        return np.minimum(self.upper - self.lower, np.maximum(abs(z), 1))[self.free]

    def check_budget(self, points: int) -> None:
        if self.box.points + points > self._most_points:
            raise OutOfPoints

    def rows(self, z: np.ndarray) -> np.ndarray:
        """At (points, coordinates). f is NaN where it failed or may not be called."""
        x = self.space.decode(z)
        missing = x[self._cache.missing(x)]
        self.check_budget(len(missing))
        while len(batch := missing[: self._batch_size]):
            self._cache.store(batch, self._evaluate(batch).as_rows())
            missing = missing[len(batch) :]
        f, g, h = Evaluations.of_rows(self._cache.look_up(x), self._counts)
        f, h = np.where(abs(f) < UNCALLED, self.space.sign * f, np.nan), self.space.encode_h(h)
        rows = np.column_stack([f, g, h - self.tolerance, -h - self.tolerance])
        self.has_failed |= bool(np.isnan(f).any())
        self._keep_best(z, rows, g, h)
        return rows

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of a row by the free coordinates: one-sided at a bound or a failure, or else 0."""
        steps = np.eye(len(z))[self.free] * _STEP * self.scales(z)[:, None]
        ends = np.clip([z - steps, z + steps], self.lower, self.upper)
        rows = self.rows(np.concatenate([z[None], *ends]))
        centre, sides = rows[0], rows[1:].reshape(2, len(steps), -1)
        usable = np.isfinite(sides)

        def quotients(ends: np.ndarray, middle: np.ndarray) -> np.ndarray:
            reach = np.where(usable, (ends - middle).sum(-1, keepdims=True), 0)
            with np.errstate(all="ignore"):
                ratios = np.diff(np.where(usable, sides, centre), axis=0) / np.diff(reach, axis=0)
            return np.where(np.isfinite(ratios), ratios, 0)[0].T

        self.gradient = np.zeros(len(z))
        by_x = quotients(self.space.decode(ends), self.space.decode(z))
        self.gradient[self.free] = self.space.sign * by_x[0]
        return quotients(ends, z)

    @np.errstate(all="ignore")
    def _grow(self) -> None:
        """As the search's box does around x0. Without x0 it is already the whole box."""
        if self._near is not None:
            lower, upper = self.region[..., None]
            grown = self._near.grown((lower, upper), self.best[:, None], np.array(True))
            self.region = np.reshape(grown, (2, -1))

    def _evaluate(self, x: np.ndarray) -> Evaluations:
        values = self.box.evaluate(x, {})
        for position in np.flatnonzero((abs(values.f) == UNCALLED) & self._ignores_guards):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may be undefined
                values.f[position] = self.box.objective_at(x[position])
        return values

    @np.errstate(all="ignore")
    def _keep_best(self, z: np.ndarray, rows: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        f, violation = rows[:, 0], np.maximum(rows[:, 1:], 0).sum(1)
        violation = np.where(np.isfinite(f + violation), violation, np.inf)
        top = best_first(violation, f)[0]
        best = Candidate(z[top], f[top], violation[top], g[top], h[top])
        if best.violation < np.inf and (self._found is None or best.beats(self._found)):
            self._found = best
