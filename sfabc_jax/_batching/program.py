"""One jitted program from jobs to results, with every kind of batching applied."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sfabc_jax._batching import axes, memory
from sfabc_jax._batching.family import families, map_members
from sfabc_jax._colony.random import threefry
from sfabc_jax._colony.xla import NO_THREADED_KERNELS
from sfabc_jax._drivers.job import Job
from sfabc_jax._drivers.loop import solve_batch
from sfabc_jax._results.state import State


class Program(NamedTuple):
    """The static half of a call."""

    body: Callable[..., Any]  # init_batch, step_batch or solve_batch
    runs: int | None = None
    records: int = 0
    chunk_size: int | None = None
    devices: tuple[Any, ...] = ()
    fills_cores: bool = False  # only an outermost program can act on this

    def __call__(self, jobs: list[Job]) -> list[Any]:
        run_all = _unthreaded if self.fills_cores else _compiled
        return run_all(self, jobs)


def _run_all(program: Program, jobs: list[Job]) -> list[Any]:
    results: dict[int, Any] = {}
    for family in families(jobs):
        members = [member for member in family.values() if member is not None]
        if members:
            results |= zip(
                family, map_members(functools.partial(_run, program), members), strict=True
            )
        else:
            results |= {position: _run(program, jobs[position]) for position in family}
    return [results[position] for position in range(len(jobs))]


_compiled = jax.jit(_run_all, static_argnums=0)
_unthreaded = jax.jit(_run_all, static_argnums=0, compiler_options=NO_THREADED_KERNELS)


def _run(program: Program, job: Job) -> Any:
    job, shape = as_batch(job, program.runs)
    rows = job.space.variables.size + job.functions.counts[1]
    body = program.body
    if body is solve_batch:
        body = functools.partial(body, records=program.records)
    sizes = memory.chunk_sizes(job.method, rows)
    on_cpu, elsewhere = (program.chunk_size or size for size in sizes)

    def on_one_device(job: Job) -> Any:
        if axes.count_runs(job) <= on_cpu or on_cpu == elsewhere:
            return axes.in_chunks(body, job, on_cpu)
        return lax.platform_dependent(
            cpu=lambda: axes.in_chunks(body, job, on_cpu),
            default=lambda: axes.in_chunks(body, job, elsewhere),
        )

    def whole(job: Job) -> Any:
        runs, itemsize = axes.count_runs(job), job.lower.dtype.itemsize
        memory.check_fits(runs, job.method, rows, program.records, itemsize)
        # Runs that a `vmap` over parameters gave one key still need a colony each.
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, (runs, *a.shape[1:])), job.start)
        job = dataclasses.replace(job, start=start)
        return axes.over_devices(on_one_device, job, program.devices)

    outputs = axes.merging_vmaps(whole)(lax.stop_gradient(job))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outputs)


def as_batch(job: Job, runs: int | None) -> tuple[Job, tuple[int, ...]]:
    """The job with an axis of runs on every leaf, and the batch shape that the caller expects."""
    start = job.start
    if isinstance(start, State):
        shape = start.cycle.shape
        count = math.prod(shape)
        start = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(shape) :]), start)
    else:
        shape, start = () if runs is None else (runs,), _key_words(start, runs)
    shared = jax.tree.map(lambda a: jnp.asarray(a)[None], dataclasses.replace(job, start=None))
    return dataclasses.replace(shared, start=start), shape


def _key_words(key: jax.Array, runs: int | None) -> jax.Array:
    """Two words for each run. Run i has `fold_in(key, i)`, however many runs there are."""
    indices = jnp.arange(runs or 1, dtype=jnp.uint32)
    if jax.random.key_impl(key) != "threefry2x32":
        keys = key[None] if runs is None else lax.map(lambda i: jax.random.fold_in(key, i), indices)
        return lax.map(lambda key: jax.random.bits(key, (2,), jnp.uint32), keys)
    words = jax.random.key_data(key)
    if runs is None:
        return words[None]
    # `fold_in`, bit for bit, without the loop that takes it so long to compile.
    return jnp.stack(threefry((words[0], words[1]), 0 * indices, indices, rounds=20), 1)
