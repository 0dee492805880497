"""The step of the mean: a small quadratic programme on the linearised constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._qp import matmul

SWEEPS = 4
SOFTNESS = 0.05  # keeps the multipliers finite where the linearised constraints contradict
REACH = 2  # the most of a violation to mend at once, in standard deviations of the search


class Rows(NamedTuple):
    """low ≤ normals @ step ≤ high."""

    normals: Array
    low: Array
    high: Array


def lengths(vectors: Array) -> Array:
    return jnp.sqrt((vectors**2).sum(-1))


def constrained_step(gradient: Array, rows: Rows, multipliers: Array) -> tuple[Array, Array]:
    """The step for a Hessian of 1, and the new multipliers, by coordinate ascent on the dual.

    `gradient` is the Lagrangian's at the old multipliers. So an error in the normals slows the
    search, but does not move the point at which it comes to rest.
    """
    length = lengths(rows.normals)
    known = length > 0
    length = jnp.where(known, length, 1)
    low = jnp.where(known, jnp.minimum(rows.low / length, REACH), -jnp.inf)
    high = jnp.where(known, jnp.maximum(rows.high / length, -REACH), jnp.inf)
    unit, first = Rows(rows.normals / length[:, None], low, high), multipliers * length

    def one_row(step: Array, own: tuple[Rows, Array, Array]) -> tuple[Array, Array]:
        row, first, last = own
        free = (row.normals * step).sum() + last + SOFTNESS * first
        new = (free - jnp.clip(free, row.low, row.high)) / (1 + SOFTNESS)
        return step - (new - last) * row.normals, new

    def sweep(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(one_row, now[0], (unit, first, now[1]))

    step, found = lax.fori_loop(0, SWEEPS, sweep, (-gradient, first))
    return step, jnp.where(known, found / length, multipliers)


def linearised(
    jacobian: Array, values: Array, is_equality: Array, factor: Array, mean: Array
) -> Rows:
    """The problem's constraints, and then the unit box."""
    low = jnp.concatenate([jnp.where(is_equality, -values, -jnp.inf), -mean])
    return Rows(jnp.concatenate([jacobian, factor]), low, jnp.concatenate([-values, 1 - mean]))


def moved(mean: Array, factor: Array, step: Array) -> Array:
    return jnp.clip(mean + matmul(factor, step), 0, 1)
