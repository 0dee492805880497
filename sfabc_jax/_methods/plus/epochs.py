"""What a colony of SFABCPlus holds between two restarts, and how it ranks its sources."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony import bees
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import Rank, best_lanes, violation
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._colony.xla import add_up, fenced, take
from sfabc_jax._methods.plus import habits

FIRST_DELTA = 0.4  # of the typical |h| in the box


class Epoch(NamedTuple):
    former: Array  # (variables, lanes): the point that each source last replaced
    excess: Array  # (lanes,): the sources' violation of the inequalities, in units of `scales`
    scales: Array  # (inequalities, runs): each one's typical violation in the box
    habits: habits.Habits
    size: Array  # (runs,): this many sources fly, in the first slots. The rest have retired
    improved_at: Array  # (runs,): the cycle in which the leader was last beaten
    spent: Array  # (runs,): the next flight scatters the colony


def settle(method: Any, hive: Hive, colony: Colony, found: Points) -> tuple[Colony, Epoch]:
    """A new colony at these points, which also set the scales and the first tolerances."""

    def typical(values: Array) -> Array:
        sizes = hive.by_run(jnp.where(found.excess < jnp.inf, abs(values), 0))
        return sizes.sum(-1) / jnp.maximum((sizes > 0).sum(-1, dtype=sizes.dtype), 1)

    scales = typical(found.g)
    scales = jnp.where(scales > 0, scales, 1)
    excess = scaled_excess(hive, found, scales)
    colony = colony._replace(sources=found.without_g(), trials=jnp.zeros_like(colony.trials))
    if method.dynamic_tolerances:
        least = hive.by_run(excess).min(1)
        delta = FIRST_DELTA * typical(found.h).max(0, initial=0)
        colony = colony._replace(
            epsilon=jnp.where(least < jnp.inf, least, 0), delta=jnp.maximum(delta, method.tolerance)
        )
    untrained = habits.initial(hive, method.onlookers)
    size, spent = jnp.full(hive.runs, hive.sn, jnp.uint32), jnp.zeros(hive.runs, bool)
    return colony, Epoch(found.x, excess, scales, untrained, size, colony.cycle, spent)


def order(hive: Hive, colony: Colony, epoch: Epoch) -> Rank:
    """Eq. 8, with the retired sources last."""
    ranks = bees.ranked(colony, colony.sources._replace(excess=epoch.excess))
    return Rank(*(jnp.where(hive.slot < hive.spread(epoch.size), part, jnp.inf) for part in ranks))


def leader(hive: Hive, colony: Colony) -> Array:
    """Each run's x_B."""
    return take(colony.sources.x, best_lanes(order(hive, colony, colony.extra.epoch), hive.runs))


def record(method: Any, hive: Hive, colony: Colony) -> Array:
    """Each run's least feasible f so far, or +inf."""
    return hive.by_run(feasible_f(method, colony.best)).min(1)


def feasible_f(method: Any, points: Points) -> Array:
    return jnp.where(violation(points, method.tolerance) == 0, points.f, jnp.inf)


def scaled_excess(hive: Hive, found: Points, scales: Array) -> Array:
    return _in_units(found.excess, found.g, hive.spread(scales)) if len(scales) else found.excess


@fenced
def _in_units(excess: Array, g: Array, scales: Array) -> Array:
    return jnp.where(excess < jnp.inf, add_up(jnp.where(g > 0, g / scales, 0)), jnp.inf)
