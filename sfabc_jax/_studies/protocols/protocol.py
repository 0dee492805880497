"""The runs of `sfabc reproduce`: one chunk for each method on each problem."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

import problems_jax
from problems_jax import Problem
from sfabc_jax._loop.job import COUNT, Job, make_job
from sfabc_jax._methods.base import Method, check_size
from sfabc_jax._results.space import working_float
from sfabc_jax._studies import inputs
from sfabc_jax._studies.protocols.rules import PROTOCOLS, Rules

RECORDS = 20
OUTCOMES = ("f", "violation", "feasible", "evaluations")

_SUCCESS_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Protocol:
    """The `name` is one of `PROTOCOLS`, whose rules set the budgets unless they are given."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    runs: int
    seed: int
    max_evaluations: int | None
    name: str

    @property
    def rules(self) -> Rules:
        return PROTOCOLS[self.name]

    @property
    def official(self) -> bool:
        """Whether runs are also stopped at CEC 2006's checkpoints, and at their first success."""
        return bool(self.rules.checkpoints)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The problem and method of each chunk, in the order of their numbers."""
        return [(problem, method) for problem in self.problems for method in self.methods]

    @property
    def checkpoints(self) -> list[int]:
        budget = self.max_evaluations or 0
        earlier = [checkpoint for checkpoint in self.rules.checkpoints if checkpoint < budget]
        return [*earlier, budget] if self.rules.checkpoints else []

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    def budget(self, problem: str) -> int | None:
        return self.max_evaluations or self.rules.budget(problem)

    @functools.cached_property
    def jobs(self) -> list[Job]:
        return [
            make_job(self.problems[p], self.key, self.methods[m], max_evaluations=self.budget(p))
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
            if not self.rules.covers(name):
                raise ValueError(self.rules.refusal.format(name=name))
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
