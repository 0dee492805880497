"""The KKT equations around a diagnosed point, for moves from it in the point's own units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from problems_jax._internals import PyTree
from sfabc_jax._sensitivity.diagnosis import Point
from sfabc_jax._sensitivity.programme import Programme


def shifted(point: Point, move: Array, change: Array) -> tuple[Array, Array]:
    """x and the multipliers, after a move of the one and a change of the other."""
    change = jnp.where(point.active, change * point.units.f / point.units.rows, 0)
    return point.x + point.units.x * move, point.multipliers + change


def gaps(programme: Programme, point: Point, x: Array) -> Array:
    """How far each binding row is past its limit."""
    low, high = programme.limits(point.x)
    is_high = jnp.where(point.multipliers == 0, point.at_high, point.multipliers > 0)
    past = programme.values(x)[1] - jnp.where(is_high, high, low)
    return jnp.where(point.at_low | point.at_high, past, 0)


def lagrangian(programme: Programme, point: Point, x: Array, multipliers: Array) -> Array:
    return programme.values(x)[0] + (multipliers * gaps(programme, point, x)).sum()


def conditions(move: Array, change: Array, programme: Programme, point: Point) -> Array:
    """The KKT equations of the active set. What they leave undetermined stays as it is."""
    x, multipliers = shifted(point, move, change)
    gradient = programme.lagrangian_gradient(x, multipliers) * point.units.x / point.units.f
    misses = jnp.where(point.active, gaps(programme, point, x) / point.units.rows, 0)
    return jnp.concatenate(
        [gradient + point.flat_moves @ move, misses - point.open_multipliers @ change]
    )


def of_perturbed(
    function: Callable[[Programme], PyTree], programme: Programme, tangent: Programme
) -> tuple[Callable[[list[Array]], PyTree], list[Array], list[Array]]:
    """The function of just the leaves that are being differentiated, those leaves, their tangents.

    The others may be large data, or something that the user's functions have no derivative for.
    """
    leaves, structure = jax.tree.flatten(programme)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if is_perturbed(t)}

    def restricted(values: list[Array]) -> PyTree:
        given = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | given).values()))

    return restricted, [leaves[i] for i in moving], list(moving.values())


def is_perturbed(tangent: Array) -> bool:
    return not isinstance(tangent, SymbolicZero)
