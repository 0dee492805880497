"""How the colony and the local searches share the evaluations: whichever improves gets more.

The searches run on credit. They start with an allowance, and earn `rate` evaluations for each that
the colony spends. A batch pays for a phase whenever any run is in it, so credit is spent in windows
that open at the same cycles for all runs. The colony rests meanwhile, if it has cycles to spare.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus import pace
from sfabc_jax._methods.plus.state import Account

PERIOD = 200  # cycles from one window's opening to the next's
ALLOWANCE = 12  # times √budget: all of a budget of 150, and a fortieth of the paper's
ALLOWED_ITERATIONS = 300  # and no more than this many iterations take
FIRST_RATE = 1 / 3
WINNING_RATE = 4.0  # after a search has found a better basin
POLISHING_RATE = 1 / 800, 0.1  # the least rate: times the points of an iteration, and at most
# What multiplies the rate when
COLONY_IMPROVED = 0.9  # a flight of the colony improves the incumbent,
NO_GAIN = 0.997  # a search ends without improving it,
REPEATED = 0.7  # one from a random point finds it again, which suggests a single basin,
FAILED = 0.3  # or one never predicts a step, which suggests that differences are of no use.
EARLY = 8  # in a run that is planned in cycles, the colony may rest in this part of them


def opened(colony: Colony) -> Account:
    most = ALLOWED_ITERATIONS * (len(colony.sources.x) + 2)
    allowance = jnp.minimum(ALLOWANCE * jnp.sqrt(colony.budget), most)
    return Account(allowance, jnp.zeros_like(allowance) + FIRST_RATE)


def after_colony(account: Account, variables: int, spent: Array, improved: Array) -> Account:
    """However low the rate, a window has room to polish what the colony has found."""
    least = min((variables + 2) * POLISHING_RATE[0], POLISHING_RATE[1])
    credit = account.credit + jnp.maximum(account.rate, least) * spent
    return Account(credit, jnp.where(improved, COLONY_IMPROVED, 1) * account.rate)


def after_points(account: Account, spent: Array) -> Account:
    return account._replace(credit=jnp.maximum(account.credit - spent, 0))


def in_long_valley(account: Account, holds: Array) -> Account:
    """A search that goes on improving the incumbent is worth as much as the colony."""
    return account._replace(rate=jnp.maximum(account.rate, holds))


def after_search(account: Account, improved: Array, repeated: Array, failed: Array) -> Account:
    discount = jnp.where(failed, FAILED, jnp.where(repeated, REPEATED, 1))
    rate = jnp.where(improved, WINNING_RATE, NO_GAIN * discount * account.rate)
    return Account(discount * account.credit, rate)


def may_rest(hive: Hive, colony: Colony) -> Array:
    """Whether the colony can miss this cycle: early in any run, or if it has cycles to spare."""
    left = pace.remaining(hive, colony)
    needed = pace.cycles(hive.sn, jnp.where(left < jnp.inf, left, 0))
    spare = (left < jnp.inf) & (colony.mcn - colony.cycle > needed + 1)
    return spare | ((left == jnp.inf) & (colony.cycle <= colony.mcn // EARLY))
