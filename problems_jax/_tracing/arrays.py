"""Arrays whose values may be known now, or only once a surrounding transformation runs."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


Floats = Any  # a NumPy array of known values, or a JAX one. A union would need a cast at every use.


def is_traced(tree: PyTree) -> bool:
    """Whether some value is unknown until a surrounding `jit` or `vmap` runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(tree: PyTree) -> ModuleType:
    """NumPy for known values, which keeps float64 and compiles nothing; `jnp` for traced ones."""
    return jnp if is_traced(tree) else np
