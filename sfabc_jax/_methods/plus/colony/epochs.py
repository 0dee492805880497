"""What a colony of SFABCPlus holds between two restarts, and how it ranks its sources."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony import bees
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import Rank, best_lanes, best_of, violation
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.base import Method
from sfabc_jax._methods.plus.colony import adaptation
from sfabc_jax._methods.plus.runwise import sums
from sfabc_jax._xla.arrays import add_up
from sfabc_jax._xla.fences import fenced

if TYPE_CHECKING:
    from sfabc_jax._methods.plus.method import Extra, SFABCPlus

FIRST_DELTA = 0.4  # of the typical |h| in the box


class Epoch(NamedTuple):
    former: Array  # (variables, lanes): the point that each source last replaced
    excess: Array  # (lanes,): the sources' violation of the inequalities, in units of `scales`
    scales: Array  # (inequalities, runs): each one's typical violation in the box
    memory: adaptation.Memory
    size: Array  # (runs,): this many sources fly, in the first slots. The rest have retired
    improved_at: Array  # (runs,): the cycle in which the leader was last beaten
    spent: Array  # (runs,): the next flight scatters the colony


def extra_of(colony: Colony) -> "Extra":
    return cast("Extra", colony.extra)


def of(colony: Colony) -> Epoch:
    return extra_of(colony).epoch


def settle(method: "SFABCPlus", hive: Hive, colony: Colony, found: Points) -> tuple[Colony, Epoch]:
    """A new colony at these points, which also set the scales and the first tolerances."""

    def typical(values: Array) -> Array:
        counts = (found.excess < jnp.inf) & (values > -jnp.inf) & (values != 0)
        total, count = sums(hive, jnp.where(counts, abs(values), 0), counts)
        return total / jnp.maximum(count, 1)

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
    untrained = adaptation.initial(hive, method.onlookers)
    size, spent = jnp.full(hive.runs, hive.sn, jnp.uint32), jnp.zeros(hive.runs, bool)
    return colony, Epoch(found.x, excess, scales, untrained, size, colony.cycle, spent)


def order(hive: Hive, colony: Colony, epoch: Epoch) -> Rank:
    """Eq. 8, with the retired sources last."""
    ranks = bees.ranked(colony, colony.sources._replace(excess=epoch.excess))
    return Rank(*(jnp.where(hive.slot < hive.spread(epoch.size), part, jnp.inf) for part in ranks))


def leader(hive: Hive, colony: Colony) -> Array:
    """The lane of each run's x_B."""
    return best_lanes(order(hive, colony, of(colony)), hive.runs)


def record(method: Method, hive: Hive, colony: Colony) -> Array:
    """Each run's least feasible f so far, or +inf."""
    return feasible_f(method, best_of(colony.best, hive.runs, method.tolerance))


def feasible_f(method: Method, points: Points) -> Array:
    return jnp.where(violation(points, method.tolerance) == 0, points.f, jnp.inf)


def is_gain(old: Array, new: Array) -> Array:
    """Whether f fell by more than polishing one minimum could explain."""
    return old - new > jnp.finfo(new.dtype).eps ** 0.5 * abs(new)


def scaled_excess(hive: Hive, found: Points, scales: Array) -> Array:
    return _in_units(found.excess, found.g, hive.spread(scales)) if len(scales) else found.excess


@fenced
def _in_units(excess: Array, g: Array, scales: Array) -> Array:
    return jnp.where(excess < jnp.inf, add_up(jnp.where(g > 0, g / scales, 0)), jnp.inf)
