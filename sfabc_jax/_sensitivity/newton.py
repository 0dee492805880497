"""Settles the point that a search found on the KKT point beside it.

A search leaves x right to a few digits, a little inside its constraints and at the edge of the
equalities' band. Which limits bind cannot be read off such a point, and derivatives taken there
have its error. A few steps of sequential quadratic programming decide the one and remove the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax import _qp
from sfabc_jax._sensitivity.expansion import Expansion, expand
from sfabc_jax._sensitivity.logarithms import moved, with_origins
from sfabc_jax._sensitivity.programme import Programme, negligible, rounding

# A regular point takes about eight. At the bottom of x⁴, each step gains only a third of the way.
_MOST_STEPS = 60
# The step that closes a constraint's gap disturbs the multipliers, so one idle step proves nothing.
_IDLE_STEPS = 3
_MOST_E_FOLDS = 8  # in one step of a variable that moves by factors


class Settled(NamedTuple):
    x: Array
    multipliers: Array
    local: Expansion  # around x
    last_hessian: Array  # one step before
    residual: Array  # at the point found
    first_weight: Array  # of each variable, at the point found


class _Stepping(NamedTuple):
    reached: Settled
    x: Array  # to be looked at next
    multipliers: Array
    error: Array  # of `reached`
    steps: Array
    idle: Array  # how many steps have gained little since the error became small
    done: Array


def is_stationary(error: Array) -> Array:
    return error <= rounding(1 / 2)


def settle(programme: Programme, found: Array, wanted: Array) -> Settled:
    """Where `wanted` is false it takes no step, so that such a run does not hold up its batch."""
    programme, origin = with_origins(programme, found)
    lower, upper = (programme.split(limit)[2] for limit in programme.limits(found))
    found = jnp.where(jnp.isnan(origin), found, jnp.clip(found, lower, upper))

    def step(now: _Stepping) -> _Stepping:
        local = expand(programme, now.x, now.multipliers, origin)
        error = local.error
        residual = jnp.where(now.steps <= 1, error, now.reached.residual)
        weight = jnp.where(now.steps <= 1, local.weight, now.reached.first_weight)
        hessian = now.reached.local.hessian
        reached = Settled(now.x, now.multipliers, local, hessian, residual, weight)
        levelled = (error >= now.error / 4) | (error <= rounding())
        idle = jnp.where(is_stationary(error) & (now.steps > 0), now.idle + levelled, 0)
        done = (idle == _IDLE_STEPS) | ~jnp.isfinite(error) | (now.steps == _MOST_STEPS)

        move, multipliers = _newton_step(local, now.x - origin)
        on_x = programme.split(multipliers)[2]
        x = jnp.where(on_x > 0, upper, jnp.where(on_x < 0, lower, moved(now.x, origin, move)))
        # Without multipliers the Hessian lacks the constraints' curvature, so the first step
        # only finds them.
        x = jnp.where(now.steps == 0, now.x, jnp.clip(x, lower, upper))
        return _Stepping(reached, x, multipliers, error, now.steps + 1, idle, done)

    none, unknown = jnp.zeros_like(programme.limits(found)[0]), jnp.full_like(found[0], jnp.nan)
    blank = jax.tree.map(jnp.zeros_like, expand.eval_shape(programme, found, none, origin))
    nowhere = Settled(found, none, blank, blank.hessian, unknown, blank.weight)
    start = _Stepping(nowhere, found, none, unknown, jnp.int32(0), jnp.int32(0), ~wanted)
    return lax.while_loop(lambda now: ~now.done, step, start).reached


def _newton_step(local: Expansion, away: Array) -> tuple[Array, Array]:
    """The move of x and the new multipliers, in the problem's units. `away` is x - origin."""
    size, units = len(away), local.units
    active = (local.multipliers != 0) | local.equalities
    # A variable at 1e-15, say, would drown in the rounding of the others' linear algebra. But it
    # hardly acts on them either, so it takes a step of its own afterwards.
    felt = (active[:-size, None] & (abs(local.normals[:-size]) > 0.1)).any(0)
    tiny = ~jnp.isnan(away) & (local.weight < rounding(1 / 4)) & ~felt
    move, multipliers = _joint_step(local, active, tiny)

    e_fold = abs(away) / units.x
    move = jnp.fmax(jnp.fmin(move, _MOST_E_FOLDS * e_fold), -_MOST_E_FOLDS * e_fold)
    own_move, on_bound = _own_steps(local, jnp.where(tiny, 0, move), multipliers, away / units.x)
    multipliers = multipliers.at[-size:].add(jnp.where(tiny, on_bound, 0))
    return units.x * jnp.where(tiny, own_move, move), multipliers * units.f / units.rows


def _own_steps(
    local: Expansion, others: Array, multipliers: Array, away: Array
) -> tuple[Array, Array]:
    """Each variable's Newton step by itself, and its bound's multiplier if the step ends there."""
    hessian = local.units.curvature(local.hessian)
    gradient = local.gradient + multipliers @ local.normals + hessian @ others
    move = jnp.where(gradient == 0, 0, -gradient / abs(hessian.diagonal()))
    # It may grow until it is just large enough to join the others. Its effect is its weight².
    growth = (2 * jnp.log(rounding(1 / 4) / local.weight) + 1) * away
    move = jnp.where(move / growth > 1, growth, move)
    allowed = jnp.clip(move, local.low[-len(away) :], local.high[-len(away) :])
    return allowed, jnp.where(allowed == move, 0, -gradient)


def _joint_step(local: Expansion, active: Array, left_out: Array) -> tuple[Array, Array]:
    """The move and the new multipliers from a quadratic programme, in the expansion's units."""
    free, _ = local.projectors(active)
    unbounded = jnp.zeros_like(active).at[-len(left_out) :].set(left_out)
    curvatures, axes = local.curvatures(free)
    # Levenberg and Marquardt's damping: it keeps a step within the variables' scale where f is
    # linear, and vanishes at the solution.
    damping = jnp.where(left_out, 0, abs(free @ local.gradient) / local.weight).max()
    basis = axes / jnp.sqrt(jnp.maximum(abs(curvatures) + damping, negligible()))[None]
    quadratic = _qp.Programme(
        slope=local.gradient @ basis,
        rows=local.normals @ basis,
        low=jnp.where(unbounded, -jnp.inf, local.low),
        high=jnp.where(unbounded, jnp.inf, local.high),
        cap=jnp.full_like(local.low, 1 / negligible()),
        slack=4 * rounding() * local.reach,
    )
    solution = _qp.solve_qp(quadratic)
    return basis @ solution.z, solution.multipliers
