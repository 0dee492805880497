"""What the organisers' code means by rounding and indexing, and exact matrix products."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def nearest(x: Array) -> Array:
    """Rounds halves away from zero, so that f, g and h are the organisers' between integers too."""
    return jnp.trunc(x + jnp.copysign(0.5, x))


def look_up(values: Sequence[float], position: Array) -> Array:
    """The value at the nearest position, counted from 1."""
    table = jnp.array(values, position.dtype)
    return jnp.take(table, nearest(position).astype(int) - 1, mode="clip")


def pick(x: Array, *numbers: int) -> Array:
    """The variables with these numbers, counted from 1."""
    return x[np.array(numbers) - 1]


def integers(size: int, *numbers: int) -> list[bool]:
    """The `integrality` that marks the variables with these numbers, counted from 1."""
    return [number in numbers for number in range(1, size + 1)]


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")
