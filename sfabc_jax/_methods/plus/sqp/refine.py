"""The local half of SFABCPlus, for a batch of runs: when searches run, and their two phases."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import best_of
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.base import Method
from sfabc_jax._methods.plus import allocation, pace
from sfabc_jax._methods.plus.colony import epochs
from sfabc_jax._methods.plus.runwise import choose, each_run, sums
from sfabc_jax._methods.plus.sqp import model, search, starts, trials
from sfabc_jax._methods.plus.sqp.model import Point, Region
from sfabc_jax._methods.plus.sqp.search import RUNNING, Search
from sfabc_jax._methods.plus.sqp.starts import FROM_LEADER, FROM_RECORD
from sfabc_jax._methods.plus.sqp.trust_region import MAX_ITERATIONS


class Refinement(NamedTuple):
    """Each leaf ends in the axis of runs."""

    search: Search
    account: allocation.Account
    active: Array  # the run searches in this cycle
    cycle: Array  # the one for which that was decided
    in_window: Array
    closing: Array  # the last window has opened
    turn: Array  # of the next search, which says where it starts
    origin: Array  # the turn of the current one
    baseline: Array  # the record when it began
    floor: Array  # of the leader's basin, or +inf if unknown
    evaluations: Array
    endings: Array  # (5, runs): the searches that ended with each status


def of(colony: Colony) -> Refinement:
    local = epochs.extra_of(colony).local
    assert local is not None
    return local


def stored(colony: Colony, local: Refinement) -> Colony:
    return colony._replace(extra=epochs.extra_of(colony)._replace(local=local))


def start(hive: Hive, colony: Colony, inequalities: int) -> Refinement:
    zero, unknown = jnp.zeros_like(colony.cycle), jnp.full_like(colony.budget, jnp.inf)
    idle = search.idle(len(colony.sources.x), inequalities + len(colony.sources.h))
    idle = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], hive.runs, -1), idle)
    account, endings = allocation.opened(colony), jnp.zeros((search.EXHAUSTED, hive.runs), "int32")
    flags = {"active": zero > 0, "in_window": zero == 0, "closing": zero > 0}
    counts = {"cycle": colony.cycle, "turn": zero, "origin": zero, "evaluations": zero}
    return Refinement(
        idle, account, **flags, **counts, baseline=unknown, floor=unknown, endings=endings
    )


def schedule(hive: Hive, colony: Colony) -> Refinement:
    """Decides which runs search in this cycle. One whose cycle did not advance has stopped."""
    local = of(colony)
    running, current = colony.cycle != local.cycle, local.search
    correcting = current.corrections > 0
    closing = jnp.where(running & ~correcting, pace.is_closing(hive, colony), local.closing)
    opens = running & ~closing & ~local.in_window & (colony.cycle % allocation.PERIOD == 0)
    # The closing window drops a search that is behind, and starts one at the record.
    closes = closing & ~local.closing
    dropped = closes & ~current.leading & (current.status == RUNNING)
    current = current._replace(status=jnp.where(dropped, search.DOMINATED, current.status))
    # A window starts from the leader again only if the last one got to explore.
    turn = jnp.where(opens & (local.turn > FROM_RECORD + 2), FROM_LEADER, local.turn)
    turn, under_way = jnp.where(closes, FROM_RECORD, turn), current.status == RUNNING
    in_window = (closing | ~running | (local.account.credit > 0)) & (
        opens | closes | local.in_window
    )
    insists = under_way & (correcting | current.leading)
    active = jnp.where(closing, under_way | (turn == FROM_RECORD), in_window | insists)
    return local._replace(
        search=current,
        active=active & running & ~hive.discrete.all(),
        cycle=colony.cycle,
        in_window=in_window,
        closing=closing,
        turn=turn,
        endings=_counted(local, dropped, current.status),
    )


def displaces_colony(hive: Hive, colony: Colony) -> Array:
    local = of(colony)
    return local.active & local.in_window & allocation.may_rest(hive, colony)


def is_probing(_: Method, __: Hive, colony: Colony) -> Array:
    return of(colony).active & (of(colony).search.corrections == 0)


def probes(method: Method, hive: Hive, colony: Colony) -> Flight:
    local, region = of(colony), _region(method, hive, colony)
    due, best = is_probing(method, hive, colony), best_of(colony.best, hive.runs, method.tolerance)
    where = starts.start(hive, colony, region, best.x, local.turn, ~local.endings.any(0))
    starting = due & (local.search.status != RUNNING)
    local = local._replace(
        search=search.begin(local.search, starting, *where),
        turn=local.turn + starting,
        origin=jnp.where(starting, local.turn, local.origin),
        baseline=jnp.where(starting, epochs.feasible_f(method, best), local.baseline),
    )
    points, wanted = each_run(search.probes)(local.search, region)
    wanted = (wanted & due).T.ravel()
    return Flight(points.transpose(1, 2, 0).reshape(len(best.x), -1), wanted, (local, due, wanted))


def accept_probes(
    method: Method, hive: Hive, colony: Colony, flight: Flight, found: Points
) -> Colony:
    (begun, due, wanted), region = flight.memo, _region(method, hive, colony)
    # A run that was stopped among its probes takes them again if it is continued.
    spent, asked = sums(hive, flight.flown, wanted)
    whole = spent == asked
    values = hive.by_run(_as_point(found).values).transpose(2, 0, 1)
    plan = functools.partial(search.accept_probes, equalities=len(found.h))
    planned = begun._replace(search=each_run(plan)(begun.search, region, values, due & whole))
    local = choose(due & whole, planned, of(colony))
    # If what is left of the budget grants no probe, the colony must spend it.
    in_window = local.in_window & (whole | (spent > 0))
    local = local._replace(active=local.active & whole, in_window=in_window)
    return stored(colony, _paid(local, spent))


def is_trying(_: Method, __: Hive, colony: Colony) -> Array:
    return of(colony).active


def trial(method: Method, hive: Hive, colony: Colony) -> Flight:
    x, wanted = each_run(trials.trial)(of(colony).search, _region(method, hive, colony))
    return Flight(x, wanted & of(colony).active, memo=wanted)


def accept_trial(
    method: Method, hive: Hive, colony: Colony, flight: Flight, found: Points
) -> Colony:
    local, record = of(colony), epochs.record(method, hive, colony)
    region, k = _region(method, hive, colony), 1 + local.endings.sum(0, dtype=record.dtype)
    tried = each_run(trials.accept_trial)(
        local.search, region, _as_point(found), flight.flown, record, k
    )
    judged = local.active & (flight.flown == flight.memo)
    ended, explored = judged & (tried.status != RUNNING), local.origin > FROM_RECORD
    set_record = tried.leading & epochs.is_gain(local.baseline, record)
    at_record = (tried.leading | ~epochs.is_gain(tried.floor, record)) & (record < jnp.inf)
    long = judged & tried.leading & tried.trusted & (tried.iterations > MAX_ITERATIONS)
    ongoing = allocation.in_long_valley(local.account, long)
    account = allocation.after_search(
        ongoing,
        set_record=set_record & explored,
        repeated=at_record & ~set_record & starts.is_anywhere(local.origin),
        # The record is often a minimum already, so a search from it that fails says nothing.
        failed=~tried.trusted & (local.origin != FROM_RECORD),
    )
    local = local._replace(
        search=choose(judged, tried, local.search),
        account=choose(ended, account, ongoing),
        floor=jnp.where(ended & (local.origin == FROM_LEADER), tried.floor, local.floor),
        endings=_counted(local, ended, tried.status),
    )
    return stored(colony, _paid(local, flight.flown))


def _counted(local: Refinement, ended: Array, status: Array) -> Array:
    codes = jnp.arange(1, len(local.endings) + 1, dtype=jnp.int32)[:, None]
    return local.endings + (ended & (status == codes))


def _paid(local: Refinement, spent: Array) -> Refinement:
    account = allocation.after_points(local.account, spent)
    return local._replace(account=account, evaluations=local.evaluations + spent)


def _region(method: Method, hive: Hive, colony: Colony) -> Region:
    current = of(colony).search
    lower, upper = (
        jnp.broadcast_to(bound[:, :: hive.sn], current.at.x.shape)
        for bound in (hive.lower, hive.upper)
    )
    count = len(current.plan.weights)
    equality = jnp.arange(count, dtype=jnp.int32)[:, None] >= count - len(colony.sources.h)
    tolerance = jnp.broadcast_to(method.tolerance, (1, hive.runs))
    low, high = jnp.where(equality, -tolerance, -jnp.inf), jnp.where(equality, tolerance, 0)
    return Region(lower, upper, jnp.where(hive.discrete, 0, upper - lower), low, high)


def _as_point(found: Points) -> Point:
    g = jnp.maximum(found.g, jnp.finfo(found.g.dtype).min)  # −inf is satisfied
    return Point(found.x, jnp.concatenate([model.defined(found.f)[None], g, found.h]))
