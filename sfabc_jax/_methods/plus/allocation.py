"""How the colony and the local searches share the evaluations, by who has been setting records.

The searches run on credit. They start with an allowance, and earn `rate` evaluations for each that
the colony spends. A batch pays for a phase whenever any run is in it, so credit is spent in windows
that open at the same cycles for all runs. The colony rests meanwhile, if it has cycles to spare.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.plus import pace

PERIOD = 200  # cycles from one window's opening to the next's
RATES = 1 / 3, 4.0  # at first, and after a search has found a better basin
DISCOUNTS = {"colony's record": 0.9, "no record": 0.997, "repeat": 0.7, "failure": 0.3}


class Account(NamedTuple):
    credit: Array
    rate: Array


def opened(colony: Colony) -> Account:
    iterations = 300 * (len(colony.sources.x) + 2)
    allowance = jnp.minimum(12 * jnp.sqrt(colony.budget), iterations)
    return Account(allowance, jnp.zeros_like(allowance) + RATES[0])


def after_colony(account: Account, variables: int, spent: Array, set_record: Array) -> Account:
    """However low the rate, a window has room to polish what the colony has found."""
    least = min((variables + 2) / 800, 0.1)
    credit = account.credit + jnp.maximum(account.rate, least) * spent
    return Account(credit, jnp.where(set_record, DISCOUNTS["colony's record"], 1) * account.rate)


def after_points(account: Account, spent: Array) -> Account:
    return account._replace(credit=jnp.maximum(account.credit - spent, 0))


def in_long_valley(account: Account, holds: Array) -> Account:
    """A search that goes on improving the record is worth as much as the colony."""
    return account._replace(rate=jnp.maximum(account.rate, holds))


def after_search(account: Account, set_record: Array, repeated: Array, failed: Array) -> Account:
    """A search that found the record again speaks for one basin, and a failed one for no slopes."""
    discount = jnp.where(failed, DISCOUNTS["failure"], jnp.where(repeated, DISCOUNTS["repeat"], 1))
    rate = jnp.where(set_record, RATES[1], DISCOUNTS["no record"] * discount * account.rate)
    return Account(discount * account.credit, rate)


def may_rest(hive: Hive, colony: Colony) -> Array:
    """Whether the colony can miss this cycle: early in any run, or if it has cycles to spare."""
    left = pace.remaining(hive, colony)
    needed = pace.cycles(hive.sn, jnp.where(left < jnp.inf, left, 0))
    spare = (left < jnp.inf) & (colony.mcn - colony.cycle > needed + 1)
    return spare | ((left == jnp.inf) & (colony.cycle <= colony.mcn // 8))
