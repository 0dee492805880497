"""The two ways to go through a bucket's members: in turn, and side by side."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from problems_jax._internals import PyTree, numpy_for
from sfabc_jax._batching.axes import count_runs
from sfabc_jax._loop.loop import Task
from sfabc_jax._results.result import Result

Solve = Callable[[Task], Result]


def member(task: Task, index: int | jax.Array) -> Task:
    """The task of one member, which any other's program can run."""
    task = _with_own(task, jax.tree.map(lambda leaf: leaf[index, ...], _own(task)))
    chosen = numpy_for(index).asarray(index, "int32")
    functions = dataclasses.replace(task.job.functions, chosen=chosen)
    return task._replace(job=dataclasses.replace(task.job, functions=functions))


def in_turn(solve: Solve, task: Task) -> Result:
    indices = jnp.arange(len(task.job.lower), dtype=jnp.int32)
    return lax.map(lambda index: solve(member(task, index)), indices)


def side_by_side(solve: Solve, task: Task) -> Result:
    """For a batch, in which the axis of members follows that of runs.

    Each member's runs come to lie together, so that its functions get one slice of the lanes.
    """
    runs, members = count_runs(task), task.job.lower.shape[1]

    def joined(own: jax.Array) -> jax.Array:
        return lax.collapse(jnp.broadcast_to(own, (runs, *own.shape[1:])).swapaxes(0, 1), 0, 2)

    def repeated(shared: jax.Array) -> jax.Array:
        return jnp.concatenate([shared] * members)

    job = task.job
    method, mcn = jax.tree.map(lambda a: a if len(a) == 1 else repeated(a), (job.method, job.mcn))
    job = dataclasses.replace(job, method=method, mcn=mcn, start=repeated(job.start))
    result = solve(_with_own(task._replace(job=job), jax.tree.map(joined, _own(task))))
    return jax.tree.map(lambda a: a.reshape(members, runs, *a.shape[1:]).swapaxes(0, 1), result)


def _own(task: Task) -> PyTree:
    """What differs between the members."""
    return task.job.lower, task.job.upper, task.job.stop, task.cutoff, task.progress


def _with_own(task: Task, own: PyTree) -> Task:
    lower, upper, stop, cutoff, progress = own
    job = dataclasses.replace(task.job, lower=lower, upper=upper, stop=stop)
    return Task(job, cutoff, progress, task.cycles)
