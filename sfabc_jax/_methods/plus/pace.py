"""How SFABCPlus paces itself, so that it converges by the end of a budget of any size."""

import math

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus.parameters import Parameters

FEWEST = 12  # sources
# Random points come before the first step. They take this share of the budget,
FIRST_SHARE = 0.05
AMPLE_SHARE = 1 / 3  # or this share of what a smooth problem would leave of it,
SMOOTH_COST = 30  # which needs up to this many times n + 1 evaluations
LONGEST_HORIZON = 400  # cycles
NARROWING = 100  # evaluations for each variable, over which the Gaussian is made to converge
SPARE = 0.1  # the share of a run that is left when δ must be final
CLOSING_SHARE = 0.08  # of the budget,
CLOSING_CYCLES = 40  # or what this many cycles with a search cost, if that is less


def first_sample(budget: Array, variables: int) -> Array:
    ample = budget - SMOOTH_COST * (variables + 1)
    return jnp.ceil(jnp.maximum(FIRST_SHARE * budget, AMPLE_SHARE * ample))


def horizon(colony: Colony) -> Array:
    """The cycles in which a colony is given to converge."""
    return jnp.minimum(2 * jnp.sqrt(colony.budget), LONGEST_HORIZON)


def size(method: Parameters, hive: Hive, colony: Colony) -> Array:
    """The sources that should fly: as many as the evaluations left can carry to the horizon."""
    affordable = jnp.ceil(remaining(hive, colony) / horizon(colony))
    return in_batches(method, jnp.maximum(affordable, FEWEST)).astype(jnp.uint32)


def in_batches(method: Parameters, points: Array) -> Array:
    """Rounded up to fill the caller's batches, and at most `sn`."""
    return jnp.minimum(jnp.ceil(points / method._batch_size) * method._batch_size, method.sn)


def breadth(hive: Hive, colony: Colony) -> Array:
    """The share of its full width that the Gaussian may keep, so that it converges in time."""
    return jnp.minimum(remaining(hive, colony) / (NARROWING * len(colony.sources.x)), 1) ** 3


def cycles(sn: int, evaluations: Array) -> Array:
    """Enough for a colony that follows `size` to spend these evaluations."""
    fewest = min(sn, FEWEST)
    shrinking = math.ceil(LONGEST_HORIZON * math.log(sn / fewest))
    return jnp.minimum(evaluations // fewest, evaluations // sn + shrinking) + 1


def cycles_to_deadline(hive: Hive, colony: Colony, size: Array) -> Array:
    """The cycles, at this size, until δ must be final. A run past its plan has no deadline."""
    by_evaluations = (remaining(hive, colony) - SPARE * colony.budget) / size
    by_cycles = jnp.where(
        colony.cycle <= colony.mcn, (1 - SPARE) * colony.mcn - colony.cycle, jnp.inf
    )
    return jnp.maximum(jnp.minimum(by_evaluations, by_cycles), 1)


def is_closing(hive: Hive, colony: Colony) -> Array:
    """Whether only enough is left to polish what has been found."""
    needed = CLOSING_CYCLES * (FEWEST + len(colony.sources.x) + 2)
    return remaining(hive, colony) < jnp.minimum(CLOSING_SHARE * colony.budget, needed)


def remaining(hive: Hive, colony: Colony) -> Array:
    """The evaluations left, or +inf for a run that is planned in cycles or is past its plan."""
    left = colony.budget - colony.evaluations
    in_evaluations = colony.budget < hive.sn * colony.mcn.astype(float)
    return jnp.where(in_evaluations & (left > 0), left, jnp.inf)
