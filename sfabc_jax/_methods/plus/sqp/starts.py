"""Where local searches start."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony import bees, moves, random
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus.colony import epochs
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._xla.arrays import take

# The first trust radius. A short one keeps a search in the basin where it starts.
RADII = {"anywhere": 0.5, "polishing": 0.1, "nearby": 0.02}

# A window's first search starts at the colony's leader and its second at the record. Of each four
# after them, one starts anywhere, two hop from the record, and one starts at a random source.
FROM_LEADER, FROM_RECORD = 0, 1


class Start(NamedTuple):
    x: Array
    radius: Array
    spacing: Array


def is_anywhere(turn: Array) -> Array:
    return turn % 4 == 2


def start(
    hive: Hive, colony: Colony, region: Region, record: Array, turn: Array, first: Array
) -> Start:
    n, polishing = len(record), turn <= FROM_RECORD
    one_lane = dataclasses.replace(
        hive, seeds=hive.seeds[:, :: hive.sn], slot=hive.slot[:: hive.sn], sn=1
    )
    bits = random.draw(one_lane, colony.cycle, bees.FREE_STREAM, 2 * n + 2)
    u = random.unit(bits)
    source = hive.first[:: hive.sn] + random.below(bits[0], epochs.of(colony).size)
    x = take(colony.sources.x, jnp.where(polishing, epochs.leader(hive, colony), source))
    hops = ~polishing & ((turn % 4 == 3) | (turn % 4 == 0))
    x = jnp.where(turn == FROM_RECORD, record, jnp.where(hops, _hop(hive, region, record, u), x))
    x = jnp.where(is_anywhere(turn), moves.anywhere(u[:n], region.lower, region.upper), x)
    radius = jnp.where(polishing, RADII["polishing"], RADII["nearby"]) * region.zoom(x)
    radius = jnp.where(is_anywhere(turn) | first, RADII["anywhere"], radius)
    # The best spacing depends on the function's rounding errors, so the record is tried with many.
    power = jnp.where(turn == FROM_RECORD, 0.25 + 0.4 * u[0], 0.5)
    return Start(x, radius, jnp.finfo(x.dtype).eps ** power)


def _hop(hive: Hive, region: Region, x: Array, u: Array) -> Array:
    """Basin hopping: from two variables to all of them move, by up to 3% to 100% of the box.

    About one discrete variable moves too, by 1 at least, for the search to adapt the others to.
    """
    n = len(x)
    size, share = 0.03 ** u[-1], min(2 / n, 1) ** u[-2]
    share = jnp.where(hive.discrete, 1.4 / (1 + hive.discrete.sum(dtype=x.dtype)), share)
    move = (2 * u[:n] - 1) * (size * region.upper - size * region.lower)
    move = jnp.where(hive.discrete, jnp.sign(move) * jnp.maximum(abs(move), 1), move)
    moved = x + jnp.where(u[n : 2 * n] < share, move, 0)
    return moves.into_box(moved, region.lower, region.upper)
