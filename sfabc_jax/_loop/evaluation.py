"""Evaluates a problem at every lane, and makes points that the colony can rank."""

import functools
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from problems_jax._internals import TracedProblem, join, work
from sfabc_jax._colony.ordering import inequality_excess
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Points
from sfabc_jax._results.space import Space
from sfabc_jax._xla.arrays import IN_BOUNDS, add_up, rows_of, take
from sfabc_jax._xla.fences import fenced

_COSTLY = 300  # additions: a cheaper function is sooner evaluated everywhere than picked out


class Values(NamedTuple):
    """What a problem gives at a block of points, with the points along the last axis."""

    f: jax.Array  # to be minimised
    excess: jax.Array  # +inf where an inequality is +inf or NaN
    g: jax.Array
    h: jax.Array


class Evaluator(Protocol):
    """What a compiled cycle needs of one problem's functions, or of a bucket's."""

    @property
    def counts(self) -> tuple[int, int]:
        """Of the inequalities and the equalities."""

    @property
    def side_by_side(self) -> tuple[int, ...]:
        """Each problem's own number of equalities, if several share the lanes."""

    def values(self, x: jax.Array, with_g: bool, few: jax.Array | None = None) -> Values: ...


def as_points(flight: Flight, values: Values) -> Points:
    """A point that did not fly, or that has a value that is not finite, ranks below all others."""
    f, excess, g, h = values
    return Points(flight.x, *_worst_unless(flight.flown, f, excess, h), g, h)


@fenced
def _worst_unless(
    flown: jax.Array, f: jax.Array, excess: jax.Array, h: jax.Array
) -> tuple[jax.Array, jax.Array]:
    usable = flown & lax.is_finite(f) & (excess + add_up(h, abs) < jnp.inf)
    excess = jnp.where(usable, excess, jnp.inf)
    return jnp.where(excess < jnp.inf, f, jnp.inf), excess  # a GPU fuses f with a single reader


def finite_excess(g: list[jax.Array]) -> jax.Array:
    """`Values.excess` of one point, from the pieces that hold its g. −inf is satisfied."""
    checks = (lax.eq(row, row).all() if row.ndim else lax.eq(row, row) for row in g)
    no_nan = functools.reduce(lax.bitwise_and, checks, jnp.asarray(True))
    return jnp.where(no_nan, inequality_excess(g), jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """A problem's functions of the coordinates."""

    problem: TracedProblem
    space: Space = field(metadata={"static": True})
    side_by_side: ClassVar[tuple[int, ...]] = ()

    @property
    def counts(self) -> tuple[int, int]:
        """Of the inequalities and the equalities."""
        return self.problem.ineq.size, self.problem.eq.size

    @property
    def are_costly(self) -> bool:
        return sum(work(f.code.jaxpr) for f in self.problem.functions) >= _COSTLY

    def values(self, x: jax.Array, with_g: bool, few: jax.Array | None = None) -> Values:
        """At x, (variables, lanes), for functions whose leaves lead with runs, or 1.

        `few`, (runs, points of a run), says that only these values will be read.
        """
        if few is None or not self.are_costly:
            return _at_lanes(self, x, with_g)
        return _one_a_run(self, x, with_g, few)


def _one_a_run(functions: Functions, x: jax.Array, with_g: bool, wanted: jax.Array) -> Values:
    """Evaluates each run's next wanted point, until there are none."""
    runs, points = wanted.shape

    def next_points(carry: tuple[jax.Array, Values]) -> tuple[jax.Array, Values]:
        wanted, values = carry
        slots = lax.broadcasted_iota(jnp.uint32, wanted.shape, 1)
        chosen = jnp.where(wanted, slots, 0).max(1)
        lanes = jnp.arange(runs, dtype=jnp.uint32) * points + chosen
        found = _at_lanes(functions, take(x, lanes), with_g)
        values = jax.tree.map(lambda a, new: a.at[..., lanes].set(new, **IN_BOUNDS), values, found)
        return wanted & (slots != chosen[:, None]), values

    rows = (), (), (functions.counts[0] * with_g,), (functions.counts[1],)
    blank = Values(*(jnp.zeros((*shape, wanted.size)) for shape in rows))
    return lax.while_loop(lambda carry: carry[0].any(), next_points, (wanted, blank))[1]


_Pieces = tuple[jax.Array, jax.Array, list[jax.Array], list[jax.Array]]


@functools.partial(jax.jit, inline=True)  # traced once, however many shapes of block there are
def _at_point(functions: Functions, z: jax.Array) -> _Pieces:
    space = functions.space
    f, g, h = functions.problem(space.decode(z))
    if space.eq_tolerance is not None:
        h = [space.encode_h(join(h))]
    g, h = rows_of(g), rows_of(h)  # joined after `vmap`, so that the lanes stay innermost
    return f if space.sign > 0 else -f, finite_excess(g), g, h


@functools.partial(fenced, static=2)
def _at_lanes(functions: Functions, x: jax.Array, with_g: bool) -> Values:
    leaves, structure = jax.tree.flatten(functions)
    runs, lanes = max((len(leaf) for leaf in leaves), default=1), x.shape[1]

    def one_run(leaves: list[jax.Array], x: jax.Array) -> _Pieces:
        return jax.vmap(_at_point, (None, 1), -1)(jax.tree.unflatten(structure, leaves), x)

    def stack(pieces: list[jax.Array]) -> jax.Array:
        rows = [piece.reshape(-1, lanes) for piece in pieces]
        return jnp.concatenate(rows) if rows else jnp.zeros((0, lanes))

    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    leaves = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]
    if runs == 1:
        f, excess, g, h = one_run(leaves, x)
    else:
        f, excess, g, h = jax.vmap(one_run, (axes, 1), -2)(leaves, x.reshape(len(x), runs, -1))
    return Values(f.ravel(), excess.ravel(), stack(g if with_g else []), stack(h))
