"""A local search's step, and the second-order corrections that pull it onto curved constraints.

A correction costs one evaluation where a new Jacobian costs n, so several may follow one another.
They are Broyden's method on the active constraints.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import choose
from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.sqp.trust_region import SUFFICIENT_DECREASE, concluded
from sfabc_jax._methods.plus.state import SQP, Iterate, Step
from sfabc_jax._qp import norm, times

MAX_CORRECTIONS = 12
OVERSHOOT = 0.05  # the most of the step's gain that a correction gives up, by aiming inside


def trial(sqp: SQP, region: Region) -> tuple[Array, Array]:
    """The point to try, and whether it is a new one."""
    move = jnp.nan_to_num(times(sqp.factor, sqp.step.z + sqp.shift))
    limit = jnp.where(sqp.step.restoration, 1, 2) * sqp.radius
    x = sqp.at.x + region.span * jnp.clip(move, -limit, limit)
    x = clip(x, region.lower, region.upper)
    return x, (x != _best_try(sqp).x).any()


def accept_trial(
    sqp: SQP, region: Region, found: Iterate, flown: Array, incumbent: Array, k: Array
) -> SQP:
    """Asks for a correction if one is worth its evaluation, and else ends the iteration."""
    step, first, last = sqp.step, sqp.corrections == 0, _best_try(sqp)
    so_far, now = (region.merit(point.values, step.weights) for point in (last, found))
    better = flown & (first | (now <= so_far))
    best, merit = choose(better, found, last), jnp.where(better, now, so_far)
    z = step.z + jnp.where(better, sqp.shift, 0)
    step = step._replace(response=_broyden(step, sqp.shift, found.values[1:] - last.values[1:]))

    shift = _correction(best, step, region)
    f = jnp.where(merit < jnp.inf, best.values[:1], step.expected[:1])
    values = jnp.concatenate([f, best.values[1:]])
    hope = region.merit(values + times(sqp.jacobian, times(sqp.factor, shift)), step.weights)
    outside = (region.violations(values[1:]) > 0).any()
    pays = (merit - hope > SUFFICIENT_DECREASE * step.gain) | (outside & (hope < incumbent))
    converging = norm(shift) < jnp.where(first, norm(z), 2 * norm(sqp.shift))
    again = better & pays & converging & (shift != 0).any() & (sqp.corrections < MAX_CORRECTIONS)

    sqp = sqp._replace(trial=best, step=step._replace(z=z))
    return choose(again, sqp, concluded(sqp, region, merit, incumbent, k))._replace(
        planned=again,
        shift=jnp.where(again, shift, 0),
        corrections=jnp.where(again, sqp.corrections + 1, 0),
        interior=sqp.interior | (flown & (now == jnp.inf)),
    )


def _best_try(sqp: SQP) -> Iterate:
    return choose(sqp.corrections == 0, sqp.at, sqp.trial)


def _broyden(step: Step, shift: Array, change: Array) -> Array:
    """The response, after a shift of z that changed the constraints by this much."""
    explained = times(step.response.T, jnp.where(step.multipliers != 0, change, 0))
    update = times(step.response, shift)[:, None] * ((shift - explained) / times(shift, explained))
    return step.response + jnp.where(jnp.isfinite(update), update, 0)


def _correction(point: Iterate, step: Step, region: Region) -> Array:
    """The shift that takes the active constraints to what the model expected, or inside that."""
    constraints = point.values[1:]
    prices = abs(step.multipliers)
    # A shift disturbs every active constraint, so it aims inside all of them, and as far in all as
    # the point now lies outside.
    cost = jnp.fmin(times(prices, region.violations(constraints)), OVERSHOOT * abs(step.gain))
    room = cost / prices / (prices > 0).sum()
    inside = jnp.fmin(step.margin + room, (region.high - region.low) / 2)
    aim = jnp.clip(step.expected[1:], region.low + inside, region.high - inside)
    return times(step.response.T, jnp.where(step.multipliers != 0, aim - constraints, 0))
