"""The PRNG keys that noisy functions get."""

import jax
import numpy as np

# One kind whatever JAX's default is, so that one trace serves all keys, alike with or without vmap.
_KIND = "threefry2x32"


def fixed_key() -> jax.Array:
    """For checks and digests, which need a noisy function to give the same values each time."""
    return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl=_KIND)


def example_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(fixed_key)


def as_key(key: jax.Array) -> jax.Array:
    """One key of any kind, typed or raw, as the kind that noisy functions are traced with."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key) if dtype == np.uint32 and key.ndim else key
    if dtype is None or not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a PRNG key, such as jax.random.key(0), got {key!r}")
    if key.ndim:
        raise ValueError(f"key must be one key, got shape {key.shape}: use jax.vmap for several")
    if jax.random.key_impl(key) == _KIND:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=_KIND)
