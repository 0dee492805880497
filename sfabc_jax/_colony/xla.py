"""What it takes to make XLA fast on small arrays. Nothing here changes a result."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

F = TypeVar("F", bound=Callable[..., object])
T = TypeVar("T")

# The shape that a program takes. None leaves it to the platform that the program is lowered for.
Form = Literal["cpu", "accelerator"] | None

FEW = 48  # terms that are worth writing out one by one

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds"}


def by_form(form: Form, *, cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two ways to compute the same thing."""
    if form is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if form == "cpu" else accelerator()


def fenced(function: F, static: int | tuple[int, ...] = ()) -> F:
    """Makes a CPU compute the function's outputs once, in loops of their own.

    Left alone, XLA's CPU fusion copies a producer into each of its consumers, and one gather in a
    fused loop stops the whole loop from being vectorised. It does not fuse across a call that it
    may not inline, and does not drop such a call's unused outputs either. Other platforms get the
    plain function. All arguments but the `static` ones must be pytrees of arrays.
    """
    plain = jax.jit(function, static_argnums=static)

    @functools.partial(jax.jit, static_argnums=static)  # each shape is traced once for all problems
    @functools.wraps(function)
    def wrapper(*args: object) -> object:
        return lax.platform_dependent(
            cpu=lambda: set_xla_metadata(plain(*args), inlineable="false"),
            default=lambda: plain(*args),
        )

    return cast(F, wrapper)


def packed_scan(body: Callable[[T], T], carry: T, length: int) -> T:
    """Applies `body` this many times, carrying all the floats in one vector.

    A GPU then writes them in one launch and copies them in another, in place of several of each.
    """
    leaves, structure = jax.tree.flatten(carry)
    packed = [leaf.dtype.kind == "f" for leaf in leaves]
    _, unravel = ravel_pytree(list(itertools.compress(leaves, packed)))

    def pack(carry: T) -> tuple[jax.Array, list[jax.Array | None]]:
        leaves = jax.tree.leaves(carry)
        others = [None if taken else leaf for leaf, taken in zip(leaves, packed, strict=True)]
        return ravel_pytree(list(itertools.compress(leaves, packed)))[0], others

    def unpack(vector: jax.Array, others: list[jax.Array | None]) -> T:
        floats = iter(unravel(vector))
        return jax.tree.unflatten(structure, [next(floats) if a is None else a for a in others])

    ended, _ = lax.scan(lambda now, _: (pack(body(unpack(*now))), None), pack(carry), length=length)
    return unpack(*ended)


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
