"""A KKT point as a function of the programme's parameters.

x and the multipliers follow from the implicit function theorem, and f from the envelope theorem,
which asks for less. Each rule is stated in terms of the function that it differentiates, so higher
derivatives are right too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._sensitivity.diagnosis import Point
from sfabc_jax._sensitivity.programme import Programme
from sfabc_jax._sensitivity.undefined import frozen_unless, tripwire, wired

Shift = tuple[Array, Array]


class Optimum(NamedTuple):
    x: Array
    f: Array  # the user's
    rows: Array
    multipliers: Array


def follow(programme: Programme, point: Point) -> Optimum:
    """The values at the point, with their derivatives; NaN for those that do not exist."""
    everything = tripwire(programme)
    live = frozen_unless(point.stationary, programme)
    # Moving one of several dependent rows tears them apart, and tilting a flat valley sends x to
    # one of its ends. In both cases f has a kink.
    tears = tripwire(_gaps(live, point, point.x), point.dependent)
    tilts = tripwire(live.slope(point.x, point.multipliers), point.flat)
    f_wire = jnp.where(point.stationary, tears + tilts, everything)
    x_wire = jnp.where(point.smooth_path, tears, everything)

    shift = _shift(frozen_unless(point.smooth_path, programme), point)
    x, multipliers = _shifted(point, *frozen_unless(point.smooth_path, shift))
    rows = frozen_unless(point.smooth_path, live.values(x)[1])
    x, rows, multipliers = wired(frozen_unless(point.smooth_path, (x, rows, multipliers)), x_wire)
    f = frozen_unless(point.stationary, _envelope(live, point, x, multipliers))
    return Optimum(x, wired(programme.space.sign * f, f_wire), rows, multipliers)


def _gaps(programme: Programme, point: Point, x: Array) -> Array:
    """How far each binding row is past its limit."""
    low, high = programme.limits(point.x)
    is_high = jnp.where(point.multipliers == 0, point.at_high, point.multipliers > 0)
    gaps = programme.values(x)[1] - jnp.where(is_high, high, low)
    return jnp.where(point.at_low | point.at_high, gaps, 0)


def _shifted(point: Point, move: Array, change: Array) -> tuple[Array, Array]:
    """x and the multipliers, after a move of the one and a change of the other, in its units."""
    change = jnp.where(point.held, change * point.units.f / point.units.rows, 0)
    return point.x + point.units.x * move, point.multipliers + change


def _conditions(move: Array, change: Array, programme: Programme, point: Point) -> Array:
    """The KKT equations of the held rows. A multiplier that they leave open stays as it is."""
    x, multipliers = _shifted(point, move, change)
    slope = programme.slope(x, multipliers) * point.units.x / point.units.f
    gaps = jnp.where(point.held, _gaps(programme, point, x) / point.units.rows, 0)
    return jnp.concatenate([slope, gaps - point.open_multipliers @ change])


@jax.custom_jvp
def _shift(programme: Programme, point: Point) -> Shift:
    """The root of the conditions: 0, since the point is one."""
    return 0 * point.x, 0 * point.multipliers


@_shift.defjvp
def _(primals: tuple[Programme, Point], tangents: tuple[Programme, Point]) -> tuple[Shift, Shift]:
    programme, point = primals
    with jax.default_matmul_precision("highest"):
        shift = _shift(programme, point)
        matrix = jnp.hstack([jax.jacfwd(_conditions, i)(*shift, programme, point) for i in (0, 1)])
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # of variables that bounds hold
        _, push = jax.jvp(lambda p: _conditions(*shift, p, point), (programme,), tangents[:1])
        move, change = jnp.split(-jnp.linalg.solve(matrix, push), [len(point.x)])
    return shift, (move, change)


@jax.custom_jvp
def _envelope(programme: Programme, point: Point, x: Array, multipliers: Array) -> Array:
    """The optimal f. The Lagrangian is stationary in x and the multipliers, so theirs is unused."""
    return programme.values(x)[0]


@_envelope.defjvp
def _(
    primals: tuple[Programme, Point, Array, Array], tangents: tuple[Programme, Point, Array, Array]
) -> tuple[Array, Array]:
    programme, point, x, multipliers = primals

    def lagrangian(programme: Programme) -> Array:
        return programme.values(x)[0] + (multipliers * _gaps(programme, point, x)).sum()

    return _envelope(*primals), jax.jvp(lagrangian, (programme,), tangents[:1])[1]


@jax.custom_jvp
def with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, bit for bit."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(lax.stop_gradient(primals[0]), primals[1]), tangents[1]
