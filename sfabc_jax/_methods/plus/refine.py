"""The local half of SFABCPlus: when searches run and where they start, for a batch of runs.

A batch pays for a phase whenever any run is in it, so searches run in windows that the cycle number
fixes: a long opening, and then a short one now and then. A search that a window cuts short goes on
in the next, unless it has led for long. A closing window, as the budget ends, polishes the record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony import bees, moves, random
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import best_of
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.plus import epochs, pace, search
from sfabc_jax._methods.plus.model import Point, Region
from sfabc_jax._methods.plus.search import Search

OPENING = 300  # cycles
PERIOD = 200.0
WINDOW = 20.0
SHARE = 0.1  # of the evaluations, beyond the allowance. Only a leading search may go over it.
MAX_DOUBTS = 2.0
RANDOM_RADIUS = 0.5
POLISH_RADIUS = 0.1

# The first search of a window starts at the leader and the second at the record. The rest start
# anywhere or, three times in four if there are discrete variables, beside the record.
FROM_LEADER, FROM_RECORD = 0, 1


class Refinement(NamedTuple):
    """Each leaf ends in the axis of runs."""

    search: Search
    active: Array  # the run does an iteration in this cycle
    cycle: Array  # the cycle for which `active` was decided
    closing: Array  # the last window has opened
    turn: Array  # the searches begun in this window
    origin: Array  # the turn of the current search
    evaluations: Array
    doubts: Array  # rises with each search whose model never predicted a step, else falls
    floor: Array  # of the leader's basin, or +inf if unknown


def start(hive: Hive, colony: Colony) -> Refinement:
    found, zero = colony.sources, jnp.zeros_like(colony.cycle)
    idle = search.idle(len(found.x), len(found.g) + len(found.h))
    idle = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], hive.runs, -1), idle)
    no = zero > 0
    return Refinement(idle, no, colony.cycle, no, zero, zero, zero, zero, zero + jnp.inf)


def schedule(hive: Hive, colony: Colony) -> Refinement:
    """Decides which runs search in this cycle. One whose cycle did not advance has stopped."""
    local, cycle = colony.extra.local, colony.cycle
    running, opening = cycle != local.cycle, cycle <= OPENING
    into_window = (cycle - OPENING) % PERIOD - (PERIOD - WINDOW)
    turn = jnp.where(running & ~opening & (into_window == 0), FROM_LEADER, local.turn)
    local = _closed(local, turn, jnp.where(running, pace.is_closing(hive, colony), local.closing))
    current, closing = local.search, local.closing
    veteran = current.running & ~current.plan.restoring & (current.age > search.MAX_AGE)
    in_window = opening | (into_window >= 0) | closing | veteran
    affordable = closing | (local.evaluations < pace.allowance(colony) + SHARE * colony.evaluations)
    hopeful = (local.turn <= FROM_RECORD) | (~closing & (local.doubts < MAX_DOUBTS))
    wanted = jnp.where(current.running, affordable | current.leading, affordable & hopeful)
    return local._replace(active=running & in_window & wanted & ~hive.discrete.all(), cycle=cycle)


def comes_first(hive: Hive, colony: Colony) -> Array:
    """Whether the colony should wait, because searches alone may well solve the problem."""
    local = colony.extra.local
    early = (colony.cycle <= OPENING) & (local.evaluations < pace.allowance(colony))
    return local.active & early & (local.doubts < MAX_DOUBTS) & ~hive.discrete.any()


def probes(method: Any, hive: Hive, colony: Colony) -> Flight:
    region = _region(method, hive, colony)
    local = _with_new_searches(method, hive, colony, region)
    points, wanted = _each_run(search.probes)(local.search, region)
    x = points.transpose(1, 2, 0).reshape(len(region.span), -1)
    wanted = (wanted & local.active).T.ravel()
    return Flight(x, wanted, memo=(local, wanted))


def accept_probes(method: Any, hive: Hive, colony: Colony, flight: Flight, found: Points) -> Colony:
    (local, wanted), region = flight.memo, _region(method, hive, colony)
    # A run that was stopped among its probes takes them again if it is continued.
    local = local._replace(active=local.active & hive.by_run(flight.flown == wanted).all(1))
    values = hive.by_run(_as_point(found).values).transpose(2, 0, 1)
    planned = _each_run(search.accept_probes)(local.search, region, values, local.active)
    return _advanced(hive, colony, local, planned, flight)


def step(method: Any, hive: Hive, colony: Colony) -> Flight:
    local = colony.extra.local
    x, wanted = _each_run(search.step)(local.search, _region(method, hive, colony))
    return Flight(x, wanted & local.active)


def accept_step(_: Any, hive: Hive, colony: Colony, flight: Flight, found: Points) -> Colony:
    local = colony.extra.local
    tried = search.accept_step(local.search, _as_point(found), flight.flown)
    return _advanced(hive, colony, local, tried, flight)


def correction(method: Any, hive: Hive, colony: Colony) -> Flight:
    local = colony.extra.local
    x, wanted = _each_run(search.correction)(local.search, _region(method, hive, colony))
    return Flight(x, wanted & local.active)


def accept_correction(
    method: Any, hive: Hive, colony: Colony, flight: Flight, found: Points
) -> Colony:
    local, region = colony.extra.local, _region(method, hive, colony)
    judged = _each_run(search.accept_correction)(
        local.search, region, _as_point(found), flight.flown, epochs.record(method, hive, colony)
    )
    ended = local.active & ~judged.running
    # The record is often a minimum already, so a search from it that fails says nothing.
    doubt = jnp.where(judged.trusted, -1, (local.origin != FROM_RECORD).astype(jnp.int32))
    local = local._replace(
        doubts=jnp.clip(local.doubts + ended * doubt, 0, 4),
        floor=jnp.where(ended & (local.origin == FROM_LEADER), judged.floor, local.floor),
    )
    return _advanced(hive, colony, local, judged, flight)


def is_due(_: Any, __: Hive, colony: Colony) -> Array:
    return colony.extra.local.active


def _closed(local: Refinement, turn: Array, closing: Array) -> Refinement:
    """The closing window drops a search that is behind, and starts one at the record."""
    opens, current = closing & ~local.closing, local.search
    return local._replace(
        search=current._replace(running=current.running & (current.leading | ~opens)),
        turn=jnp.where(opens, FROM_RECORD, jnp.where(closing, local.turn, turn)),
        closing=closing,
    )


def _with_new_searches(method: Any, hive: Hive, colony: Colony, region: Region) -> Refinement:
    local = colony.extra.local
    words = random.draw(hive, colony.cycle, bees.FREE_STREAM, 1 + len(region.span))
    u = random.unit(words[:, :: hive.sn])
    x = moves.anywhere(u[1:], region.lower, region.upper)
    best = best_of(colony.best, hive.runs, method.tolerance).x
    beside = hive.discrete.any() & (local.turn % 4 != 3)
    x = jnp.where(beside, _beside(hive, best, u[1:], region), x)
    x = jnp.where(local.turn == FROM_LEADER, epochs.leader(hive, colony), x)
    x = jnp.where(local.turn == FROM_RECORD, best, x)
    polishing = (local.turn <= FROM_RECORD) & (colony.cycle > 1)
    radius = jnp.where(polishing, POLISH_RADIUS * region.zoom(x), RANDOM_RADIUS)
    # The best spacing depends on the function's rounding errors, so the record is tried with many.
    power = jnp.where(local.turn == FROM_RECORD, 0.25 + 0.4 * u[0], 0.5)
    starting = local.active & ~local.search.running
    return local._replace(
        search=search.begin(local.search, starting, x, radius, jnp.finfo(x.dtype).eps ** power),
        turn=local.turn + starting,
        origin=jnp.where(starting, local.turn, local.origin),
    )


def _beside(hive: Hive, x: Array, u: Array, region: Region) -> Array:
    """x with about one discrete variable moved by one, for a search to adapt the others to."""
    chance = 1 / (1 + hive.discrete.sum(dtype=x.dtype))
    move = jnp.where(u < 0.7 * chance, -1, jnp.where(1 - u < 0.7 * chance, 1, 0))
    return moves.clip(x + jnp.where(hive.discrete, move, 0), region.lower, region.upper)


def _advanced(hive: Hive, colony: Colony, local: Refinement, new: Search, flight: Flight) -> Colony:
    local = local._replace(
        search=search.choose(local.active, new, local.search),
        evaluations=local.evaluations + hive.by_run(flight.flown).sum(1, dtype=jnp.int32),
    )
    return colony._replace(extra=colony.extra._replace(local=local))


def _region(method: Any, hive: Hive, colony: Colony) -> Region:
    current = colony.extra.local.search
    lower, upper = (
        jnp.broadcast_to(bound[:, :: hive.sn], current.at.x.shape)
        for bound in (hive.lower, hive.upper)
    )
    count = len(current.plan.weights)
    equality = jnp.arange(count, dtype=jnp.int32)[:, None] >= count - len(colony.sources.h)
    tolerance = jnp.broadcast_to(method.tolerance, hive.runs)
    low, high = jnp.where(equality, -tolerance, -jnp.inf), jnp.where(equality, tolerance, 0)
    return Region(lower, upper, jnp.where(hive.discrete, 0, upper - lower), low, high)


def _as_point(found: Points) -> Point:
    return Point(found.x, jnp.concatenate([found.f[None], found.g, found.h]))


def _each_run(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, -1, -1)
