"""The global half of SFABCPlus: one flight for each source, and what the colony makes of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._colony import bees
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import Rank, best_lanes, best_of
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.plus import allocation, pace
from sfabc_jax._methods.plus.colony import adaptation, epochs, flights, gaussian, turnover
from sfabc_jax._methods.plus.runwise import sums
from sfabc_jax._xla.arrays import take
from sfabc_jax._xla.fences import fenced

if TYPE_CHECKING:
    from sfabc_jax._methods.plus.method import SFABCPlus

# Over a horizon, ε and δ shrink by about e to this power, unless δ would miss its deadline:
DECAY = 40.0, 2.0  # while most sources are within them, and otherwise


class Memo(NamedTuple):
    order: Rank
    leader: Array
    choice: adaptation.Choice
    scouting: Array
    record: Array


def propose(method: "SFABCPlus", hive: Hive, colony: Colony, awake: Array) -> Flight:
    epoch = epochs.of(colony)
    order = epochs.order(hive, colony, epoch)
    top = hive.spread(best_lanes(order, hive.runs))
    exhausted = bees.spent(method, hive, colony) & (hive.first + hive.slot != top)
    best = best_of(colony.best, hive.runs, method.tolerance)
    v, choice, scouting = flights.fly(hive, colony, order, top, best.x, exhausted)
    if (strategy := epochs.extra_of(colony).gaussian) is not None:
        drawn = _is_drawn(hive, strategy, choice, scouting)
        v = _replaced(v, drawn, lambda: gaussian.draw(hive, colony.cycle, strategy))
    v = _replaced(v, hive.spread(epoch.spent), lambda: bees.random_points(hive, colony.cycle))
    flying = jnp.where(awake, jnp.where(epoch.spent, hive.sn, epoch.size), 0)
    memo = Memo(order, top, choice, scouting, hive.spread(epochs.feasible_f(method, best)))
    return Flight(v, hive.slot < hive.spread(flying), memo)


def accept(
    method: "SFABCPlus", hive: Hive, colony: Colony, flight: Flight, found: Points
) -> Colony:
    """An onlooker's point replaces no source, which would cost the colony its variety."""
    memo: Memo = flight.memo
    extra, epoch = epochs.extra_of(colony), epochs.of(colony)
    flew, tried = flight.flown[:: hive.sn], flight.flown & (memo.choice.kind != adaptation.ONLOOKER)
    excess = epochs.scaled_excess(hive, found, epoch.scales)
    new = bees.ranked(colony, found._replace(excess=excess))
    # A gain of the record is worth as much as the same gain at every source.
    f = epochs.feasible_f(method, found)
    on_record = (memo.record - f) * hive.spread(epoch.size)
    won, taken, leads, gain = _judge(memo, new, tried, on_record)
    flags = flight.flown, leads, epochs.is_gain(memo.record, f), memo.order.level == 0
    spent, leaders, records, within = sums(hive, *flags)
    epoch = epoch._replace(
        former=jnp.where(won, colony.sources.x, epoch.former),
        excess=jnp.where(taken, excess, epoch.excess),
        improved_at=jnp.where(leaders > 0, colony.cycle, epoch.improved_at),
    )
    if method.adaptation:
        epoch = epoch._replace(memory=adaptation.learn(hive, epoch.memory, memo.choice, gain))
    trials = jnp.where(won | (taken & memo.scouting), 0, colony.trials + tried)
    colony = colony._replace(
        sources=colony.sources.replaced(taken, found), trials=trials, extra=None
    )
    if extra.gaussian is not None:
        drawn = flight.flown & _is_drawn(hive, extra.gaussian, memo.choice, memo.scouting)
        learnt = gaussian.learn(hive, colony.cycle, extra.gaussian, new, drawn, flew & epoch.spent)
        extra = extra._replace(gaussian=learnt)
    if method.dynamic_tolerances and len(found.g) + len(found.h):
        colony = _tightened(method, hive, colony, within, epoch.size, flew)
    if method.restarts:
        colony, epoch = turnover.renewed(method, hive, colony, epoch, found, flew, extra.floor)
    colony, epoch = turnover.resized(hive, colony, epoch, flew)
    if extra.local is not None:
        account = allocation.after_colony(extra.local.account, len(found.x), spent, records > 0)
        extra = extra._replace(local=extra.local._replace(account=account))
    return colony._replace(extra=extra._replace(epoch=epoch))


def _is_drawn(
    hive: Hive, strategy: gaussian.Gaussian, choice: adaptation.Choice, scouting: Array
) -> Array:
    return hive.spread(strategy.in_use) & (choice.kind != adaptation.ONLOOKER) & ~scouting


def _replaced(v: Array, lanes: Array, points: Callable[[], Array]) -> Array:
    return lax.cond(lanes.any(), lambda: jnp.where(lanes, points(), v), lambda: v)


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
    method: "SFABCPlus", hive: Hive, colony: Colony, within: Array, size: Array, flew: Array
) -> Colony:
    rate = jnp.where(2 * within > size.astype(jnp.int32), *DECAY) / pace.horizon(colony)
    factor = 1 / (1 + rate)
    if len(colony.sources.h):
        to_go = jnp.fmax(method.tolerance / colony.delta, jnp.finfo(rate.dtype).eps)
        factor = jnp.minimum(factor, to_go ** (1 / pace.cycles_to_deadline(hive, colony, size)))
    factor = jnp.where(flew, factor, 1)
    delta = jnp.maximum(colony.delta * factor, method.tolerance)
    return colony._replace(epsilon=colony.epsilon * factor, delta=delta)
