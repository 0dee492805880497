"""Settles the point that a search found on the KKT point beside it.

A colony leaves x right to a few digits, a little inside its constraints and at the edge of the
equalities' band. Which limits bind cannot be read off such a point, and derivatives taken there
have its error. A few steps of sequential quadratic programming decide the one and remove the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._methods.plus.qp import solve_qp
from sfabc_jax._sensitivity.expansion import Expansion, expand, negligible, rounding
from sfabc_jax._sensitivity.programme import Programme

# A regular point takes about six. At the bottom of x⁴, each step gains only a third of the way.
_MOST_STEPS = 60


class Settled(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array  # at the point found
    hessian: Array  # one step before x
    error: Array  # likewise
    steps: Array
    done: Array


def is_stationary(error: Array) -> Array:
    return error <= rounding(1 / 2)


def settle(programme: Programme, found: Array, wanted: Array) -> Settled:
    """Where `wanted` is false it takes no step, so that such a run does not hold up its batch."""
    low, high = programme.limits(found)
    lower, upper = programme.split(low)[2], programme.split(high)[2]

    def step(now: Settled) -> Settled:
        local = expand(programme, now.x, now.multipliers)
        move, multipliers = _newton_step(local)
        # Without multipliers the Hessian lacks the constraints' curvature, so the first step
        # only finds them.
        x = jnp.where(now.steps == 0, now.x, jnp.clip(now.x + move, lower, upper))
        on_x = programme.split(multipliers)[2]
        x = jnp.where((now.steps == 0) | (on_x == 0), x, jnp.where(on_x > 0, upper, lower))
        error = local.error
        levelled = (error >= now.error / 4) | (error <= rounding())
        converged = is_stationary(jnp.maximum(error, now.error)) & levelled & (now.steps > 1)
        done = converged | ~jnp.isfinite(error) | (now.steps == _MOST_STEPS)
        residual = jnp.where(now.steps <= 1, error, now.residual)
        stepped = Settled(x, multipliers, residual, local.hessian, error, now.steps + 1, done)
        # What is not finite at the point found is for the diagnosis to see.
        stuck = ~jnp.isfinite(error) & (now.steps == 0)
        return stepped._replace(multipliers=jnp.where(stuck, 0, multipliers))

    unknown, hessian = jnp.full((), jnp.inf, found.dtype), jnp.zeros((len(found), len(found)))
    start = Settled(found, jnp.zeros_like(low), unknown, hessian, unknown, jnp.int32(0), ~wanted)
    return lax.while_loop(lambda now: ~now.done, step, start)


def _newton_step(local: Expansion) -> tuple[Array, Array]:
    """The move of x and the new multipliers, in the problem's units."""
    free, _ = local.projectors((local.multipliers != 0) | local.equalities)
    curvatures, axes = local.curvatures(free)
    # Levenberg and Marquardt's damping: it keeps a step within the variables' scale where f is
    # linear, and vanishes at the solution.
    damping = (abs(free @ local.gradient) / local.weight).max()
    to_move = axes / jnp.sqrt(jnp.maximum(abs(curvatures) + damping, negligible()))[None]
    solution = solve_qp(
        slope=local.gradient @ to_move,
        rows=local.normals @ to_move,
        low=local.low,
        high=local.high,
        cap=jnp.full_like(local.low, 1 / negligible()),
        slack=4 * rounding() * local.reach,
        wanted=jnp.array(True),
    )
    units = local.units
    return units.x * (to_move @ solution.z), solution.multipliers * units.f / units.rows
