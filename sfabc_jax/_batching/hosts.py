"""Hosts that share one call's runs must have been given the same call."""

import hashlib

import jax
import numpy as np

from problems_jax._internals import digest
from sfabc_jax._loop.job import Job


def check_same_jobs(jobs: list[Job]) -> None:
    """Every process must call this. Otherwise each would get some runs of the others' problems."""
    from jax.experimental import multihost_utils  # slow to import

    leaves, structure = jax.tree.flatten(jobs)
    # An array that lies on several hosts is one array. Functions that have no digest, such as
    # those with callbacks, are compared by their data alone.
    own = [_bits(leaf) for leaf in leaves if getattr(leaf, "is_fully_addressable", True)]
    content = repr((digest(structure, ["sfabc_jax"]), digest(own)))
    ours = np.frombuffer(hashlib.sha256(content.encode()).digest(), np.uint8)
    if (multihost_utils.process_allgather(ours) != ours).any():
        raise ValueError(
            "the processes were given different problems, keys or methods, and so cannot share "
            "their runs. Leave out `devices`, and each will solve its own."
        )


def _bits(leaf: jax.Array | np.ndarray | float) -> np.ndarray:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)  # type: ignore[arg-type]
