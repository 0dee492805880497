"""Decides what kind of point Newton's method has reached, and so which derivatives exist."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._sensitivity.expansion import Expansion, Units, negligible, rounding
from sfabc_jax._sensitivity.newton import Settled, is_stationary, settle
from sfabc_jax._sensitivity.programme import Programme
from sfabc_jax._sensitivity.report import Verdict


class Point(NamedTuple):
    """A KKT point if `stationary`, and else the point found."""

    x: Array
    multipliers: Array
    units: Units
    verdict: Array
    residual: Array
    distance: Array
    stationary: Array
    smooth_path: Array  # whether x follows the parameters smoothly, if no dependent row moves
    at_low: Array  # of each row
    at_high: Array
    held: Array  # the rows that stay at their limit when the parameters move
    open_multipliers: Array  # projects on the changes of multipliers that no held row determines
    dependent: Array  # the binding rows whose gradients depend on others'
    flat: Array  # the variables that can move at no cost


def diagnose(programme: Programme, found: Array, feasible: Array, radius: Array) -> Point:
    end = settle(programme, found, feasible)
    local = end.local
    distance = (abs(end.x - found) / programme.scale(found)).max()

    # A slack or a multiplier is 0 if it is within the error of the point itself.
    doubt = 4 * local.error + rounding(3 / 4)
    share = abs(local.multipliers) * (abs(local.normals) / local.weight[None]).max(1)
    held = (share > doubt) | local.equalities
    at_low = (local.low >= -doubt * local.reach) | (local.multipliers < 0) | local.equalities
    at_high = (local.high <= doubt * local.reach) | (local.multipliers > 0) | local.equalities
    binding = at_low | at_high

    (free, _), (open_multipliers, overlaps) = jax.vmap(local.projectors)(jnp.stack([held, binding]))
    weak = (binding & ~held & _takes_part(local.normals @ free)).any()
    dependent = binding & _takes_part(overlaps)
    flat, falls = _flat_variables(local, free, end.last_hessian)

    # The Hessian may be infinite in a variable that a bound holds, as that of x^1.5 is at 0.
    moves = ~programme.split(held)[2]
    smooth = ~(local.rough & jnp.outer(moves, moves)).any() & jnp.isfinite(local.error)
    # Dependent rows have many sets of multipliers, and the steps may jump between them.
    settled = is_stationary(local.error) & (dependent.any() | ~_diverges(local, end.last_hessian))
    settled &= _is_no_worse(programme, end, found)
    faults = {
        Verdict.INFEASIBLE: ~feasible,
        Verdict.NOT_SMOOTH: ~smooth & (distance <= radius),
        Verdict.NOT_STATIONARY: (~settled | ~(distance <= radius) | (falls & ~weak)),
        Verdict.FLAT: flat.any(),
        Verdict.DEPENDENT: dependent.any(),
        Verdict.WEAKLY_BINDING: weak,
    }
    verdict = jnp.int32(Verdict.REGULAR.value)
    for code, holds in reversed(faults.items()):
        verdict = jnp.where(holds, code.value, verdict)
    stationary = verdict < Verdict.NOT_STATIONARY.value
    curved = _is_curved(programme, end.x, dependent)
    return Point(
        x=jnp.where(stationary, end.x, found),
        multipliers=jnp.where(stationary & held, end.multipliers, 0),
        units=local.units,
        verdict=verdict,
        residual=end.residual,
        distance=jnp.where(feasible & settled, distance, jnp.nan),
        stationary=stationary,
        smooth_path=stationary & ~weak & ~flat.any() & ~curved,
        at_low=stationary & at_low,
        at_high=stationary & at_high,
        held=stationary & held,
        open_multipliers=open_multipliers,
        dependent=stationary & dependent,
        flat=stationary & flat,
    )


def _takes_part(vectors: Array) -> Array:
    """Which rows are more than the rounding of an orthogonal matrix."""
    return jnp.linalg.norm(vectors, axis=1) > rounding(1 / 2)


def _diverges(local: Expansion, last_hessian: Array) -> Array:
    """At a cusp no multipliers exist. Ever larger ones make any error look small beside them."""
    now, before = (abs(local.units.curvature(h)).max() for h in (local.hessian, last_hessian))
    return now > 1.1 * before + rounding(1 / 2)


def _is_no_worse(programme: Programme, end: Settled, found: Array) -> Array:
    """Derivatives are blind to a jump of f, so the steps may have crossed one."""
    (f, f_found), (_, rows) = jax.vmap(programme.values)(jnp.stack([end.x, found]))
    # The point found gains from what the equalities' tolerance lets it violate.
    violation = jnp.where(end.multipliers == 0, 0, rows - jnp.clip(rows, *programme.limits(found)))
    gain = 2 * abs(end.multipliers) @ abs(violation)
    return f <= f_found + gain + rounding(1 / 2) * end.local.units.f + 16 * rounding() * abs(f)


def _flat_variables(local: Expansion, free: Array, last_hessian: Array) -> tuple[Array, Array]:
    """The variables along which the Lagrangian does not curve upwards, and whether it falls."""
    curvatures, axes = local.curvatures(free)
    # A curvature that the last step still changed is on its way to 0, as that of x⁴ is.
    change = free @ local.units.curvature(local.hessian - last_hessian) @ free
    doubt = negligible() + 10 * abs((axes * (change @ axes)).sum(0))
    flat_axes = jnp.where((curvatures <= doubt)[None], axes, 0)
    return _takes_part(flat_axes), (curvatures < -doubt).any()


def _is_curved(programme: Programme, x: Array, rows: Array) -> Array:
    """Dependent rows that curve make the Hessian depend on which multipliers were chosen."""
    weights = jnp.where(rows, jnp.sqrt(2 + jnp.arange(len(rows), dtype=x.dtype)), 0)  # none cancel
    return rows.any() & (jax.jacfwd(programme.slope)(x, weights, 0) != 0).any()
