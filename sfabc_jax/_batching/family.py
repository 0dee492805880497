"""Lets problems of different sizes share one compiled cycle.

Compiling a cycle takes ten times as long as running 30 runs of it. So problems of similar size are
padded to one shape, with variables fixed at 0 and equalities that hold, and an unbatched
`lax.switch` picks the functions. Padding changes no number that a run draws, though XLA may
round the functions otherwise than in a program of their own.
"""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from problems_jax._variables import numpy_for
from sfabc_jax._drivers.evaluation import Functions, Values
from sfabc_jax._drivers.job import Job
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import Space
from sfabc_jax._results.state import State


class Shape(NamedTuple):
    variables: int
    inequalities: int
    equalities: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneOf:
    """The functions of the family's member `index`, padded. It stands in for `Functions`."""

    index: Any
    members: tuple[Functions, ...]
    shape: Shape = field(metadata={"static": True})

    @property
    def counts(self) -> tuple[int, int]:
        return self.shape[1:]

    def values(self, x: jax.Array, with_g: bool) -> Values:
        def branch(member: Functions) -> Values:
            f, excess, g, h = member.values(x[: member.space.variables.size], with_g)
            g = _padded(g, self.shape.inequalities if with_g else 0)
            return Values(f, excess, g, _padded(h, self.shape.equalities))

        return lax.switch(self.index[0], [lambda m=m: branch(m) for m in self.members])


class Member(NamedTuple):
    """A job in the form that its family's program takes, and the way back."""

    padded: Job
    space: Space
    shape: Shape

    def restore(self, result: Result) -> Result:
        """The result of the job itself."""
        variables, inequalities, equalities = self.shape

        def trimmed(points: Any) -> Any:
            return points._replace(x=points.x[..., :variables, :], h=points.h[..., :equalities, :])

        colony, history, sign = result.state._colony, result.history, self.space.sign
        colony = colony._replace(
            sources=trimmed(colony.sources),
            leader=trimmed(colony.leader),
            best=trimmed(colony.best),
        )
        return dataclasses.replace(
            result,
            x=self.space.point(result.x[..., :variables]),
            f=sign * result.f,
            ineq=result.ineq[..., :inequalities],
            eq=self.space.decode_h(result.eq[..., :equalities]),
            history=history and history._replace(f=sign * history.f),
            state=State(colony, result.state._tolerance, self.space, result.state._method),
        )


def families(jobs: list[Job]) -> list[dict[int, Member | None]]:
    """The jobs' positions in groups that share a program. A job on its own has no Member."""
    if len(jobs) == 1 or jobs[0].method._builds_models:
        return [{position: None} for position in range(len(jobs))]
    groups: dict[Any, dict[int, Shape]] = defaultdict(dict)
    for position, job in enumerate(jobs):
        shape = Shape(job.space.variables.size, *job.functions.counts)
        # Up to 15 numbers a point, then up to 63, 255…: padding costs less than compiling.
        size_class = (((shape.variables + shape.equalities) // 16).bit_length() + 1) // 2
        groups[shape.equalities > 0, size_class, job.stop.target is None][position] = shape
    return [_members(jobs, shapes) for shapes in groups.values()]


def _members(jobs: list[Job], shapes: dict[int, Shape]) -> dict[int, Member | None]:
    if len(shapes) == 1:
        return dict.fromkeys(shapes)
    largest = Shape(*map(max, *shapes.values()))
    space = Space.plain(largest.variables)
    functions = tuple(jobs[position].functions for position in shapes)

    def member(index: int, job: Job, shape: Shape) -> Member:
        lower, upper = (_padded(bound, largest.variables) for bound in (job.lower, job.upper))
        one_of = OneOf(index, functions, largest)
        padded = dataclasses.replace(job, functions=one_of, lower=lower, upper=upper, space=space)
        return Member(padded, job.space, shape)

    return {
        position: member(index, jobs[position], shape)
        for index, (position, shape) in enumerate(shapes.items())
    }


def map_members(solve: Any, members: list[Member]) -> list[Result]:
    """Solves a family's members one after another through one compiled body."""
    first = members[0].padded

    def own(job: Job) -> tuple[Any, ...]:
        return job.functions.index, job.lower, job.upper, job.stop

    def solve_one(parts: tuple[Any, ...]) -> Result:
        index, lower, upper, stop = parts
        one_of = dataclasses.replace(first.functions, index=index)
        return solve(
            dataclasses.replace(first, functions=one_of, lower=lower, upper=upper, stop=stop)
        )

    stacked = jax.tree.map(lambda *leaves: jnp.asarray(leaves), *(own(m.padded) for m in members))
    results = lax.map(solve_one, stacked)
    return [
        member.restore(jax.tree.map(lambda a, i=i: a[i], results))
        for i, member in enumerate(members)
    ]


def _padded(array: Any, length: int) -> Any:
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return numpy_for(array).pad(array, widths)
