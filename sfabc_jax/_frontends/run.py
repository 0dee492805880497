"""A run that Python drives, in float64. It is immutable, so an interruption cannot spoil it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from sfabc_jax._colony.state import Colony
from sfabc_jax._compat import enable_x64
from sfabc_jax._drivers.job import Job
from sfabc_jax._frontends import stages
from sfabc_jax._frontends.packing import Packed
from sfabc_jax._results.result import Result
from sfabc_jax._results.state import State


class Run(NamedTuple):
    """Waits for the values at the columns of `block` that are `wanted`; at the end, for none."""

    job: Job
    block: np.ndarray  # coordinates, (variables, points)
    wanted: np.ndarray
    opening: Any = None  # the search and its first flight, until there is a colony
    packed: Packed | None = None
    counts: tuple[int, int] | None = None  # of the inequalities and the equalities
    phase: int = 0
    cycles: int = 0  # those completed
    evaluations: int = 0
    tables: tuple[np.ndarray, ...] = ()  # all that has been told in this cycle

    @classmethod
    def begin(cls, job: Job) -> "Run":
        with enable_x64(True):
            search, flight = stages.scatter(_near_python(job))
        return cls(job, np.asarray(flight.x), np.asarray(flight.flown), (search, flight))

    @classmethod
    def resume(cls, job: Job, counts: tuple[int, int]) -> "Run":
        """From a job whose start is a `state(keep_g=True)`."""
        run = cls(job, np.zeros((0, 0)), np.zeros(0, bool), counts=counts)
        with enable_x64(True):
            packed = stages.resume(_near_python(job), counts)
            return run._go_on(packed, int(job.start.evaluations), ())

    def table(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> np.ndarray:
        """From the user's values, with a row for each wanted point."""
        values = np.concatenate([self.job.space.sign * f[None], g.T, h.T])
        if len(f) < len(self.wanted):
            values, given = np.full((len(values), len(self.wanted)), np.nan), values
            values[:, self.wanted] = given
        return np.concatenate([self.block, values])

    def told(self, table: np.ndarray, counts: tuple[int, int]) -> "Run":
        evaluations = self.evaluations + int(np.count_nonzero(self.wanted))
        with enable_x64(True):
            if self.packed is not None:
                packed = stages.accept(self.packed, self.phase, table)
                return self._go_on(packed, evaluations, (*self.tables, table))
            mcn, budget = self.job.plan(*counts)
            plan = np.int32(mcn), np.float64(budget)
            packed = stages.found(*self.opening, table, counts[0], plan)
            return self._replace(opening=None, counts=counts)._go_on(packed, evaluations, ())

    def state(self, *, keep_g: bool = False) -> State:
        """After the last whole cycle."""
        now = self._progress()
        return self._as_state(now, now.start, keep_g)

    def result(self) -> Result:
        """Of all that has been told."""
        now = self._progress()
        evaluations: Any = np.array([self.evaluations], np.int32)
        colony = now.start._replace(best=now.colony.best, evaluations=evaluations, extra=None)
        with enable_x64(True):
            result = stages.judge(now.search, self.job.space, colony)
        result = jax.tree.map(lambda leaf: np.array(leaf)[()], result)
        return dataclasses.replace(result, state=self._as_state(now, now.start, False))

    def _as_state(self, now: stages.Progress, colony: Colony, keep_g: bool) -> State:
        colony = colony if keep_g else colony._replace(best=colony.best.without_g())
        return State(colony, now.search.method.tolerance, self.job.space, self.job.method._name)

    def _progress(self) -> stages.Progress:
        if self.packed is None:
            raise RuntimeError("no values have been told yet: call ask, and then tell")
        return self.packed.on_host().unpack()

    def _go_on(self, packed: Packed, evaluations: int, tables: tuple[np.ndarray, ...]) -> "Run":
        """Runs the cycle until it wants some values, or is over."""
        assert self.counts is not None
        while True:
            data, slots = np.asarray(packed.data), packed.layout.slots
            phase = int(data[slots.phase.span.start])
            if not data[slots.running.span.start]:
                block, wanted = self.block[:, :0], self.wanted[:0]
                break
            if slots.flight is not None:
                block, wanted = slots.flight.x.read(data), slots.flight.flown.read(data)
                if wanted.any():
                    break
                nothing = np.full((1 + sum(self.counts), len(wanted)), np.nan)
                packed = stages.accept(packed, phase, np.concatenate([block, nothing]))
            elif phase < len(self.job.method._phases):
                packed = stages.propose(packed, phase)
            else:
                packed, tables = stages.next_cycle(packed, self.job.stop.stall is not None), ()
        cycles = int(data[slots.start.cycle.span.start])
        return Run(
            self.job, block, wanted, None, packed, self.counts, phase, cycles, evaluations, tables
        )


def _near_python(job: Job) -> Job:
    """On the CPU, if JAX has it: every phase would wait for an accelerator's round trip."""
    job = dataclasses.replace(job, functions=None)  # so that all functions share the stages
    try:
        return jax.device_put(job, jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return job
