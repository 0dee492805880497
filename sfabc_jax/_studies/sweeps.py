"""Many settings of a method's parameters, on several problems, through one `vmap`."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from problems_jax._internals import check_not_forked
from sfabc_jax._batching import placement
from sfabc_jax._batching.buckets import buckets
from sfabc_jax._batching.program import Program
from sfabc_jax._batching.settings import solve_settings
from sfabc_jax._loop.job import COUNT, Job, make_job
from sfabc_jax._methods import as_method
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._results.space import working_float
from sfabc_jax._solve import read_key
from sfabc_jax._studies import inputs
from sfabc_jax._studies.design import Design
from sfabc_jax._studies.study import Study, as_csv, opened

_OUTCOMES = {"f": float, "violation": float, "feasible": bool, "evaluations": int}
# Runs in a chunk, for each device: a few seconds' work, and enough to fill an accelerator.
_CPU_RUNS = 256
_ACCELERATOR_RUNS = 16_384


def sweep(
    problems: inputs.Problems,
    key: jax.Array,
    parameters: Mapping[str, ArrayLike],
    method: Method | str | None = None,
    *,
    runs: int = 30,
    design: str = "grid",
    samples: int | None = None,
    log: str | Sequence[str] = (),
    max_evaluations: int | None = None,
    out: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    settings_per_chunk: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Solves each problem `runs` times for each setting of the method's parameters.

    A setting's runs are those of `solve(problem, key, method, runs=runs)` with its values, so all
    settings share their random numbers. Each problem is compiled once. On an accelerator the
    paper's methods advance all the problems in the same cycle.

    Args:
        problems: a Problem or a built-in name, a list of those, or a mapping from names to them.
        key: a PRNG key. It also scrambles a Sobol sequence.
        parameters: a grid's values for each numeric parameter, or else its (low, high).
        method: an instance or a name. It supplies the parameters that are not swept.
        runs: the runs of each setting on each problem.
        design: "grid" for every combination, "sobol" for `samples` evenly spread settings, or
            "saltelli" for the `samples` × (parameters + 2) from which `stats.sobol` estimates.
        samples: 64 by default. A power of two for "saltelli".
        log: the parameters to sample on a log scale. For `dec`, that is the scale of dec − 1.
        max_evaluations: each run's budget, as in `solve`.
        out: a folder for finished chunks, `runs.csv` and a report. The same call carries on there.
        devices: those to share the runs among. By default all.
        settings_per_chunk: how many are solved, and saved, at a time.
        progress: whether to show a progress bar.

    Returns:
        One row a run: `problem`, `method`, `setting`, the parameters, `run`, `f`, `violation`,
        `feasible` and `evaluations`. A Saltelli design adds `block`, and a maximised problem
        `maximize`.

    >>> table = sweep("g24", jax.random.key(0), {"cp": [1, 46]}, runs=3, progress=False)
    >>> table.groupby("cp")["feasible"].sum().to_dict()
    {1.0: 3, 46.0: 3}
    """
    check_not_forked()
    problems, key, method = inputs.named(problems), read_key(key), as_method(method)
    plan = Design.checked(method, parameters, design, samples, log)
    runs = check_size("runs", runs, COUNT)
    chosen = placement.check_devices(devices) or placement.default_devices()
    program = Program(
        runs=runs, devices=chosen, variant=placement.variant_for(chosen), nested=False
    )
    total = len(problems) * plan.size * runs
    inputs.check_table_fits(total, len(plan.parameters) + 8)

    bits = jax.random.key_data(key).tolist()
    columns = plan.settings(bits)
    method = method._with(**{name: values[0] for name, values in plan.parameters.items()})
    jobs = {
        name: make_job(problem, key, method, max_evaluations=max_evaluations)
        for name, problem in problems.items()
    }
    together = max(map(len, _groups(program, list(jobs.values()))))
    size = _chunk_size(plan.size, program, together, settings_per_chunk)
    for name, job in jobs.items():
        inputs.check_job(name, job, size * runs)

    settings = {}
    if out is not None or jax.process_count() > 1:
        fixed = inputs.describe_method(method)
        settings = {
            "problems": {name: inputs.describe_problem(name, p) for name, p in problems.items()},
            "methods": {method._name: {n: fixed[n] for n in fixed if n not in plan.parameters}},
            "key": bits,
            "runs": runs,
            "max_evaluations": None if max_evaluations is None else int(max_evaluations),
            "precision": working_float().name,
            "design": plan.kind,
            "parameters": plan.parameters,
            "samples": plan.samples,
            "log": plan.log,
            "points": inputs.digest(*(values.astype(np.float32) for values in columns.values())),
        }
    with opened("sweep", settings, out, {"settings_per_chunk": size}) as study:
        with study.working(total, progress):
            _solve_chunks(study, program, list(jobs.values()), columns)
        table = _table(study, list(problems), method._name, plan.blocks() | columns, runs)
        if maximized := [name for name, problem in problems.items() if problem.maximize]:
            table["maximize"] = table["problem"].isin(maximized)
        study.write(lambda: {"runs.csv": as_csv(table)})
        study.write(lambda: _report(table, list(columns), study.manifest))
    return table


def _groups(program: Program, jobs: list[Job]) -> list[tuple[int, ...]]:
    """The problems that are solved together. A CPU gives each a program of its own."""
    if program.variant == "cpu":
        return [(position,) for position in range(len(jobs))]
    return [bucket.positions for bucket in buckets(jobs, program.variant)]


def _chunk_size(settings: int, program: Program, problems: int, wanted: int | None) -> int:
    """Chunks are of one size, so that they meet one program, and need little padding."""
    if wanted is not None:
        return min(check_size("settings_per_chunk", wanted, COUNT), settings)
    each = _CPU_RUNS if program.devices[0].platform == "cpu" else _ACCELERATOR_RUNS
    most = max(each * len(program.devices) // (problems * (program.runs or 1)), 1)
    return math.ceil(settings / math.ceil(settings / most))


def _solve_chunks(
    study: Study, program: Program, jobs: list[Job], columns: dict[str, np.ndarray]
) -> None:
    size, runs = study.manifest["layout"]["settings_per_chunk"], program.runs or 1
    count = len(next(iter(columns.values())))
    firsts = range(0, count, size)
    for group, (turn, first) in itertools.product(_groups(program, jobs), enumerate(firsts)):
        numbers = [position * len(firsts) + turn for position in group]
        if all(number in study.chunks for number in numbers):
            continue
        chosen = np.minimum(np.arange(first, first + size), count - 1)
        values = {name: column[chosen] for name, column in columns.items()}
        results = solve_settings(program, [jobs[position] for position in group], values)
        wanted = (count - first) * runs
        for number, result in zip(numbers, results, strict=True):
            if number not in study.chunks:
                study.keep(number, {n: getattr(result, n).ravel()[:wanted] for n in _OUTCOMES})


def _table(
    study: Study, problems: list[str], method: str, columns: dict[str, np.ndarray], runs: int
) -> pd.DataFrame:
    shape = len(problems), len(next(iter(columns.values()))), runs
    problem, setting, run = np.indices(shape).reshape(3, -1)
    chunks = [study.chunks[number] for number in sorted(study.chunks)]
    table = {
        "problem": np.array(problems, object)[problem],
        "method": method,
        "setting": setting,
        **{name: column[setting] for name, column in columns.items()},
        "run": run,
        **{name: np.concatenate([chunk[name] for chunk in chunks]) for name in _OUTCOMES},
    }
    return pd.DataFrame(table).astype(_OUTCOMES)


def _report(table: pd.DataFrame, names: list[str], manifest: dict[str, Any]) -> dict[str, str]:
    from sfabc_jax._studies.report.sweep import sweep_report  # Matplotlib is slow to import

    return sweep_report(table, names, manifest)
