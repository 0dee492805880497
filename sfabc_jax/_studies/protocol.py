"""The runs of `sfabc reproduce`: one chunk for each method on each problem."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import problems_jax
from problems_jax import Problem
from sfabc_jax._drivers.job import COUNT, Job, make_job
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._results.space import working_float
from sfabc_jax._studies import subjects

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

    def target(self, problem: str) -> float:
        """The f at which a run of an official protocol has succeeded."""
        f_star = problems_jax.info(problem).f_star
        target = f_star + _SUCCESS_TOLERANCE
        return np.nextafter(target, -np.inf) if target - f_star > _SUCCESS_TOLERANCE else target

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
