"""A black box as a local solver sees it. Whatever that does, the best point evaluated is kept."""

import contextlib
from typing import Any

import numpy as np

from sfabc_jax._black_box.functions import UNCALLED, BlackBox
from sfabc_jax._black_box.requests import Request
from sfabc_jax._black_box.values import Memory, Values
from sfabc_jax._scipy.results import Outcome

_STEP = np.finfo(float).eps ** (1 / 3)  # the best for central differences


class Spent(Exception):
    """`max_evaluations` allows no more."""


class Surroundings:
    """A *row* holds f and each inequality, of which an equality's band gives two."""

    def __init__(self, request: Request, box: BlackBox, budget: float, ventures: bool) -> None:
        job = request.run.job
        assert request.run.counts is not None
        self.box, self.space, self.tolerance = box, job.space, float(job.method.tolerance)
        self.lower, self.upper = job.lower, job.upper
        self.free = np.flatnonzero(~job.space.discrete & (job.lower < job.upper))
        self.has_failed = False
        self.gradient: np.ndarray | None = None  # of the user's f by x, where it was last taken
        self._ventures, self._left = ventures, budget - request.run.evaluations
        self._memory, self._counts = request.memory or Memory(), request.run.counts
        self._found: tuple[Any, ...] | None = None  # the best point that was evaluated here

    def start_from(self, outcome: Outcome) -> None:
        self._searched = outcome
        best, space = outcome.best, self.space
        known = np.hstack([space.sign * best.f, best.ineq, space.decode_h(best.eq)])
        self._memory.learn(space.decode(best.x[None]), known[None])

    def bettered(self, outcome: Outcome) -> Outcome:
        """The search's outcome itself, unless a point that was evaluated here is better."""
        return outcome if self._found is None else outcome.offered(*self._found)

    @property
    def outcome(self) -> Outcome:
        return self.bettered(self._searched)

    @property
    def best(self) -> np.ndarray:
        return np.asarray(self.outcome.best.x)

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A typical length for each free coordinate."""
        return np.minimum(self.upper - self.lower, np.maximum(abs(z), 1))[self.free]

    def spend(self, evaluations: int) -> None:
        if evaluations > self._left:
            raise Spent
        self._left -= evaluations

    def rows(self, z: np.ndarray) -> np.ndarray:
        """At (points, coordinates). f is NaN where it failed or may not be called."""
        x = self.space.decode(z)
        if unknown := self._memory.unknown(x):
            self.spend(len(unknown))
            self._memory.learn(x[unknown], self._evaluate(x[unknown]).as_rows())
        f, g, h = Values.of_rows(self._memory.recall(x), self._counts)
        f, h = np.where(abs(f) < UNCALLED, self.space.sign * f, np.nan), self.space.encode_h(h)
        rows = np.column_stack([f, g, h - self.tolerance, -h - self.tolerance])
        self.has_failed |= bool(np.isnan(f).any())
        self._keep_best(z, rows, g, h)
        return rows

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Of a row by the free coordinates: one-sided at a bound or a failure, or else 0."""
        steps = np.eye(len(z))[self.free] * _STEP * self.scales(z)[:, None]
        ends = np.clip([z - steps, z + steps], self.lower, self.upper)
        rows = self.rows(np.concatenate([z[None], *ends]))
        centre, sides = rows[0], rows[1:].reshape(2, len(steps), -1)
        usable = np.isfinite(sides)

        def quotients(ends: np.ndarray, middle: np.ndarray) -> np.ndarray:
            reach = np.where(usable, (ends - middle).sum(-1, keepdims=True), 0)
            with np.errstate(all="ignore"):
                slopes = np.diff(np.where(usable, sides, centre), axis=0) / np.diff(reach, axis=0)
            return np.where(np.isfinite(slopes), slopes, 0)[0].T

        self.gradient = np.zeros(len(z))
        by_x = quotients(self.space.decode(ends), self.space.decode(z))
        self.gradient[self.free] = self.space.sign * by_x[0]
        return quotients(ends, z)

    def _evaluate(self, x: np.ndarray) -> Values:
        values = self.box.evaluate(x, {})
        for position in np.flatnonzero((abs(values.f) == UNCALLED) & self._ventures):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may be undefined
                values.f[position] = self.box.objective_at(x[position])
        return values

    @np.errstate(all="ignore")
    def _keep_best(self, z: np.ndarray, rows: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        f, violation = rows[:, 0], np.maximum(rows[:, 1:], 0).sum(1)
        violation = np.where(np.isfinite(f + violation), violation, np.inf)
        top = np.lexsort((f, violation))[0]
        if violation[top] < np.inf and (
            self._found is None or (violation[top], f[top]) < (self._found[2], self._found[1])
        ):
            self._found = z[top], f[top], violation[top], g[top], h[top]
