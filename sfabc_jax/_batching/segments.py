"""Runs an outermost program in segments, so that Python can show progress and be interrupted.

Their lengths follow the clock and change no result: each is a call of one compiled program.
"""

import functools
import time
from collections.abc import Iterator

import jax
import numpy as np

from sfabc_jax._batching import placement
from sfabc_jax._batching.buckets import buckets
from sfabc_jax._batching.program import Program, in_order
from sfabc_jax._batching.progress import bar
from sfabc_jax._colony.random import MAX_CYCLES
from sfabc_jax._loop.job import Job
from sfabc_jax._loop.loop import BLOCK, Segment, Task, init_batch
from sfabc_jax._results.result import History, Result
from sfabc_jax._results.state import State
from sfabc_jax._xla.modes import own_modes

_SECONDS = 0.5  # that a segment should take
_FIRST_CYCLES = 16
_GROWTH = 32  # the most, since early cycles may be cheaper than later ones
_LIGHT_RUNS = 100  # up to here, a method with many kernels waits for the compiler more than it runs
_FEW_VARIABLES = 64  # beyond this, its matrices repay a slower compile
_RECORDS_A_CYCLE = 8  # a segment walks through all the records, and this many cost about a cycle


@own_modes()
def solve_in_segments(program: Program, jobs: list[Job], progress: bool) -> list[Result]:
    """A KeyboardInterrupt carries the results so far, or None, as its `partial_result`."""
    if program.runs is None and not isinstance(jobs[0].start, State):
        program = program._replace(devices=program.devices[:1])
    groups, run = buckets(jobs, program.variant), _jitted(program, jobs)
    outputs: list[Result] = []

    def results() -> list[Result]:
        alone = len(groups) == len(jobs)
        return outputs if alone else _in_order(groups, outputs)

    try:
        with bar(progress, len(jobs)) as show:
            for outputs in _segments(run, program, [bucket.job(jobs) for bucket in groups]):
                show(outputs)
    except KeyboardInterrupt as error:
        vars(error)["partial_result"] = results() if outputs else None
        if outputs:
            error.add_note("The best so far is in this error's `partial_result`.")
        raise
    return results()


_in_order = jax.jit(in_order, static_argnums=0)


def _jitted(program: Program, jobs: list[Job]) -> jax.stages.Wrapped:
    threads = len(program.devices) == 1 and any(job.functions.are_costly for job in jobs)
    light = jobs[0].method._builds_models and (program.runs or 1) <= _LIGHT_RUNS
    large = light and any(len(job.space.discrete) > _FEW_VARIABLES for job in jobs)
    platform = program.devices[0].platform
    return placement.outermost_jit(_run_all, platform, threads=threads, light=light, large=large)


def _segments(run: jax.stages.Wrapped, program: Program, jobs: list[Job]) -> Iterator[list[Result]]:
    placed = placement.placer(jobs, program.devices)
    jobs = placed(jobs)
    carried = [_blank(program, job) for job in jobs]
    reached = [np.zeros(()) for _ in jobs]  # a state's run may start again, on another problem
    # An accelerator does a whole block however few of its cycles are wanted.
    fewest = max(program.records // _RECORDS_A_CYCLE, 1 if program.variant == "cpu" else BLOCK)
    cycles, begun = max(_FIRST_CYCLES, fewest), False
    while True:
        started = time.perf_counter()
        segments = [Segment(*parts, np.array(begun), np.int32(cycles)) for parts in carried]  # type: ignore[arg-type]
        outputs = run(program, [*map(Task, jobs, placed(segments))])
        before, reached = reached, [_cycles(output.state) for output in outputs]
        yield outputs
        if all(np.all(now - then < cycles) for now, then in zip(reached, before, strict=True)):
            return
        carried = [(output.state, output.history) for output in outputs]
        growth = min(_SECONDS / (time.perf_counter() - started), _GROWTH)
        # The first segment's time may have been the compiler's.
        cycles = min(max(int(cycles * (growth if begun else max(growth, 1))), fewest), MAX_CYCLES)
        begun = True


def _run_all(program: Program, tasks: list[Task]) -> list[Result]:
    return [program.run(task) for task in tasks]


def _cycles(state: State) -> np.ndarray:
    return np.asarray(state._colony.cycle)


def _blank(program: Program, job: Job) -> tuple[State, History | None]:
    outline = _outline.eval_shape(program, job)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outline)


@functools.partial(jax.jit, static_argnums=0)
def _outline(program: Program, job: Job) -> tuple[State, History | None]:
    state = program._replace(body=init_batch).run(Task(job))
    whole, real = (
        leaf.repeat(program.records, -1) for leaf in (state._colony.cycle, state._tolerance)
    )
    return state, History(whole, whole, real, real, real, real) if program.records else None
