"""Carries out a protocol: its problems side by side on an accelerator, or a core each on a CPU."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sfabc_jax._batching import members, placement
from sfabc_jax._batching.buckets import Bucket, buckets
from sfabc_jax._batching.program import Program
from sfabc_jax._loop.loop import Task, search_batch, solve_batch
from sfabc_jax._loop.stopping import Stop
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import cast_towards
from sfabc_jax._studies import workers
from sfabc_jax._studies.hosts import Arrays
from sfabc_jax._studies.protocols.protocol import OUTCOMES, RECORDS, Protocol
from sfabc_jax._studies.study import Study


def carry_out(protocol: Protocol, study: Study, meanwhile: Callable[[], object]) -> None:
    """Does the chunks that the study lacks. `meanwhile` is called while waiting for them."""
    devices = tuple(jax.devices())
    on_cpu = devices[0].platform == "cpu"
    # On one host's CPU, a whole problem for each core beats sharing out its runs.
    by_threads = on_cpu and jax.process_count() == 1
    program = Program(
        body=search_batch if protocol.name == "paper" else solve_batch,
        runs=protocol.runs,
        records=RECORDS,
        devices=devices[:1] if by_threads else devices,
        variant=placement.variant_for(devices),
        nested=False,
    )
    jitted = placement.outermost_jit(_without_state, devices[0].platform, threads=False)

    def solve(call: _Call, compiled: jax.stages.Compiled) -> None:
        for number, chunk in zip(call.numbers, _chunks(protocol, call, compiled), strict=True):
            if number not in study.chunks:
                study.keep(number, chunk)

    def batches() -> Iterator[workers.Batch]:
        for calls in _programs(protocol, program):
            if left := [call for call in calls if not study.chunks.keys() >= set(call.numbers)]:
                task = left[0].cut_off(1, -np.inf) if protocol.official else left[0].task
                uses = [functools.partial(solve, call) for call in left]
                yield workers.Batch(jitted.lower(program, task).compile, uses)

    if by_threads:
        workers.on_all_cores(batches(), meanwhile)
    else:
        workers.in_order(batches())


class _Call(NamedTuple):
    """One call of a compiled program: for one problem, or for several side by side."""

    bucket: Bucket  # of those problems. Its positions are their chunks' numbers
    task: Task

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.bucket.positions

    def cut_off(self, evaluations: int | Sequence[int], targets: float | Sequence[float]) -> Task:
        """The whole budget still lays out the schedules, so an early stop steers no run."""
        shape = self.task.job.lower.shape[:-1]
        evaluations_, targets_ = (np.resize(values, shape) for values in (evaluations, targets))
        stop = Stop(evaluations_.astype(np.int32), cast_towards(targets_, -np.inf))
        return self.task._replace(cutoff=stop)

    def results(self, output: Result) -> list[Result]:
        if len(self.bucket.members) == 1:
            return [self.bucket.members[0].restore(output)]
        return self.bucket.results(output)


def _programs(protocol: Protocol, program: Program) -> list[list[_Call]]:
    """Of all the problems, done or not, so that a resumed study compiles what it began with."""
    found = []
    for method in protocol.methods:
        numbers = [n for n, (_, name) in enumerate(protocol.pairs) if name == method]
        for group in buckets([protocol.jobs[number] for number in numbers], program.variant):
            bucket = group._replace(positions=tuple(numbers[i] for i in group.positions))
            found.append(_calls(bucket, Task(bucket.job(protocol.jobs)), program))
    # A small bucket first: it is soon traced, and the cores then have something to do.
    found.sort(key=len, reverse=True)
    return found[-1:] + found[:-1]


def _calls(bucket: Bucket, task: Task, program: Program) -> list[_Call]:
    if program.variant != "cpu" or not bucket.members:
        return [_Call(bucket, task)]
    return [
        _Call(Bucket((number,), (member,)), members.member(task, index))
        for index, (number, member) in enumerate(zip(*bucket, strict=True))
    ]


def _without_state(program: Program, task: Task) -> Result:
    """Only what is returned is compiled."""
    return dataclasses.replace(program.run(task), state=None)


def _chunks(protocol: Protocol, call: _Call, compiled: jax.stages.Compiled) -> list[Arrays]:
    def run(task: Task) -> list[Arrays]:
        results = call.results(jax.device_get(compiled(task)))
        return [_arrays(protocol, *pair) for pair in zip(call.numbers, results, strict=True)]

    if not protocol.official:
        return run(call.task)
    # A run that stopped in the middle of a cycle cannot go on, so each starts from the beginning.
    stages = [run(call.cut_off(checkpoint, -np.inf)) for checkpoint in protocol.checkpoints]
    targets = [protocol.target(protocol.pairs[number][0]) for number in call.numbers]
    any_succeeds = any(
        (last["feasible"] & (last["f"].astype(float) <= target)).any()
        for last, target in zip(stages[-1], targets, strict=True)
    )
    firsts = run(call.cut_off(protocol.checkpoints[-1], targets)) if any_succeeds else stages[-1]
    return [_staged(own, first) for *own, first in zip(*stages, firsts, strict=True)]


def _arrays(protocol: Protocol, number: int, result: Result) -> Arrays:
    assert result.history is not None
    x = protocol.jobs[number].space.variables.flatten(result.x)
    return {
        "x": x.astype(result.f.dtype),
        **{name: getattr(result, name) for name in OUTCOMES},
        **{f"history_{name}": values for name, values in result.history._asdict().items()},
        **({"g": result.ineq, "h": result.eq} if protocol.name != "paper" else {}),
    }


def _staged(stages: list[Arrays], first_success: Arrays) -> Arrays:
    staged = (*OUTCOMES, "g", "h")
    return (
        {name: values for name, values in stages[-1].items() if name not in ("g", "h")}
        | {f"checkpoint_{name}": np.stack([stage[name] for stage in stages], 1) for name in staged}
        | {f"success_{name}": first_success[name] for name in OUTCOMES}
    )
