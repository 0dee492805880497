"""Maps a function of a batch of runs over a user's `vmap`, over chunks and over devices.

Every leaf of such a function's input leads with an axis of runs, or of 1 if the runs share it.
Every leaf of its output leads with the axis of runs.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from problems_jax._internals import PyTree

Batched = Callable[[PyTree], PyTree]


def count_runs(inputs: PyTree) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(inputs))


def merging_vmaps(function: Batched) -> Batched:
    """Folds each enclosing `vmap` into the axis of runs.

    A plain `vmap` would lose the flat layout, and would run both sides of every branch.
    """

    def call(inputs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(inputs)

        @custom_vmap
        def mapped(leaves: list[jax.Array]) -> PyTree:
            return _on_each_shard(lambda own: function(jax.tree.unflatten(structure, own)), leaves)

        @mapped.def_vmap
        def rule(_: int, batched: list[list[bool]], leaves: list[jax.Array]) -> PyTree:
            outer = [a if has else a[None] for a, has in zip(leaves, batched[0], strict=True)]
            outputs = _on_each_shard(merged, outer)
            return outputs, jax.tree.map(lambda _: True, outputs)

        def merged(outer: list[jax.Array]) -> PyTree:
            size, runs = count_runs(outer), max(a.shape[1] for a in outer)

            def fold(a: jax.Array) -> jax.Array:
                lead = (1, 1) if a.shape[:2] == (1, 1) else (size, runs)
                return lax.collapse(jnp.broadcast_to(a, lead + a.shape[2:]), 0, 2)

            outputs = call(jax.tree.unflatten(structure, [fold(a) for a in outer]))
            return jax.tree.map(lambda a: a.reshape(size, runs, *a.shape[1:]), outputs)

        return mapped(leaves)

    return call


def _on_each_shard(function: Batched, leaves: list[jax.Array]) -> PyTree:
    """With explicit sharding, each device works on its own part of the leading axis."""
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(leaves)
    split = PartitionSpec(next((s.spec[0] for s in shardings if s.spec and s.spec[0]), None))
    specs = [split if len(leaf) > 1 else PartitionSpec() for leaf in leaves]
    with jax.sharding.use_abstract_mesh(mesh):
        leaves = jax.sharding.reshard(leaves, specs)
        if not split[0]:  # `shard_map` refuses a mesh whose axes a `vmap` has taken
            return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(leaves)
        return jax.shard_map(function, in_specs=(specs,), out_specs=split, check_vma=False)(leaves)


def in_chunks(function: Batched, inputs: PyTree, most: int) -> PyTree:
    """Runs equal chunks of at most `most` runs, one after another, through one compiled body."""
    runs = count_runs(inputs)
    if runs <= most:
        return function(inputs)
    chunks = math.ceil(runs / most)
    own, rebuild = _own_leaves(inputs, chunks)
    own = [a.reshape(chunks, len(a) // chunks, *a.shape[1:]) for a in own]
    outputs = lax.map(lambda own: function(rebuild(own)), own)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:runs], outputs)


def over_devices(function: Batched, inputs: PyTree, devices: Sequence[jax.Device]) -> PyTree:
    """Gives each device an equal share of the runs. They do not communicate until the end."""
    runs = count_runs(inputs)
    if not devices or not jax.sharding.get_abstract_mesh().empty:  # the caller's mesh decides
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


def _own_leaves(inputs: PyTree, parts: int) -> tuple[list[jax.Array], Callable[..., PyTree]]:
    """The leaves that differ by run, padded to split evenly, and a way to put a part back."""
    leaves, structure = jax.tree.flatten(inputs)
    padding = -count_runs(inputs) % parts

    def rebuild(own: list[jax.Array]) -> PyTree:
        part = iter(own)
        return jax.tree.unflatten(structure, [a if len(a) == 1 else next(part) for a in leaves])

    padded = [jnp.concatenate([a, jnp.repeat(a[-1:], padding, 0)]) for a in leaves if len(a) > 1]
    return padded, rebuild
