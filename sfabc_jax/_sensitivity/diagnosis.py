"""Decides what kind of point Newton's method has reached, and so which derivatives exist."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._sensitivity.expansion import Expansion, Units
from sfabc_jax._sensitivity.newton import Settled, is_stationary, settle
from sfabc_jax._sensitivity.programme import Programme, generic, negligible, rounding
from sfabc_jax._sensitivity.report import Verdict

_SLIDE = 0.05  # of a variable's scale: how far along a flat valley a second optimum is sought


class Point(NamedTuple):
    """A KKT point if `stationary`, and else the point found."""

    x: Array
    multipliers: Array
    units: Units
    verdict: Array
    residual: Array
    distance: Array
    stationary: Array
    smooth_path: Array  # whether x has a derivative, unless dependent rows or a valley forbid it
    at_low: Array  # whether each row is at its lower limit
    at_high: Array
    active: Array  # the rows that stay at their limit when the parameters move
    open_multipliers: Array  # projects on the changes of multipliers that no active row determines
    dependent: Array  # the binding rows whose gradients depend on others'
    flat: Array  # the variables that can move at no cost
    flat_moves: Array  # projects on such moves, in `units`
    slide: Array  # one such move
    kkt_matrix: Array  # the Jacobian of `kkt.conditions`


def diagnose(programme: Programme, found: Array, feasible: Array, radius: Array) -> Point:
    end = settle(programme, found, feasible)
    local = end.local
    distance = _distance(programme, end, found)

    # A slack or a multiplier is 0 if it is within the error of the point itself.
    tolerance = 4 * local.error + rounding(3 / 4)
    share = abs(local.multipliers) * (abs(local.normals) / local.weight[None]).max(1)
    active = (share > tolerance) | local.equalities
    at_low = (local.low >= -tolerance * local.reach) | (local.multipliers < 0) | local.equalities
    at_high = (local.high <= tolerance * local.reach) | (local.multipliers > 0) | local.equalities
    binding = at_low | at_high

    sets = jnp.stack([active, binding])
    (free, _), (open_multipliers, overlaps) = jax.vmap(local.projectors)(sets)
    weak_rows = binding & ~active & _takes_part(local.normals @ free)
    weak = weak_rows.any()
    dependent = binding & _takes_part(overlaps)
    flat_axes, falls = _flat_axes(local, free, end.last_hessian)
    flat, flat_moves = _takes_part(flat_axes), flat_axes @ flat_axes.T
    # One limit that x can slide away from at no cost puts no kink in its path.
    outwards = jnp.where(weak_rows, jnp.where(at_high, 1.0, -1.0), 0) @ local.normals
    escapes = (weak_rows.sum() == 1) & _takes_part((outwards @ flat_moves)[None])[0] & ~falls

    # The Hessian may be infinite in a variable that a bound holds, as that of x^1.5 is at 0.
    moves = ~programme.split(active)[2]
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
        multipliers=jnp.where(stationary & active, end.multipliers, 0),
        units=local.units,
        verdict=verdict,
        residual=end.residual,
        distance=jnp.where(feasible & settled, distance, jnp.nan),
        stationary=stationary,
        smooth_path=stationary & (~weak | escapes) & ~curved,
        at_low=stationary & at_low,
        at_high=stationary & at_high,
        active=stationary & active,
        open_multipliers=open_multipliers,
        dependent=stationary & dependent,
        flat=stationary & flat,
        flat_moves=flat_moves,
        slide=_slide(local, flat_moves, outwards),
        kkt_matrix=_kkt_matrix(local, active, flat_moves, open_multipliers),
    )


def _distance(programme: Programme, end: Settled, found: Array) -> Array:
    """A search cannot tell 1e-15 from 1e-20 if f cannot, so such a move counts for little."""
    variables = programme.space.variables
    move = abs(end.x - found)
    plain = move / programme.scale(found)
    weight = jnp.maximum(end.first_weight, end.local.weight)
    discounted = jnp.minimum(plain, 10 * weight * move / jnp.maximum(end.x, found))
    return jnp.where(variables.mask(variables.log_scale), discounted, plain).max()


def _slide(local: Expansion, flat_moves: Array, outwards: Array) -> Array:
    direction = flat_moves @ generic(len(flat_moves))
    length = abs(direction / local.weight).max()
    inwards = jnp.where(outwards @ direction > 0, -_SLIDE, _SLIDE)
    return direction * inwards / jnp.where(length > 0, length, 1)


def _kkt_matrix(
    local: Expansion, active: Array, flat_moves: Array, open_multipliers: Array
) -> Array:
    normals = jnp.where(active[:, None], local.normals, 0)
    hessian = local.units.curvature(local.hessian) + flat_moves
    return jnp.block([[hessian, normals.T], [normals, -open_multipliers]])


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


def _flat_axes(local: Expansion, free: Array, last_hessian: Array) -> tuple[Array, Array]:
    """The axes along which the Lagrangian does not curve upwards, and whether it falls."""
    curvatures, axes = local.curvatures(free)
    # A curvature that the last step still changed is on its way to 0, as that of x⁴ is.
    change = free @ local.units.curvature(local.hessian - last_hessian) @ free
    tolerance = negligible() + 10 * abs((axes * (change @ axes)).sum(0))
    flat_axes = jnp.where((curvatures <= tolerance)[None], axes, 0)
    return flat_axes, (curvatures < -tolerance).any()


def _is_curved(programme: Programme, x: Array, rows: Array) -> Array:
    """Dependent rows that curve make the Hessian depend on which multipliers were chosen."""
    weights = jnp.where(rows, jnp.sqrt(2 + jnp.arange(len(rows), dtype=x.dtype)), 0)  # none cancel
    return rows.any() & (jax.jacfwd(programme.lagrangian_gradient)(x, weights, 0) != 0).any()
