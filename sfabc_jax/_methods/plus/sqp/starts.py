"""Where local searches start.

A window's first search starts at the colony's leader and its second at the incumbent. Of each four
after them, one starts anywhere, two hop from the incumbent, and one starts at a random source.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony import bees, moves, random
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus.colony import epochs
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.state import epoch_of, local_of
from sfabc_jax._xla.arrays import take

FROM_LEADER, FROM_INCUMBENT = 0, 1
# The first trust radius. A short one keeps a search in the basin where it starts.
RADII = {"anywhere": 0.5, "polishing": 0.1, "nearby": 0.02}
# The spacing is eps to a power. The best depends on the functions, so the incumbent gets a range.
USUAL_POWER, FINE_POWER, POLISHING_POWERS = 0.5, 0.55, (0.25, 0.65)
SHORTEST_HOP = 0.03  # of the box
DISCRETE_HOPS = 1.4  # about how many discrete variables a hop changes


class Start(NamedTuple):
    x: Array
    radius: Array
    spacing: Array


def is_anywhere(origin: Array) -> Array:
    return origin % 4 == 2


def start(hive: Hive, colony: Colony, region: Region, origin: Array) -> Start:
    incumbent, epoch = colony.best.x, epoch_of(colony)
    n, polishing = len(incumbent), origin <= FROM_INCUMBENT
    one_lane = dataclasses.replace(
        hive, seeds=hive.seeds[:, :: hive.sn], slot=hive.slot[:: hive.sn], sn=1
    )
    bits = random.draw(one_lane, colony.cycle, bees.FREE_STREAM, 2 * n + 2)
    u = random.unit(bits)
    source = hive.first[:: hive.sn] + random.below(bits[0], epoch.size)
    x = take(colony.sources.x, jnp.where(polishing, epochs.leader(hive, colony, epoch), source))
    hops = ~polishing & ((origin % 4 == 3) | (origin % 4 == 0))
    x = jnp.where(hops, _hop(hive, region, incumbent, u), x)
    x = jnp.where(origin == FROM_INCUMBENT, incumbent, x)
    unsampled = (epoch.kept > 0) & ~polishing & ~hops  # there are no random sources yet
    anywhere = is_anywhere(origin) | unsampled
    x = jnp.where(anywhere, moves.anywhere(u[:n], region.lower, region.upper), x)
    radius = jnp.where(polishing, RADII["polishing"], RADII["nearby"]) * region.zoom(x)
    low, high = POLISHING_POWERS
    power = jnp.where(origin == FROM_INCUMBENT, low + (high - low) * u[0], USUAL_POWER)
    # The finest spacings ignore the noise, in case that was measured at a sharp feature.
    noise = jnp.where(power > FINE_POWER, 0, local_of(colony).sqp.noise)
    spacing = jnp.fmax(jnp.finfo(x.dtype).eps ** power, noise)
    return Start(x, jnp.where(anywhere, RADII["anywhere"], radius), spacing)


def _hop(hive: Hive, region: Region, x: Array, u: Array) -> Array:
    """Basin hopping: from two variables to all of them move, by up to 3% to 100% of the box.

    About one discrete variable moves too, by 1 at least, for the search to adapt the others to.
    """
    n = len(x)
    size, share = SHORTEST_HOP ** u[-1], min(2 / n, 1) ** u[-2]
    share = jnp.where(hive.discrete, DISCRETE_HOPS / (1 + hive.discrete.sum(dtype=x.dtype)), share)
    move = (2 * u[:n] - 1) * (size * region.upper - size * region.lower)
    move = jnp.where(hive.discrete, jnp.sign(move) * jnp.maximum(abs(move), 1), move)
    moved = x + jnp.where(u[n : 2 * n] < share, move, 0)
    return moves.into_box(moved, region.lower, region.upper)
