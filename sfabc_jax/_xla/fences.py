"""Keeps XLA from fusing a small function into its neighbours. It changes no result."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

F = TypeVar("F", bound=Callable[..., object])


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
