"""The runs of `sfabc reproduce`: one chunk for each method on each problem."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

import problems_jax
from problems_jax import Problem
from problems_jax._internals import records
from sfabc_jax._loop.job import COUNT, Job, make_job
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._results.space import working_float
from sfabc_jax._studies import inputs

RECORDS = 20
OUTCOMES = ("f", "violation", "feasible", "evaluations")

_CHECKPOINTS = (5_000, 50_000, 500_000)
_SUCCESS_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Protocol:
    """The `name` is "paper", "cec2006" or "cec2020". It sets the budgets unless they are given."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    runs: int
    seed: int
    max_evaluations: int | None
    name: str

    @property
    def official(self) -> bool:
        """Whether runs are also stopped at CEC 2006's checkpoints, and at their first success."""
        return self.name == "cec2006"

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The problem and method of each chunk, in the order of their numbers."""
        return [(problem, method) for problem in self.problems for method in self.methods]

    @property
    def checkpoints(self) -> list[int]:
        budget = self.max_evaluations or 0
        return [*(c for c in _CHECKPOINTS if c < budget), budget] if self.official else []

    def budget(self, problem: str) -> int | None:
        if self.name == "cec2020" and self.max_evaluations is None:
            return records.budget(problem)
        return self.max_evaluations

    @functools.cached_property
    def jobs(self) -> list[Job]:
        key = jax.random.key(self.seed)
        return [
            make_job(self.problems[p], key, self.methods[m], max_evaluations=self.budget(p))
            for p, m in self.pairs
        ]

    def target(self, problem: str) -> float:
        """The f at which a run of an official protocol has succeeded."""
        f_star = problems_jax.info(problem).f_star
        assert f_star is not None
        target = f_star + _SUCCESS_TOLERANCE
        return np.nextafter(target, -np.inf) if target - f_star > _SUCCESS_TOLERANCE else target

    def check(self) -> None:
        check_size("runs", self.runs, COUNT)
        for name in self.problems:
            if self.name == "cec2006" and not inputs.is_reserved(name):
                raise ValueError(f"the CEC 2006 protocol needs a best-known f, and {name} has none")
            if self.name == "cec2020" and name not in records.NAMES:
                raise ValueError(f"the CEC 2020 protocol is for rc01 to rc57, not for {name}")
        for (name, _), job in zip(self.pairs, self.jobs, strict=True):
            inputs.check_job(name, job, self.runs, RECORDS)
        inputs.check_table_fits(len(self.pairs) * self.runs, 9 * RECORDS)

    @functools.cached_property
    def settings(self) -> dict[str, object]:
        return {
            "protocol": self.name,
            "problems": {n: inputs.describe_problem(n, p) for n, p in self.problems.items()},
            "methods": {n: inputs.describe_method(m) for n, m in self.methods.items()},
            "seed": self.seed,
            "runs": self.runs,
            "max_evaluations": self.max_evaluations,
            "precision": working_float().name,
        }
