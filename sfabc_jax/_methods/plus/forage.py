"""The global half of SFABCPlus: one flight for each source, and what the colony makes of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._colony import bees
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import Rank, best_lanes, best_of
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._colony.xla import fenced, take
from sfabc_jax._methods.plus import epochs, flights, habits, pace, turnover

# Over a horizon, ε and δ shrink by about e to this power:
TIGHTEN = 40.0  # while most sources are within them,
CREEP = 2.0  # and otherwise, unless δ would miss its deadline


class Memo(NamedTuple):
    order: Rank
    leader: Array
    choice: habits.Choice
    scouting: Array
    record: Array


def propose(method: Any, hive: Hive, colony: Colony, awake: Array) -> Flight:
    epoch = colony.extra.epoch
    order = epochs.order(hive, colony, epoch)
    top = hive.spread(best_lanes(order, hive.runs))
    exhausted = bees.spent(method, hive, colony) & (hive.first + hive.slot != top)
    best = best_of(colony.best, hive.runs, method.tolerance)
    v, choice, scouting = flights.fly(hive, colony, order, top, best.x, exhausted)
    v = lax.cond(
        epoch.spent.any(),
        lambda: jnp.where(hive.spread(epoch.spent), bees.random_points(hive, colony.cycle), v),
        lambda: v,
    )
    flying = jnp.where(awake, jnp.where(epoch.spent, hive.sn, epoch.size), 0)
    memo = Memo(order, top, choice, scouting, hive.spread(epochs.feasible_f(method, best)))
    return Flight(v, hive.slot < hive.spread(flying), memo)


def accept(method: Any, hive: Hive, colony: Colony, flight: Flight, found: Points) -> Colony:
    """An onlooker's point replaces no source, which would cost the colony its variety."""
    memo, extra, epoch = flight.memo, colony.extra, colony.extra.epoch
    flew, tried = flight.flown[:: hive.sn], flight.flown & (memo.choice.kind != habits.ONLOOKER)
    excess = epochs.scaled_excess(hive, found, epoch.scales)
    new = bees.ranked(colony, found._replace(excess=excess))
    # A gain of the record is worth as much as the same gain at every source.
    on_record = (memo.record - epochs.feasible_f(method, found)) * hive.spread(epoch.size)
    won, taken, leads, gain = _judge(memo, new, tried, on_record)
    epoch = epoch._replace(
        former=jnp.where(won, colony.sources.x, epoch.former),
        excess=jnp.where(taken, excess, epoch.excess),
        improved_at=jnp.where(hive.by_run(leads).any(1), colony.cycle, epoch.improved_at),
    )
    if method.adaptation:
        epoch = epoch._replace(habits=habits.learn(hive, epoch.habits, memo.choice, gain))
    trials = jnp.where(won | (taken & memo.scouting), 0, colony.trials + tried)
    colony = colony._replace(
        sources=colony.sources.replaced(taken, found), trials=trials, extra=None
    )
    if method.dynamic_tolerances and len(found.g) + len(found.h):
        colony = _tightened(method, hive, colony, memo.order, epoch.size, flew)
    if method.restarts:
        colony, epoch = turnover.renewed(method, hive, colony, epoch, found, flew, extra.floor)
    colony, epoch = turnover.resized(hive, colony, epoch, flew)
    return colony._replace(extra=extra._replace(epoch=epoch))


@fenced
def _judge(memo: Memo, new: Rank, tried: Array, on_record: Array) -> tuple[Array, ...]:
    """Which points beat their source, replace it and beat the leader, and what each gained."""
    old = memo.order
    top = Rank(take(old.level, memo.leader), take(old.f, memo.leader))
    won = tried & new.beats(old)
    # Gains are all in Φ or all in f, since the two have different units.
    in_f = jnp.where(tried, jnp.where(old.level == new.level, old.f - new.f, 0), on_record)
    gain = jnp.where(top.level > 0, jnp.where(tried, old.level - new.level, 0), in_f)
    gain = jnp.where(~memo.scouting & (gain > 0) & (gain < jnp.inf), gain, 0)
    # A tie replaces the source too, which lets the colony cross a plateau.
    return won, tried & (memo.scouting | ~old.beats(new)), tried & new.beats(top), gain


def _tightened(
    method: Any, hive: Hive, colony: Colony, order: Rank, size: Array, flew: Array
) -> Colony:
    within = hive.by_run(order.level == 0).sum(1, dtype=jnp.uint32)
    rate = jnp.where(2 * within > size, TIGHTEN, CREEP) / pace.horizon(colony)
    factor = 1 / (1 + rate)
    if len(colony.sources.h):
        to_go = jnp.fmax(method.tolerance / colony.delta, jnp.finfo(rate.dtype).eps)
        factor = jnp.minimum(factor, to_go ** (1 / pace.cycles_to_deadline(hive, colony, size)))
    factor = jnp.where(flew, factor, 1)
    delta = jnp.maximum(colony.delta * factor, method.tolerance)
    return colony._replace(epsilon=colony.epsilon * factor, delta=delta)
