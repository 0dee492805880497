"""Array operations in the shapes that XLA runs fastest on small arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

FEW = 48  # terms that are worth writing out one by one

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds"}


def take(array: jax.Array, lanes: jax.Array) -> jax.Array:
    """`array[..., lanes]` for unsigned lanes that are known to be in range.

    Gathering single elements keeps the lanes innermost; gathering columns costs a transpose.
    """
    if array.ndim > 1:
        if not len(array):
            return jnp.zeros((0, len(lanes)), array.dtype)
        rows = lax.broadcasted_iota(jnp.uint32, (len(array), len(lanes)), 0)
        lanes = rows * jnp.uint32(array.shape[1]) + lanes[None]
    single = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(array.ravel(), lanes[..., None], single, (1,), **IN_BOUNDS)


def scatter(
    combine: Callable[..., jax.Array], array: jax.Array, lanes: jax.Array, updates: jax.Array
) -> jax.Array:
    """`lax.scatter_min` or its like, for unsigned lanes that are known to be in range."""
    single = lax.ScatterDimensionNumbers((), (0,), (0,))
    return combine(array, lanes[:, None], updates, single, **IN_BOUNDS)


def add_up(rows: jax.Array, term: Callable[[jax.Array], jax.Array] = lambda row: row) -> jax.Array:
    """The sum of `term(row)`. A few additions fuse and vectorise; a reduction does neither."""
    if not 0 < len(rows) <= FEW:
        return term(rows).sum(0)
    return functools.reduce(lax.add, map(term, rows))


def running_sum(table: jax.Array) -> jax.Array:
    """Along each row. For CUDA, jax 0.12 turns `cumsum` into a loop with a 64-bit counter."""
    return lax.platform_dependent(
        cpu=lambda: jnp.cumsum(table, 1),
        default=lambda: lax.associative_scan(jnp.add, table, axis=1),
    )


def rows_of(pieces: list[jax.Array]) -> list[jax.Array]:
    """Takes short vectors apart, which lets XLA cancel the `jnp.stack` that made them."""
    return [row for p in pieces for row in (p if p.ndim and len(p) <= FEW else [p])]
