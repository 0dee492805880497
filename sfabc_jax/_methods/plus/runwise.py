"""Choices and reductions, run by run."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sfabc_jax._colony.hive import Hive, spread

Tree = TypeVar("Tree")


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` over pytrees, for one run or for each. Unchanged leaves cost nothing."""

    def pick(a: Array, b: Array) -> Array:
        if a is b:
            return a
        return jnp.where(spread(condition, b) if condition.ndim else condition, a, b)

    return jax.tree.map(pick, new, old)


def sums(hive: Hive, *lanes: Array) -> tuple[Array, ...]:
    """Each run's sum of each array. Together they take one kernel, and apart three each."""
    counted = [part.astype(jnp.int32) if part.dtype == bool else part for part in lanes]
    return _reduced(hive, counted, 0, lax.add)


def minima(hive: Hive, *lanes: Array) -> tuple[Array, ...]:
    return _reduced(hive, list(lanes), np.inf, lax.min)


def _reduced(
    hive: Hive, lanes: list[Array], neutral: float, combine: Callable[[Array, Array], Array]
) -> tuple[Array, ...]:
    tables = tuple(map(hive.by_run, lanes))
    starts = tuple(np.array(neutral, table.dtype) for table in tables)
    return lax.reduce(tables, starts, lambda a, b: tuple(map(combine, a, b)), (tables[0].ndim - 1,))
