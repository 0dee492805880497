"""How ε and δ shrink: by a factor a flight, which is smaller while most sources are within them."""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus import pace
from sfabc_jax._methods.plus.parameters import Parameters
from sfabc_jax._methods.plus.runwise import sums

# Over a horizon, each shrinks by about e to this power: while most are within, and otherwise.
EPSILON_DECAY = 40.0, 2.0
DELTA_DECAY = 4.0, 2.0  # unless the colony never restarts: its caller waits for it to converge
# Times the sources' mean |h|. Where h spans many orders of magnitude, δ would else lag far behind.
WIDEST_DELTA = 30


def tightened(
    method: Parameters, hive: Hive, colony: Colony, within: Array, size: Array, flew: Array
) -> Colony:
    """After a flight that found this many of `size` sources `within` the tolerances."""
    most = 2 * within > size.astype(jnp.int32)
    epsilon, delta = (
        1 / (1 + jnp.where(most, *decay) / pace.horizon(colony))
        for decay in (EPSILON_DECAY, DELTA_DECAY if method.restarts else EPSILON_DECAY)
    )
    if len(colony.sources.h):
        to_go = jnp.fmax(method.tolerance / colony.delta, jnp.finfo(delta.dtype).eps)
        in_time = to_go ** (1 / pace.cycles_to_deadline(hive, colony, size))
        in_reach = WIDEST_DELTA * _mean_h(hive, colony, size) / colony.delta
        delta = jnp.fmin(jnp.minimum(delta, in_time), in_reach)
    return colony._replace(
        epsilon=colony.epsilon * jnp.where(flew, jnp.minimum(epsilon, delta), 1),
        delta=jnp.maximum(colony.delta * jnp.where(flew, delta, 1), method.tolerance),
    )


def _mean_h(hive: Hive, colony: Colony, size: Array) -> Array:
    """The sources' mean |h| in the equality where it is largest, or NaN if none is defined."""
    counts = (hive.slot < hive.spread(size)) & (colony.sources.excess < jnp.inf)
    h = jnp.where(counts, abs(colony.sources.h), 0)
    total, count = sums(hive, h, jnp.broadcast_to(counts, h.shape))
    return (total / count).max(0)
