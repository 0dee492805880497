"""Reads a colony as the records, state and result that users get."""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.ordering import best_of, violation
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._loop.cycle import Search
from sfabc_jax._results.result import History, Result, Status
from sfabc_jax._results.space import Space
from sfabc_jax._results.state import State, split_runs


def best_point(search: Search, colony: Colony) -> Points:
    return best_of(colony.best, search.hive.runs, search.method.tolerance)


def record(search: Search, space: Space, colony: Colony) -> History:
    top = best_point(search, colony)
    phi = violation(top, search.method.tolerance)
    f = jnp.where(phi < jnp.inf, space.sign * top.f, jnp.nan)
    return History(colony.cycle, colony.evaluations, f, phi, colony.epsilon, colony.delta)


def as_state(search: Search, space: Space, colony: Colony) -> State:
    runs, method = search.hive.runs, search.method
    tolerance = jnp.broadcast_to(method.tolerance[:, None], (runs, 1))
    return State(split_runs(colony, runs), tolerance, space, method._name)


def as_result(search: Search, space: Space, colony: Colony) -> Result:
    """With a leading axis of runs. `ineq` is empty unless the colony keeps g."""
    top, last, stop = best_point(search, colony), record(search, space, colony), search.stop
    faults = {
        Status.INVALID_INPUT: ~search.valid,
        Status.NO_FINITE_VALUE: last.violation == jnp.inf,
        Status.INFEASIBLE: last.violation > 0,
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
        feasible=last.violation == 0,
        ineq=top.g.T,
        eq=space.decode_h(top.h.T),
        evaluations=colony.evaluations,
        status=_first(faults, ending),
        history=None,
        state=as_state(search, space, colony),
        _ending=ending,
    )


def _first(reasons: dict[Status, Array], otherwise: Array) -> Array:
    for code, holds in reversed(reasons.items()):
        otherwise = jnp.where(holds, code.value, otherwise)
    return otherwise
