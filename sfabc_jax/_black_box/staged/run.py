"""A run that Python drives, in NumPy float64. It is immutable, so no interruption can spoil it."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from sfabc_jax._black_box.staged import stages
from sfabc_jax._black_box.staged.packing import Packed
from sfabc_jax._black_box.values import Evaluations
from sfabc_jax._loop.job import Job
from sfabc_jax._results.result import Result
from sfabc_jax._results.state import State
from sfabc_jax._storage import checkpoint

STRAYS = -1  # in place of a phase: points that an earlier release asked for


class Run(NamedTuple):
    """Waits for the values at the columns of `block` that are `wanted`; at the end, for none."""

    job: Job  # without functions, so that all share the stages
    packed: Packed  # the first flight, and then the `Progress`
    block: np.ndarray  # coordinates, (variables, points)
    wanted: np.ndarray
    counts: tuple[int, int] | None = None  # of the inequalities and the equalities
    phase: int = 0
    cycles: int = 0  # those completed
    evaluations: int = 0
    tables: tuple[np.ndarray, ...] = ()  # all that has been told in this cycle

    @classmethod
    def begin(cls, job: Job) -> "Run":
        """From a job whose start is a `stages.Key`."""
        packed = stages.scatter(Packed.of(stages.without_labels(job)))
        flight = packed.unpack()
        return cls(job, packed, flight.x, flight.flown)

    @classmethod
    def resume(cls, job: Job, counts: tuple[int, int]) -> "Run":
        """From a job whose start is a `state(keep_g=True)`."""
        packed = stages.resume(Packed.of(job), counts)
        run = cls(job, packed, np.zeros((len(job.lower), 0)), np.zeros(0, bool), counts)
        return run._set_out(packed, int(job.start.evaluations))

    @property
    def points(self) -> np.ndarray:
        """The flat x of the wanted ones, (points, variables)."""
        z, space = self.block.T[self.wanted], self.job.space
        is_mapped = space.variables.wide or space.variables.log_scale or space.discrete.any()
        return space.decode(z) if is_mapped else z  # decoding costs as much as a stage

    def table(self, values: Evaluations) -> np.ndarray:
        """From the user's values at the wanted points."""
        space, size, (f, g, h) = self.job.space, len(self.block), values
        told = np.concatenate([space.sign * f[None], g.T, space.encode_h(h).T])
        table = np.full((size + len(told), len(self.wanted)), np.nan)
        table[:size], table[size:, self.wanted] = self.block, told
        return table

    def with_strays(self, block: np.ndarray) -> "Run":
        """Waits first for these points, which are no part of a cycle and may only set a record."""
        return self._replace(block=block, wanted=np.ones(block.shape[1], bool), phase=STRAYS)

    def told(self, table: np.ndarray, counts: tuple[int, int]) -> "Run":
        if self.phase == STRAYS:
            state = checkpoint.with_points(self.state(keep_g=True), table)
            return Run.resume(dataclasses.replace(self.job, start=state), counts)
        evaluations = self.evaluations + int(np.count_nonzero(self.wanted))
        if self.counts is not None:
            packed = stages.accept(self.packed, self.phase, table=table)
            return self._go_on(packed, evaluations, (*self.tables, table))
        flight = self.packed.unpack()._replace(flown=self.wanted)
        opening = Packed.of((stages.without_labels(self.job), flight))
        packed = stages.found(opening, counts, table=table)
        return self._replace(counts=counts)._set_out(packed, evaluations)

    def state(self, *, keep_g: bool = False) -> State:
        """After the last whole cycle."""
        return self._as_state(self._progress(), keep_g)

    def verdict(self) -> stages.Verdict:
        """Of all that has been told, and with the state."""
        now = self._progress()
        evaluations = np.array([self.evaluations], np.int32)
        colony = now.start._replace(best=now.colony.best, evaluations=evaluations, extra=None)  # type: ignore[arg-type]
        result, violations = stages.judge(Packed.of((now.search, colony))).unpack()
        result = jax.tree.map(lambda leaf: leaf[()], result)
        state = self._as_state(now, False)
        return stages.Verdict(dataclasses.replace(result, state=state), violations)

    def result(self) -> Result:
        """NumPy decodes x, as it did when the point was asked for."""
        result, space = self.verdict().result, self.job.space
        x, f, h = space.labelled(result.x), space.sign * result.f, space.decode_h(result.eq)
        return dataclasses.replace(result, x=x, f=f, eq=h)

    def _as_state(self, now: stages.Progress, keep_g: bool) -> State:
        colony = now.start if keep_g else now.start._replace(best=now.start.best.without_g())
        return State(colony, now.search.method.tolerance, self.job.space, self.job.method._name)

    def _progress(self) -> stages.Progress:
        if self.counts is None:
            raise RuntimeError("no values have been told yet: call ask, and then tell")
        return self.packed.unpack()

    def _set_out(self, packed: Packed, evaluations: int) -> "Run":
        stages.prepare_cycle(packed.layout, self.job.stop.stall is not None)
        return self._go_on(packed, evaluations, ())

    def _go_on(self, packed: Packed, evaluations: int, tables: tuple[np.ndarray, ...]) -> "Run":
        """Runs the cycle until it wants some values, or is over."""
        assert self.counts is not None
        while True:
            data, slots = packed.data, packed.layout.slots
            phase = int(data[slots.phase.span.start])
            if not data[slots.running.span.start]:
                block, wanted = self.block[:, :0], self.wanted[:0]
                break
            if slots.flight is not None:
                block, wanted = slots.flight.x.read(data), slots.flight.flown.read(data)
                if wanted.any():
                    break
                nothing = np.full((1 + sum(self.counts), len(wanted)), np.nan)
                packed = stages.accept(packed, phase, table=np.concatenate([block, nothing]))
            elif phase < len(slots.search.phases):
                packed = stages.propose(packed, phase)
            else:
                packed, tables = stages.next_cycle(packed, self.job.stop.stall is not None), ()
        cycles = int(data[slots.start.cycle.span.start])
        return Run(self.job, packed, block, wanted, self.counts, phase, cycles, evaluations, tables)
