"""A KKT point as a function of the programme's parameters.

x and the multipliers follow from the implicit function theorem, and f from the envelope theorem,
which asks for less. Each rule is stated in terms of the function that it differentiates, so higher
derivatives are right too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._sensitivity import kkt
from sfabc_jax._sensitivity.diagnosis import Point
from sfabc_jax._sensitivity.programme import Programme
from sfabc_jax._sensitivity.undefined import frozen_unless, marked, marker
from sfabc_jax._sensitivity.valleys import tilting

Shift = tuple[Array, Array]  # of x and of the multipliers, in the point's units


class Optimum(NamedTuple):
    x: Array
    f: Array  # with the sign of the user's objective
    rows: Array
    multipliers: Array


def follow(programme: Programme, point: Point) -> Optimum:
    """The values at the point, with their derivatives; NaN for those that do not exist."""
    everything = marker(programme)
    live = frozen_unless(point.stationary, programme)
    # f has a kink for a parameter that parts dependent rows, or that tilts a flat valley.
    parting = marker(kkt.gaps(live, point, point.x), point.dependent)
    tilted, sliding = tilting(live, point)
    tilt = marker(tilted.lagrangian_gradient(point.x, point.multipliers), point.flat)
    f_mark = jnp.where(point.stationary, parting + tilt, everything)
    x_mark = jnp.where(point.smooth_path, parting + sliding, everything)

    shift = _root(frozen_unless(point.smooth_path, programme), point)
    x, multipliers = kkt.shifted(point, *frozen_unless(point.smooth_path, shift))
    rows = frozen_unless(point.smooth_path, live.values(x)[1])
    x, rows, multipliers = marked(frozen_unless(point.smooth_path, (x, rows, multipliers)), x_mark)
    f = frozen_unless(point.stationary, _envelope(live, point, x, multipliers))
    return Optimum(x, marked(programme.space.sign * f, f_mark), rows, multipliers)


@jax.custom_jvp
def _root(programme: Programme, point: Point) -> Shift:
    """The shift that meets the KKT conditions: 0, since the point meets them."""
    return 0 * point.x, 0 * point.multipliers


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _(primals: tuple[Programme, Point], tangents: tuple[Programme, Point]) -> tuple[Shift, Shift]:
    programme, point = primals
    with jax.default_matmul_precision("highest"):
        shift = _root(programme, point)
        matrix = jnp.hstack([jax.jacfwd(kkt.conditions, i)(*shift, *primals) for i in (0, 1)])
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # of variables that bounds hold
        push = _tangent(lambda p: kkt.conditions(*shift, p, point), programme, tangents[0])
        move, change = jnp.split(-jnp.linalg.solve(matrix, push), [len(point.x)])
    return shift, (move, change)


@jax.custom_jvp
def _envelope(programme: Programme, point: Point, x: Array, multipliers: Array) -> Array:
    """The optimal f. The Lagrangian is stationary in x and the multipliers, so theirs is unused."""
    return programme.values(x)[0]


@functools.partial(_envelope.defjvp, symbolic_zeros=True)
def _(
    primals: tuple[Programme, Point, Array, Array], tangents: tuple[Programme, Point, Array, Array]
) -> tuple[Array, Array]:
    programme, at = primals[0], primals[1:]
    return _envelope(*primals), _tangent(lambda p: kkt.lagrangian(p, *at), programme, tangents[0])


def _tangent(function: Callable[[Programme], Array], at: Programme, tangent: Programme) -> Array:
    restricted, leaves, moves = kkt.of_perturbed(function, at, tangent)
    return jax.jvp(restricted, (leaves,), (moves,))[1]


@jax.custom_jvp
def with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, bit for bit."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(lax.stop_gradient(primals[0]), primals[1]), tangents[1]
