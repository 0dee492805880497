"""Lets problems of different sizes share one compiled cycle.

They are padded to one shape, with variables fixed at 0 and equalities that hold. That changes no
number that a run draws, though XLA may round the functions otherwise than in their own program.

An accelerator advances all the problems side by side, to fill its lanes. A CPU takes them in turn,
to stay in its cache, and only those of similar size share a cycle: compiling one takes ten times
as long as running 30 runs of it.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from problems_jax._internals import Names, numpy_for
from sfabc_jax._colony.state import Points
from sfabc_jax._loop.evaluation import Block, Functions, Needs, Values
from sfabc_jax._loop.job import Job
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import Space
from sfabc_jax._xla.variants import Variant


class Shape(NamedTuple):
    variables: int
    inequalities: int
    equalities: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Padded:
    """The functions of a bucket: all of them, each on its share of the lanes, or else `chosen`."""

    members: tuple[Functions, ...]
    shape: Shape = field(metadata={"static": True})
    chosen: jax.Array | None = None

    @property
    def counts(self) -> tuple[int, int]:
        return self.shape[1:]

    @property
    def side_by_side(self) -> tuple[int, ...]:
        return tuple(m.counts[1] for m in self.members) if self.chosen is None else ()

    @property
    def keeps_g(self) -> bool:
        return self.members[0].keeps_g

    @property
    def names(self) -> None:
        return None

    def checksum(self, runs: int) -> jax.Array:
        each = jnp.broadcast_arrays(*(member.checksum(runs) for member in self.members))
        if self.chosen is not None:
            return jnp.stack(each)[self.chosen[0]]
        return jnp.concatenate([jnp.broadcast_to(own, (runs // len(each), 2)) for own in each])

    def values(self, block: Block, needs: Needs) -> Values:
        def of(member: Functions, block: Block) -> Values:
            own = block._replace(x=block.x[: member.space.variables.size])
            f, excess, g, h = member.values(own, needs)
            g = _padded(g, self.shape.inequalities if needs.with_g else 0)
            return Values(f, excess, g, _padded(h, self.shape.equalities))

        if self.chosen is not None:
            return lax.switch(self.chosen[0], [lambda m=m: of(m, block) for m in self.members])
        parts = (jnp.split(leaf, len(self.members), -1) for leaf in block[:2])
        shares = map(of, self.members, map(Block, *parts))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *shares)


class Member(NamedTuple):
    """What it takes to undo a job's padding."""

    space: Space
    shape: Shape
    names: Names | None

    def restore(self, result: Result) -> Result:
        """The job's own result. It may be in NumPy arrays, and may lack its state."""
        variables, inequalities, equalities = self.shape

        def trimmed(points: Points) -> Points:
            x, g, h = (
                a[..., :n, :]
                for a, n in zip((points.x, points.g, points.h), self.shape, strict=True)
            )
            return points._replace(x=x, g=g, h=h)

        state, history, sign = result.state, result.history, self.space.sign
        if state is not None:
            colony = state._colony
            sources, leader, best = map(trimmed, (colony.sources, colony.leader, colony.best))
            colony = colony._replace(sources=sources, leader=leader, best=best)
            state = dataclasses.replace(state, _colony=colony, _space=self.space)
        return dataclasses.replace(
            result,
            x=self.space.point(result.x[..., :variables]),
            f=sign * result.f,
            ineq=result.ineq[..., :inequalities],
            eq=self.space.decode_h(result.eq[..., :equalities]),
            history=history and history._replace(f=sign * history.f),
            state=state,
            _names=self.names,
        )


class Bucket(NamedTuple):
    """Which of a call's jobs share a cycle. One that is alone is not padded, and has no Member."""

    positions: tuple[int, ...]
    members: tuple[Member, ...] = ()

    def job(self, jobs: list[Job]) -> Job:
        """One job for them all. Its bounds and its stop lead with an axis of members."""
        jobs = [jobs[position] for position in self.positions]
        if not self.members:
            return jobs[0]
        shape = Shape(*map(max, *(member.shape for member in self.members)))
        stops = [job.stop for job in jobs]
        if targets := [stop.target for stop in stops if stop.target is not None]:
            never = np.array(-np.inf, targets[0].dtype)
            stops = [stop._replace(target=never) if stop.target is None else stop for stop in stops]
        own = (
            (_padded(job.lower, shape.variables), _padded(job.upper, shape.variables), stop)
            for job, stop in zip(jobs, stops, strict=True)
        )
        lower, upper, stop = jax.tree.map(lambda *leaves: numpy_for(leaves).stack(leaves), *own)
        functions, space = Padded(tuple(j.functions for j in jobs), shape), Space.plain(shape[0])
        return dataclasses.replace(
            jobs[0], functions=functions, lower=lower, upper=upper, stop=stop, space=space
        )

    def results(self, joint: Result) -> list[Result]:
        """Each job's own. For several, the result of `job` leads with an axis of members."""
        if len(self.members) == 1:
            return [self.members[0].restore(joint)]
        return [
            member.restore(jax.tree.map(lambda leaf, i=i: leaf[i], joint))
            for i, member in enumerate(self.members)
        ] or [joint]


def buckets(jobs: list[Job], variant: Variant) -> tuple[Bucket, ...]:
    """For jobs that have the same method and key."""
    groups: dict[Hashable, dict[int, Member]] = defaultdict(dict)
    for position, job in enumerate(jobs):
        shape = Shape(job.space.variables.size, *job.functions.counts)
        member = Member(job.space, shape, job.functions.names)
        kin = (
            position
            if not job.method._can_be_padded
            else variant != "cpu" or _size_class(member.shape)
        )
        alone = position if job.space.noisy else None
        groups[kin, job.functions.keeps_g, alone][position] = member
    return tuple(
        Bucket(tuple(group), tuple(group.values()) if len(group) > 1 else ())
        for group in groups.values()
    )


def _size_class(shape: Shape) -> tuple[bool, int]:
    """Up to 15 numbers a point, then up to 63, 255…: padding costs less than compiling."""
    numbers = shape.variables + shape.equalities
    return shape.equalities > 0, ((numbers // 16).bit_length() + 1) // 2


def _padded(array: jax.Array, length: int) -> jax.Array:
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return numpy_for(array).pad(array, widths)
