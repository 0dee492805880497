"""How sources leave a colony of SFABCPlus: all when it is spent, the worst as its budget ends."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._colony.xla import take
from sfabc_jax._methods.plus import epochs, pace
from sfabc_jax._methods.plus.epochs import Epoch

REVIEW = 10  # cycles between checks on whether the colony is spent
PATIENCE = 200.0  # cycles without a new leader
HOPE = 0.01
GATHERED = 0.01  # of the box's width


def renewed(
    method: Any, hive: Hive, colony: Colony, epoch: Epoch, found: Points, flew: Array, floor: Array
) -> tuple[Colony, Epoch]:
    """Settles the colonies that were just scattered, and now and then marks the spent ones."""
    scattered, reviewed = flew & epoch.spent, flew & (colony.cycle % REVIEW == 0)

    def pick(new: Array, old: Array) -> Array:
        if new is old:
            return old
        return jnp.where(jnp.repeat(scattered, new.shape[-1] // hive.runs), new, old)

    def renew(colony: Colony, epoch: Epoch) -> tuple[Colony, Epoch]:
        spent = jnp.where(reviewed, _is_spent(method, hive, colony, epoch, floor), epoch.spent)
        settled = epochs.settle(method, hive, colony, found)
        return jax.tree.map(pick, settled, (colony, epoch._replace(spent=spent)))

    return lax.cond((scattered | reviewed).any(), renew, lambda *same: same, colony, epoch)


def resized(hive: Hive, colony: Colony, epoch: Epoch, flew: Array) -> tuple[Colony, Epoch]:
    """Moves the worst sources behind the size that the budget now allows."""
    size = jnp.where(flew, pace.size(hive, colony), epoch.size)

    def reordered(leaves: Any) -> Any:
        slots, ranks = hive.by_run(hive.slot), map(hive.by_run, epochs.order(hive, colony, epoch))
        best_first = lax.sort((*ranks, slots), num_keys=2)[2]
        # Those that stay keep their old order, or the groups that choose guides would be sorted.
        kept_first = lax.sort(best_first + jnp.where(slots < size[:, None], 0, hive.sn)) % hive.sn
        return jax.tree.map(lambda leaf: take(leaf, hive.first + kept_first.ravel()), leaves)

    leaves = colony.sources, colony.trials, epoch.former, epoch.excess
    leaves = lax.cond((size < epoch.size).any(), reordered, lambda same: same, leaves)
    sources, trials, former, excess = leaves
    colony = colony._replace(sources=sources, trials=trials)
    return colony, epoch._replace(former=former, excess=excess, size=size)


def _is_spent(method: Any, hive: Hive, colony: Colony, epoch: Epoch, floor: Array) -> Array:
    flying = colony.sources.at(hive.first + hive.slot % hive.spread(epoch.size))
    f, x = hive.by_run(flying.f), hive.by_run(flying.x)
    least, spread = f.min(1), jnp.ptp(f, 1)
    feasible = hive.by_run(epochs.feasible_f(method, flying) < jnp.inf).all(1)
    behind = least - epochs.record(method, hive, colony)
    hopeless = spread <= HOPE * behind + 8 * jnp.finfo(f.dtype).eps * abs(least)
    # The colony has gathered in a basin whose floor a local search has already reached.
    width = (hive.upper - hive.lower)[:, :: hive.sn]
    gathered = (jnp.ptp(x, 2) <= jnp.where(hive.discrete, 1, GATHERED * width)).all(0)
    overtaken = gathered & (spread <= least - floor)
    return (feasible & (hopeless | overtaken)) | (colony.cycle - epoch.improved_at > PATIENCE)
