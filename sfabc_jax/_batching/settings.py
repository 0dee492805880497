"""Many settings of a method's numeric parameters, through one `vmap`."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from sfabc_jax._batching import placement
from sfabc_jax._batching.program import Program
from sfabc_jax._loop.job import Job
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import working_float


def solve_settings(
    program: Program, jobs: list[Job], values: Mapping[str, ArrayLike]
) -> list[Result]:
    """Each job's result, in NumPy and without its state, with leading axes (settings, runs).

    `values` gives each parameter an entry for each setting. Another number of settings is another
    program to compile.
    """
    devices = program.devices
    solve = placement.outermost_jit(_results, devices[0].platform, threads=len(devices) == 1)
    columns = {name: np.asarray(column, working_float()) for name, column in values.items()}
    return jax.device_get(solve(program, placement.placer(jobs, devices)(jobs), columns))


def _results(program: Program, jobs: list[Job], values: dict[str, jax.Array]) -> list[Result]:
    def of_setting(setting: dict[str, jax.Array]) -> list[Result]:
        varied = [dataclasses.replace(job, method=job.method._with(**setting)) for job in jobs]
        return [dataclasses.replace(result, state=None) for result in program(varied)]

    return jax.vmap(of_setting)(values)
