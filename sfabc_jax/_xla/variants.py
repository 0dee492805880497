"""A program's two variants, for a CPU and for an accelerator. Both give the same result."""

import itertools
from collections.abc import Callable
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

T = TypeVar("T")


# The shape that a program takes. None leaves it to the platform that the program is lowered for.
Variant = Literal["cpu", "accelerator"] | None


def by_variant(variant: Variant, *, cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two ways to compute the same thing."""
    if variant is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if variant == "cpu" else accelerator()


def unless_idle(variant: Variant, needed: jax.Array, work: Callable[[], T], same: T) -> T:
    """For a little work that gives `same` where it is not `needed`.

    An accelerator always does it, since a branch and its copies would take as many launches.
    """
    taken = by_variant(variant, cpu=lambda: needed, accelerator=lambda: jnp.ones((), bool))
    return lax.cond(taken, work, lambda: same)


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
