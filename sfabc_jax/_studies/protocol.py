"""The runs of `sfabc reproduce`: one chunk for each method on each problem."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import problems_jax
from problems_jax import Problem
from sfabc_jax._batching.family import Member, families
from sfabc_jax._batching.program import Program
from sfabc_jax._colony.xla import NO_THREADED_KERNELS
from sfabc_jax._drivers.job import COUNT, Job, make_job
from sfabc_jax._drivers.loop import init_batch, solve_batch
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._results.space import cast_towards, working_float
from sfabc_jax._studies import subjects, workers
from sfabc_jax._studies.hosts import Arrays
from sfabc_jax._studies.study import Study

RECORDS = 20
OUTCOMES = ("f", "violation", "feasible", "evaluations")

_CHECKPOINTS = (5_000, 50_000, 500_000)
_SUCCESS_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Protocol:
    """`official` adds CEC 2006's checkpoints, and each run's evaluations to success."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    runs: int
    seed: int
    max_evaluations: int | None
    official: bool

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The problem and method of each chunk, in the order of their numbers."""
        return [(problem, method) for problem in self.problems for method in self.methods]

    @property
    def checkpoints(self) -> list[int]:
        budget = self.max_evaluations or 0
        return [*(c for c in _CHECKPOINTS if c < budget), budget] if self.official else []

    @functools.cached_property
    def jobs(self) -> list[Job]:
        key = jax.random.key(self.seed)
        return [
            make_job(self.problems[p], key, self.methods[m], max_evaluations=self.max_evaluations)
            for p, m in self.pairs
        ]

    def check(self) -> None:
        check_size("runs", self.runs, COUNT)
        for (name, _), job in zip(self.pairs, self.jobs, strict=True):
            if self.official and not subjects.is_reserved(name):
                raise ValueError(f"the CEC 2006 protocol needs a best-known f, and {name} has none")
            subjects.check_job(name, job, self.runs, RECORDS)
        subjects.check_table_fits(len(self.pairs) * self.runs, 9 * RECORDS)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        return {
            "protocol": "cec2006" if self.official else "paper",
            "problems": {n: subjects.describe_problem(n, p) for n, p in self.problems.items()},
            "methods": {n: subjects.describe_method(m) for n, m in self.methods.items()},
            "seed": self.seed,
            "runs": self.runs,
            "max_evaluations": self.max_evaluations,
            "precision": working_float().name,
        }


def carry_out(protocol: Protocol, study: Study, meanwhile: Callable[[], Any]) -> None:
    """Does the chunks that the study lacks. `meanwhile` is called while waiting for them."""
    devices = tuple(jax.devices())
    # On one host's CPU, a whole problem for each core beats sharing out its runs.
    by_threads = devices[0].platform == "cpu" and jax.process_count() == 1
    program = Program(solve_batch, protocol.runs, RECORDS, devices=() if by_threads else devices)
    options: Any = NO_THREADED_KERNELS if devices[0].platform == "cpu" else None

    def solve_chunk(task: _Task, compiled: Any) -> None:
        study.keep(task.number, _chunk(protocol, task, compiled))

    def batches() -> Iterator[workers.Batch]:
        for family in _families(protocol):
            if left := [task for task in family if task.number not in study.chunks]:
                stop = _stop(protocol.max_evaluations, -np.inf) if protocol.official else None
                lowered = _outcomes.lower(program, left[0].job, stop)
                uses = [functools.partial(solve_chunk, task) for task in left]
                yield workers.Batch(functools.partial(lowered.compile, options), uses)

    if by_threads:
        workers.on_all_cores(batches(), meanwhile)
    else:
        workers.in_order(batches())


class _Task(NamedTuple):
    number: int
    job: Job
    member: Member | None


def _families(protocol: Protocol) -> list[list[_Task]]:
    """Of all the problems, done or not, so that a resumed study compiles what it began with."""
    found = []
    for method in protocol.methods:
        numbers = [n for n, (_, name) in enumerate(protocol.pairs) if name == method]
        jobs = [protocol.jobs[number] for number in numbers]
        found += [
            [_Task(numbers[i], m.padded if m else jobs[i], m) for i, m in family.items()]
            for family in families(jobs)
        ]
    # A small family first: it is soon traced, and the cores then have something to do.
    found.sort(key=len, reverse=True)
    return found[-1:] + found[:-1]


def _stop(evaluations: Any, target: float) -> dict[str, np.ndarray]:
    return {
        "max_evaluations": np.asarray(evaluations, np.int32),
        "target": cast_towards(np.float64(target), -np.inf),
    }


@functools.partial(jax.jit, static_argnums=0)
def _outcomes(program: Program, job: Job, stop: dict[str, Any] | None) -> dict[str, jax.Array]:
    """Only what is returned is compiled."""
    if stop is not None:
        # The whole budget lays out the schedules, so that an earlier stop does not steer the run.
        (state,) = program._replace(body=init_batch, records=0)([job])
        job = dataclasses.replace(job, start=state, stop=job.stop._replace(**stop))
    (result,) = program([job])
    return {
        "x": job.space.variables.flatten(result.x),
        **{name: getattr(result, name) for name in OUTCOMES},
        **{f"history_{name}": values for name, values in result.history._asdict().items()},
        **({} if stop is None else {"g": result.ineq, "h": result.eq}),
    }


def _chunk(protocol: Protocol, task: _Task, compiled: Any) -> Arrays:
    def run(stop: Any) -> Arrays:
        return _unpadded(jax.device_get(compiled(task.job, stop)), task.member)

    if not protocol.official:
        return run(None)
    # A run that stopped in the middle of a cycle cannot go on, so each starts from the beginning.
    stages = [run(_stop(checkpoint, -np.inf)) for checkpoint in protocol.checkpoints]
    f_star = problems_jax.info(protocol.pairs[task.number][0]).f_star
    target = f_star + _SUCCESS_TOLERANCE
    if target - f_star > _SUCCESS_TOLERANCE:
        target = np.nextafter(target, -np.inf)
    last = stages[-1]
    any_succeeds = (last["feasible"] & (last["f"].astype(float) <= target)).any()
    first = run(_stop(protocol.max_evaluations, target)) if any_succeeds else last
    staged = (*OUTCOMES, "g", "h")
    return (
        {name: values for name, values in last.items() if name not in ("g", "h")}
        | {f"checkpoint_{name}": np.stack([stage[name] for stage in stages], 1) for name in staged}
        | {f"success_{name}": first[name] for name in OUTCOMES}
    )


def _unpadded(arrays: Arrays, member: Member | None) -> Arrays:
    """`Member.restore`, for the parts of a result that were kept."""
    if member is None:
        return arrays
    lengths = dict(zip("xgh", member.shape, strict=True))
    arrays = {n: a[:, : lengths[n]] if n in lengths else a for n, a in arrays.items()}
    signed = {name: member.space.sign * arrays[name] for name in ("f", "history_f")}
    return arrays | signed | {"x": member.space.decode(arrays["x"])}
