"""Maps a function of a batch of runs over a user's `vmap`, over chunks and over devices.

Every leaf of such a function's input leads with an axis of runs, or of 1 if the runs share it.
Every leaf of its output leads with the axis of runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Batched = Callable[[Any], Any]


def count_runs(inputs: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(inputs))


def merging_vmaps(function: Batched) -> Batched:
    """Folds each enclosing `vmap` into the axis of runs.

    A plain `vmap` would lose the flat layout, and would run both sides of every branch.
    """

    def call(inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        mapped = custom_vmap(lambda leaves: function(jax.tree.unflatten(structure, leaves)))

        @mapped.def_vmap
        def merge(size: int, batched: Any, leaves: list[jax.Array]) -> tuple[Any, Any]:
            outer = [a if has else a[None] for a, has in zip(leaves, batched[0], strict=True)]
            runs = max(a.shape[1] for a in outer)

            def fold(a: jax.Array) -> jax.Array:
                lead = (1, 1) if a.shape[:2] == (1, 1) else (size, runs)
                return lax.collapse(jnp.broadcast_to(a, lead + a.shape[2:]), 0, 2)

            outputs = call(jax.tree.unflatten(structure, [fold(a) for a in outer]))
            outputs = jax.tree.map(lambda a: a.reshape(size, runs, *a.shape[1:]), outputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return mapped(leaves)

    return call


def in_chunks(function: Batched, inputs: Any, most: int) -> Any:
    """Runs equal chunks of at most `most` runs, one after another, through one compiled body."""
    runs = count_runs(inputs)
    if runs <= most:
        return function(inputs)
    chunks = math.ceil(runs / most)
    own, rebuild = _own_leaves(inputs, chunks)
    own = [a.reshape(chunks, len(a) // chunks, *a.shape[1:]) for a in own]
    outputs = lax.map(lambda own: function(rebuild(own)), own)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:runs], outputs)


def over_devices(function: Batched, inputs: Any, devices: Sequence[Any]) -> Any:
    """Gives each device an equal share of the runs. They do not communicate until the end."""
    runs = count_runs(inputs)
    if not devices:
        return function(inputs)
    mesh, by_run = Mesh(devices, "runs"), PartitionSpec("runs" if runs > 1 else None)
    own, rebuild = _own_leaves(inputs, len(devices))
    outputs = jax.shard_map(
        lambda own: function(rebuild(own)),
        mesh=mesh,
        in_specs=by_run,
        out_specs=by_run,
        check_vma=False,
    )(own)
    outputs = jax.tree.map(lambda a: a[:runs], outputs)
    if len({device.process_index for device in devices}) > 1:  # so that every host can read them
        return lax.with_sharding_constraint(outputs, NamedSharding(mesh, PartitionSpec()))
    return outputs


def _own_leaves(inputs: Any, parts: int) -> tuple[list[jax.Array], Callable[..., Any]]:
    """The leaves that differ by run, padded to split evenly, and a way to put a part back."""
    leaves, structure = jax.tree.flatten(inputs)
    padding = -count_runs(inputs) % parts

    def rebuild(own: list[jax.Array]) -> Any:
        part = iter(own)
        return jax.tree.unflatten(structure, [a if len(a) == 1 else next(part) for a in leaves])

    padded = [jnp.concatenate([a, jnp.repeat(a[-1:], padding, 0)]) for a in leaves if len(a) > 1]
    return padded, rebuild
