"""How sources leave a colony of SFABCPlus: all when it is spent, the worst as its budget ends."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import Rank
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.plus import pace
from sfabc_jax._methods.plus.colony import epochs
from sfabc_jax._methods.plus.colony.epochs import Epoch
from sfabc_jax._methods.plus.runwise import Tree, choose, inverse, minima, places
from sfabc_jax._xla.arrays import take

if TYPE_CHECKING:
    from sfabc_jax._methods.plus.method import SFABCPlus

REVIEW = 10  # cycles between checks on whether the colony is spent
STAGNATION = 200  # cycles without a new leader
COLLAPSE = 0.01  # a spread of x beside the box, or of f beside its gap to the record


def renewed(
    method: "SFABCPlus",
    hive: Hive,
    colony: Colony,
    epoch: Epoch,
    found: Points,
    flew: Array,
    floor: Array,
) -> tuple[Colony, Epoch]:
    """Settles the colonies that were just scattered, and now and then marks the spent ones."""
    scattered, reviewed = flew & epoch.spent, flew & (colony.cycle % REVIEW == 0)

    def renew(colony: Colony, epoch: Epoch) -> tuple[Colony, Epoch]:
        spent = jnp.where(reviewed, _is_spent(method, hive, colony, epoch, floor), epoch.spent)
        settled = epochs.settle(method, hive, colony, found)
        return choose(scattered, settled, (colony, epoch._replace(spent=spent)))

    return lax.cond((scattered | reviewed).any(), renew, lambda *same: same, colony, epoch)


def resized(hive: Hive, colony: Colony, epoch: Epoch, flew: Array) -> tuple[Colony, Epoch]:
    """Moves the worst sources behind the size that the budget now allows."""
    size = jnp.where(flew, pace.size(hive, colony), epoch.size)

    def reordered(leaves: Tree) -> Tree:
        retiring = (
            places(Rank(*map(hive.by_run, epochs.order(hive, colony, epoch)))) >= size[:, None]
        )
        # Those that stay keep their old order, or the groups that choose guides would be sorted.
        lanes = hive.first + inverse(places(Rank(retiring, retiring))).ravel()
        return jax.tree.map(lambda leaf: take(leaf, lanes), leaves)

    leaves = colony.sources, colony.trials, epoch.former, epoch.excess
    leaves = lax.cond((size < epoch.size).any(), reordered, lambda same: same, leaves)
    sources, trials, former, excess = leaves
    colony = colony._replace(sources=sources, trials=trials)
    return colony, epoch._replace(former=former, excess=excess, size=size)


def _is_spent(method: "SFABCPlus", hive: Hive, colony: Colony, epoch: Epoch, floor: Array) -> Array:
    flying = colony.sources.at(hive.first + hive.slot % hive.spread(epoch.size))
    known = epochs.feasible_f(method, colony.best)
    least, worst, record = minima(hive, flying.f, -epochs.feasible_f(method, flying), known)
    spread, behind = -worst - least, least - record  # the spread is +inf unless all are feasible
    dominated = spread <= COLLAPSE * behind + 8 * jnp.finfo(least.dtype).eps * abs(least)
    # The colony has gathered in a basin whose floor a local search has already reached.
    width = (hive.upper - hive.lower)[:, :: hive.sn]
    gathered = (
        -sum(minima(hive, flying.x, -flying.x)) <= jnp.where(hive.discrete, 1, COLLAPSE * width)
    ).all(0)
    overtaken = gathered & (spread <= least - floor)
    return ((spread < jnp.inf) & (dominated | overtaken)) | (
        colony.cycle - epoch.improved_at > STAGNATION
    )
