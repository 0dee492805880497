"""Evaluates a problem at every lane, and makes points that the colony can rank."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from sfabc_jax._colony.ordering import inequality_excess
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Points
from sfabc_jax._colony.xla import add_up, fenced, rows_of
from sfabc_jax._results.space import Space, working_float


class Values(NamedTuple):
    """What a problem gives at a block of points, with the points along the last axis."""

    f: jax.Array  # to be minimised
    excess: jax.Array  # +inf where an inequality is not finite
    g: jax.Array
    h: jax.Array


def as_points(flight: Flight, values: Values) -> Points:
    """A point that did not fly, or that has a value that is not finite, ranks below all others."""
    f, excess, g, h = values
    return Points(flight.x, *_worst_unless(flight.flown, f, excess, h), g, h)


@fenced
def _worst_unless(
    flown: jax.Array, f: jax.Array, excess: jax.Array, h: jax.Array
) -> tuple[jax.Array, jax.Array]:
    usable = flown & lax.is_finite(f) & (excess + add_up(h, abs) < jnp.inf)
    return jnp.where(usable, f, jnp.inf), jnp.where(usable, excess, jnp.inf)


def finite_excess(g: list[jax.Array]) -> jax.Array:
    """`Values.excess` of one point, from the scalars and vectors that hold its g."""
    checks = (lax.is_finite(row).all() if row.ndim else lax.is_finite(row) for row in g)
    finite = functools.reduce(lax.bitwise_and, checks, jnp.asarray(True))
    return jnp.where(finite, inequality_excess(g), jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """A problem's functions of the coordinates."""

    problem: Any  # without its bounds or name; after `traced`, a function of one point
    space: Space = field(metadata={"static": True})
    known_counts: tuple[int, int] | None = field(default=None, metadata={"static": True})

    @property
    def counts(self) -> tuple[int, int]:
        """Of the inequalities and the equalities."""
        if self.known_counts is not None:
            return self.known_counts
        z = jax.ShapeDtypeStruct((self.space.variables.size,), working_float())
        *_, g, h = _at_point.eval_shape(self, z)
        return sum(row.size for row in g), sum(row.size for row in h)

    def traced(self) -> "Functions":
        example = np.zeros(self.space.variables.size, working_float())
        return Functions(hoist(lambda z: _at_point(self, z), example), self.space, self.counts)

    def values(self, x: jax.Array, with_g: bool) -> Values:
        """At x, (variables, lanes), for traced functions whose leaves lead with runs, or 1."""
        return _at_lanes(self.problem, x, with_g)


@functools.partial(jax.jit, inline=True)  # the user's Python runs once
def _at_point(functions: Functions, z: jax.Array) -> tuple[Any, ...]:
    f, g, h = functions.problem._pieces(functions.space.decode(z))
    g, h = rows_of(g), rows_of(h)  # joined after `vmap`, so that the lanes stay innermost
    return f if functions.space.sign > 0 else -f, finite_excess(g), g, h


@functools.partial(fenced, static=2)
def _at_lanes(function: Partial, x: jax.Array, with_g: bool) -> Values:
    leaves, structure = jax.tree.flatten(function)
    runs, lanes = max((len(leaf) for leaf in leaves), default=1), x.shape[1]

    def one_run(leaves: list[jax.Array], x: jax.Array) -> Any:
        return jax.vmap(jax.tree.unflatten(structure, leaves), 1, -1)(x)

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


def hoist(function: Callable[..., Any], example: Any) -> Partial:
    """The function as a pytree whose leaves are the traced values that it closes over.

    `args` and closures can then be batched, and cut off from `jax.grad`, like any other input.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    fixed = [None if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(moving: list[Any], x: jax.Array) -> Any:
        consts = [m if c is None else c for c, m in zip(fixed, moving, strict=True)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts, x))

    return Partial(call, [c if isinstance(c, jax.core.Tracer) else None for c in traced.consts])
