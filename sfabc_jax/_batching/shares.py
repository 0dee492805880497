"""Splits runs into equal shares, one for each core of a CPU.

JAX sees a CPU as one device, which barely uses a second core on arrays this small. But several
threads can each call one compiled program, at the same time.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from problems_jax._internals import PyTree
from sfabc_jax._batching.program import Program
from sfabc_jax._loop.job import Job
from sfabc_jax._loop.loop import Task
from sfabc_jax._loop.pieces import Cost
from sfabc_jax._results.state import State
from sfabc_jax._xla.threads import count_cores

_FEWEST_LANES = 200  # with fewer, a cheap cycle is mostly fixed costs, which no share is spared


class Shares(NamedTuple):
    """Of `total` things. The last share is filled up to `size`, and the surplus is dropped."""

    total: int
    size: int

    @classmethod
    def of(cls, total: int, cores: int, fewest: int = 1) -> "Shares":
        return cls(total, math.ceil(total / max(min(cores, total // fewest), 1)))

    @property
    def firsts(self) -> range:
        return range(0, self.total, self.size)

    def take(self, tree: PyTree, first: int) -> PyTree:
        """One share of leaves that lead with the things."""
        chosen = np.minimum(np.arange(first, first + self.size), self.total - 1)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], tree)

    def join(self, trees: list[PyTree], axis: int = 0) -> PyTree:
        """In NumPy."""
        kept = (slice(None),) * axis + (slice(self.total),)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis)[kept], *trees)

    def task(self, task: Task, first: int) -> Task:
        """For a share of the runs. One that starts from a key is told only its first run."""
        if self.size == self.total or not isinstance(task.job.start, State):
            return task
        start = self.take(task.job.start, first)
        return task._replace(job=dataclasses.replace(task.job, start=start))


def usable_cores(program: Program, jobs: list[Job]) -> int:
    """All, if there is only the CPU's one device. But a callback may not expect several threads."""
    is_one_cpu = len(program.devices) == 1 and program.devices[0].platform == "cpu"
    if not is_one_cpu or any(Cost.of(job.functions.problem).calls_python for job in jobs):
        return 1
    return program.cores or count_cores()


def fewest_runs(jobs: list[Job]) -> int:
    """That are worth a core of their own."""
    method = jobs[0].method
    if method._builds_models or all(job.functions.are_costly for job in jobs):
        return 1
    return math.ceil(_FEWEST_LANES / method.sn)
