"""Settles the point that a search found on the KKT point beside it.

A colony leaves x right to a few digits, a little inside its constraints and at the edge of the
equalities' band. Which limits bind cannot be read off such a point, and derivatives taken there
have its error. A few steps of sequential quadratic programming decide the one and remove the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax import _qp
from sfabc_jax._sensitivity.expansion import Expansion, expand, negligible, rounding
from sfabc_jax._sensitivity.programme import Programme

# A regular point takes about eight. At the bottom of x⁴, each step gains only a third of the way.
_MOST_STEPS = 60
# The step that closes a constraint's gap disturbs the multipliers, so one idle step proves nothing.
_IDLE_STEPS = 3


class Settled(NamedTuple):
    x: Array
    multipliers: Array
    local: Expansion  # there
    last_hessian: Array  # one step before
    residual: Array  # at the point found


class _Stepping(NamedTuple):
    reached: Settled
    x: Array  # to be looked at next
    multipliers: Array
    error: Array  # of `reached`
    steps: Array
    idle: Array  # the steps that gained little, since the error has been small
    done: Array


def is_stationary(error: Array) -> Array:
    return error <= rounding(1 / 2)


def settle(programme: Programme, found: Array, wanted: Array) -> Settled:
    """Where `wanted` is false it takes no step, so that such a run does not hold up its batch."""
    lower, upper = (programme.split(limit)[2] for limit in programme.limits(found))

    def step(now: _Stepping) -> _Stepping:
        local = expand(programme, now.x, now.multipliers)
        error = local.error
        residual = jnp.where(now.steps <= 1, error, now.reached.residual)
        reached = Settled(now.x, now.multipliers, local, now.reached.local.hessian, residual)
        levelled = (error >= now.error / 4) | (error <= rounding())
        idle = jnp.where(is_stationary(error) & (now.steps > 0), now.idle + levelled, 0)
        done = (idle == _IDLE_STEPS) | ~jnp.isfinite(error) | (now.steps == _MOST_STEPS)

        move, multipliers = _newton_step(local)
        on_x = programme.split(multipliers)[2]
        x = jnp.where(on_x > 0, upper, jnp.where(on_x < 0, lower, now.x + move))
        # Without multipliers the Hessian lacks the constraints' curvature, so the first step
        # only finds them.
        x = jnp.where(now.steps == 0, now.x, jnp.clip(x, lower, upper))
        return _Stepping(reached, x, multipliers, error, now.steps + 1, idle, done)

    none, unknown = jnp.zeros_like(programme.limits(found)[0]), jnp.full_like(found[0], jnp.nan)
    blank = jax.tree.map(jnp.zeros_like, expand.eval_shape(programme, found, none))
    nowhere = Settled(found, none, blank, blank.hessian, unknown)
    start = _Stepping(nowhere, found, none, unknown, jnp.int32(0), jnp.int32(0), ~wanted)
    return lax.while_loop(lambda now: ~now.done, step, start).reached


def _newton_step(local: Expansion) -> tuple[Array, Array]:
    """The move of x and the new multipliers, in the problem's units."""
    free, _ = local.projectors((local.multipliers != 0) | local.equalities)
    curvatures, axes = local.curvatures(free)
    # Levenberg and Marquardt's damping: it keeps a step within the variables' scale where f is
    # linear, and vanishes at the solution.
    damping = (abs(free @ local.gradient) / local.weight).max()
    to_move = axes / jnp.sqrt(jnp.maximum(abs(curvatures) + damping, negligible()))[None]
    quadratic = _qp.Programme(
        slope=local.gradient @ to_move,
        rows=local.normals @ to_move,
        low=local.low,
        high=local.high,
        cap=jnp.full_like(local.low, 1 / negligible()),
        slack=4 * rounding() * local.reach,
    )
    solution = _qp.solve_qp(quadratic)
    units = local.units
    return units.x * (to_move @ solution.z), solution.multipliers * units.f / units.rows
