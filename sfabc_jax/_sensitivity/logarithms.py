"""Variables that Newton's method moves by factors, and not by amounts.

These are the ones on a log scale, and those that a function keeps off a bound with an infinite
derivative, as an entropy does. Each has an *origin* that it cannot reach, and its distance from
there is its natural scale, however small. An ordinary variable's origin is NaN.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._sensitivity.programme import Programme, rounding

_NEAR = 0.1  # of a variable's scale: a bound that is further off is not examined


def with_origins(programme: Programme, found: Array) -> tuple[Programme, Array]:
    """The programme with each such bound moved just inside, where derivatives are finite."""
    lower, upper, scale = programme.lower, programme.upper, programme.scale(found)
    variables = programme.space.variables
    inwards = jnp.where(found - lower <= upper - found, 1.0, -1.0)
    bound = jnp.where(inwards > 0, lower, upper)
    margin = jnp.maximum(rounding(2) * scale, 4 * rounding() * abs(bound))
    movable = ~programme.space.discrete & (upper - lower > 4 * margin)
    log_scale = movable & variables.mask(variables.log_scale)
    near = movable & ~log_scale & (abs(found - bound) < _NEAR * scale)
    edge = bound + inwards * margin
    off_bounds = jnp.where(near & (abs(found - bound) < margin), edge, found)
    barrier = near & _repels(programme, off_bounds, edge, inwards * scale)

    # A bound such as 1e-12 is there to keep log(0) away.
    stands_for_0 = (inwards * bound > 0) & (abs(bound) < rounding(1 / 4) * scale)
    origin = jnp.where(log_scale | stands_for_0, 0, bound)
    inside = jnp.where(barrier, edge, bound)
    lower, upper = jnp.where(inwards > 0, inside, lower), jnp.where(inwards > 0, upper, inside)
    narrowed = dataclasses.replace(programme, lower=lower, upper=upper)
    return narrowed, jnp.where(log_scale | barrier, origin, jnp.nan)


def _repels(programme: Programme, found: Array, edges: Array, inwards: Array) -> Array:
    """Whether a function's derivative changes as much in the last 1e-8 as in the 1e-4 before."""
    shares = jnp.array([0, rounding(1 / 2), rounding(1 / 4), _NEAR])

    def along(axis: Array, place: Array, direction: Array) -> tuple[Array, Array]:
        x, tangent = jnp.where(axis, place, found), jnp.where(axis, direction, 0)
        values, rates = jax.jvp(programme.values, (x,), (tangent,))
        return jnp.append(*values), jnp.append(*rates)

    places = edges + shares[:, None] * inwards
    every_axis = jax.vmap(jax.vmap(along), (None, 0, None))
    values, rates = every_axis(jnp.eye(len(found), dtype=bool), places, inwards)
    last, before = rates[1] - rates[0], rates[2] - rates[1]
    low, high = (jnp.append(0, side) for side in programme.limits(found))
    is_equality = (low == high).at[0].set(False)
    # A concave function draws x onto the bound, and there is no derivative to be had.
    convex = jnp.where(is_equality, abs(last), last)
    steep = (convex > abs(before) / 10) & (convex > abs(rates[1]) / 100)
    can_bind = (high - values[0] <= 2 * abs(values[3] - values[0])).at[:, 0].set(True)
    return (steep & can_bind).any(1)


def to_move(x: Array, origin: Array, target: Array) -> Array:
    """The move that `moved` turns into the target. It is `target - x` to first order."""
    away = x - origin
    ratio = jnp.maximum((target - origin) / away, 0)
    factor = jnp.where(abs(ratio - 1) < 0.5, jnp.log1p((target - x) / away), jnp.log(ratio))
    return jnp.where(jnp.isnan(origin), target - x, away * factor)


def moved(x: Array, origin: Array, move: Array) -> Array:
    away = x - origin
    return jnp.where(jnp.isnan(origin), x + move, origin + away * jnp.exp(move / away))
