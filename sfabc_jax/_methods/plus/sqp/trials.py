"""A local search's step, and the second-order corrections that pull it onto curved constraints.

A correction costs one evaluation where new slopes cost n, so several may follow one another. They
are Broyden's method on the active constraints.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.runwise import choose
from sfabc_jax._methods.plus.sqp.model import Plan, Point, Region
from sfabc_jax._methods.plus.sqp.search import Search
from sfabc_jax._methods.plus.sqp.trust_region import SUFFICIENT_DECREASE, concluded
from sfabc_jax._qp import norm, times

MAX_CORRECTIONS = 12
OVERSHOOT = 0.05  # a correction aims inside by this share of the violation, or of the step's gain


def trial(search: Search, region: Region) -> tuple[Array, Array]:
    """The point to try, and whether it is a new one."""
    move = jnp.nan_to_num(times(search.root, search.plan.z + search.shift))
    limit = jnp.where(search.plan.restoring, 1, 2) * search.radius
    x = search.at.x + region.span * jnp.clip(move, -limit, limit)
    x = clip(x, region.lower, region.upper)
    return x, (x != _best_try(search).x).any()


def accept_trial(
    search: Search, region: Region, found: Point, flown: Array, record: Array, k: Array
) -> Search:
    """Asks for a correction if one is worth its evaluation, and else ends the iteration."""
    plan, first, last = search.plan, search.corrections == 0, _best_try(search)
    so_far, now = (region.merit(point.values, plan.weights) for point in (last, found))
    better = flown & (first | (now <= so_far))
    best, merit = choose(better, found, last), jnp.where(better, now, so_far)
    z = plan.z + jnp.where(better, search.shift, 0)
    plan = plan._replace(response=_broyden(plan, search.shift, found.values[1:] - last.values[1:]))

    shift = _correction(best, plan, region)
    f = jnp.where(merit < jnp.inf, best.values[:1], plan.expected[:1])
    values = jnp.concatenate([f, best.values[1:]])
    hope = region.merit(values + times(search.slopes, times(search.root, shift)), plan.weights)
    outside = (region.violations(values[1:]) > 0).any()
    pays = (merit - hope > SUFFICIENT_DECREASE * plan.gain) | (outside & (hope < record))
    converging = norm(shift) < jnp.where(first, norm(z), 2 * norm(search.shift))
    again = better & pays & converging & (shift != 0).any() & (search.corrections < MAX_CORRECTIONS)

    search = search._replace(trial=best, plan=plan._replace(z=z))
    return choose(again, search, concluded(search, region, merit, record, k))._replace(
        shift=jnp.where(again, shift, 0),
        corrections=jnp.where(again, search.corrections + 1, 0),
        interior=search.interior | (flown & (now == jnp.inf)),
    )


def _best_try(search: Search) -> Point:
    return choose(search.corrections == 0, search.at, search.trial)


def _broyden(plan: Plan, shift: Array, change: Array) -> Array:
    """The response, after a shift of z that changed the constraints by this much."""
    explained = times(plan.response.T, jnp.where(plan.multipliers != 0, change, 0))
    update = times(plan.response, shift)[:, None] * ((shift - explained) / times(shift, explained))
    return plan.response + jnp.where(jnp.isfinite(update), update, 0)


def _correction(point: Point, plan: Plan, region: Region) -> Array:
    """The shift that takes the active constraints to what the model expected, or inside that."""
    constraints = point.values[1:]
    over = region.violations(constraints)
    over *= jnp.fmin(abs(plan.gain) / times(abs(plan.multipliers), over), 1)
    inside = jnp.minimum(plan.margin + OVERSHOOT * over, (region.high - region.low) / 2)
    aim = jnp.clip(plan.expected[1:], region.low + inside, region.high - inside)
    return times(plan.response.T, jnp.where(plan.multipliers != 0, aim - constraints, 0))
