"""Reads a colony as the records, state and result that users get."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from problems_jax._internals import Floats
from sfabc_jax._colony import estimates
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._loop.cycle import Search
from sfabc_jax._loop.evaluation import Block, Needs
from sfabc_jax._loop.job import Job
from sfabc_jax._results.result import History, Result, Status
from sfabc_jax._results.space import Space
from sfabc_jax._results.state import NO_CHECKSUM, State, join_runs, split_runs

_ROUNDING = 1000  # units in the last place of x


def best_point(search: Search, colony: Colony) -> Points:
    return estimates.answer(colony, search.method.tolerance)[0]


def record(search: Search, space: Space, colony: Colony) -> History:
    top, phi = estimates.answer(colony, search.method.tolerance)
    f = jnp.where(phi < jnp.inf, space.sign * top.f, jnp.nan)
    return History(colony.cycle, colony.evaluations, f, phi, colony.epsilon, colony.delta)


def as_state(search: Search, space: Space, colony: Colony, checksum: Floats) -> State:
    runs, method = search.hive.runs, search.method
    tolerance = jnp.broadcast_to(method.tolerance[:, None], (runs, 1))
    checksum = jnp.broadcast_to(checksum, (runs, 2))
    return State(split_runs(colony, runs), tolerance, space, method._name, checksum)


def as_result(
    search: Search, space: Space, colony: Colony, checksum: Floats = NO_CHECKSUM
) -> Result:
    """With a leading axis of runs. `ineq` is empty unless the colony keeps g."""
    top, last, stop = best_point(search, colony), record(search, space, colony), search.stop
    feasible, f_error = last.violation == 0, jnp.zeros_like(last.f)
    if colony.estimate is not None:
        feasible = estimates.is_feasible(colony.estimate, search.method.tolerance)
        f_error = estimates.errors(colony.estimate)[0]
    faults = {
        Status.INVALID_INPUT: ~search.valid,
        Status.NO_FINITE_VALUE: last.violation == jnp.inf,
        Status.INFEASIBLE: last.violation > 0,
        Status.UNCONFIRMED: ~feasible,
    }
    stops = {
        Status.TARGET_REACHED: stop.on_target(search.hive, colony, search.method.tolerance),
        Status.STALLED: stop.stalled(colony),
        Status.MAX_EVALUATIONS: stop.remaining(colony) <= 0,
        Status.PAUSED: colony.cycle < colony.mcn,
    }
    ending = _first(stops, jnp.full_like(colony.cycle, Status.COMPLETED.value))
    return Result(
        x=space.point(top.x.T),
        f=last.f,
        violation=last.violation,
        feasible=feasible,
        ineq=top.g.T,
        eq=space.decode_h(top.h.T),
        evaluations=colony.evaluations,
        status=_first(faults, ending),
        history=None,
        state=as_state(search, space, colony, checksum),
        f_error=f_error,
        _ending=ending,
    )


def with_inequalities(search: Search, job: Job, result: Result) -> Result:
    """Evaluates the result again, and a point that is a rounding error away from it.

    This copy of the functions may round a g across 0, where an optimum lies to the last bit. A g
    that is larger than rounding explains is shown, and makes the result infeasible.
    """
    top = best_point(search, join_runs(result.state._colony))
    eps, middle = jnp.finfo(top.x.dtype).eps, (job.lower / 2 + job.upper / 2).T
    step = _ROUNDING * eps * abs(top.x)
    x = jnp.stack([top.x, top.x + jnp.clip(middle - top.x, -step, step)], -1)
    block = Block(x.reshape(len(x), -1), jnp.repeat(search.valid, 2))
    f, _, g, _ = job.functions.values(block, Needs(True, search.hive.variant))
    f, g, nearby = f[::2], g[:, ::2], g[:, 1::2]
    rounded = (top.excess == 0) & (g <= jnp.fmax(abs(nearby - g), eps**0.5))
    g = jnp.where(rounded, jnp.minimum(g, 0), g)
    unseen = jnp.where(top.excess == 0, jnp.where(g > 0, g, 0).sum(0), 0)
    f = jnp.where(search.valid, job.space.sign * f, jnp.nan)
    return dataclasses.replace(
        result,
        f=jnp.where(result.violation < jnp.inf, result.f, f),
        ineq=g.T,
        violation=result.violation + unseen,
        feasible=result.feasible & (unseen == 0),
        status=_first({Status.INFEASIBLE: unseen > 0}, result.status),
    )


def _first(reasons: dict[Status, Array], otherwise: Array) -> Array:
    for code, holds in reversed(reasons.items()):
        otherwise = jnp.where(holds, code.value, otherwise)
    return otherwise
