"""How ε and δ shrink: by a factor a flight, which is smaller while most sources are within them."""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus import pace
from sfabc_jax._methods.plus.parameters import Parameters

# Over a horizon, each shrinks by about e to this power: while most are within, and otherwise.
EPSILON_DECAY = 40.0, 2.0
DELTA_DECAY = 4.0, 2.0  # unless the colony never restarts: its caller waits for it to converge


def tightened(
    method: Parameters, hive: Hive, colony: Colony, within: Array, size: Array, flew: Array
) -> Colony:
    """After a flight that found this many of `size` sources `within` the tolerances."""
    most = 2 * within > size.astype(jnp.int32)
    epsilon, delta = (
        1 / (1 + jnp.where(most, *decay) / pace.horizon(colony))
        for decay in (EPSILON_DECAY, DELTA_DECAY if method.restarts else EPSILON_DECAY)
    )
    if len(colony.sources.h):  # δ must not miss its deadline
        to_go = jnp.fmax(method.tolerance / colony.delta, jnp.finfo(delta.dtype).eps)
        delta = jnp.minimum(delta, to_go ** (1 / pace.cycles_to_deadline(hive, colony, size)))
    return colony._replace(
        epsilon=colony.epsilon * jnp.where(flew, jnp.minimum(epsilon, delta), 1),
        delta=jnp.maximum(colony.delta * jnp.where(flew, delta, 1), method.tolerance),
    )
