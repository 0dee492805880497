"""A pytree as one float64 vector. A compiled call pays for each leaf, and a colony has dozens."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from problems_jax._internals import PyTree


@dataclass(frozen=True)
class Slot:
    """Where a leaf lies in the vector. float64 holds every 32-bit integer exactly."""

    span: slice
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, data: np.ndarray) -> np.ndarray:
        return data[self.span].reshape(self.shape).astype(self.dtype)


@jax.tree_util.register_static
class Layout:
    """A pytree's shape. `layout_of` makes one for each shape, so `is` compares them."""

    def __init__(self, structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]):
        self.structure, self.leaves, self.size = structure, [], 0
        for shape, dtype in leaves:
            start, self.size = self.size, self.size + math.prod(shape)
            self.leaves.append(Slot(slice(start, self.size), shape, dtype))
        self.slots = structure.unflatten(self.leaves)  # the pytree, with a `Slot` for each leaf

    def __reduce__(self) -> tuple[object, ...]:
        return layout_of, (self.slots,)

    def __repr__(self) -> str:
        return f"Layout({self.structure}, {self.leaves})"


_layout = functools.lru_cache(maxsize=1024)(Layout)


def layout_of(tree: PyTree) -> Layout:
    leaves, structure = jax.tree.flatten(tree)
    return _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


class Packed(NamedTuple):
    data: np.ndarray
    layout: Layout

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        tree = jax.tree.map(np.asarray, tree)
        pieces = [leaf.ravel() for leaf in jax.tree.leaves(tree)]
        return cls(np.concatenate(pieces, dtype=np.float64), layout_of(tree))

    def unpack(self) -> PyTree:
        return self.layout.structure.unflatten([s.read(self.data) for s in self.layout.leaves])


def repack(tree: PyTree, before: PyTree, source: Packed) -> jax.Array:
    """Traced. A leaf that is still one of `before`, unpacked from `source`, is copied from it.

    Long slices compile and run much faster than the many small leaves that they hold.
    """
    known = zip(jax.tree.leaves(before), source.layout.leaves, strict=True)
    spans = {id(leaf): slot.span for leaf, slot in known}
    pieces: list[slice | jax.Array] = []
    for leaf in filter(np.size, jax.tree.leaves(tree)):
        span = spans.get(id(leaf))
        if span and pieces and isinstance(pieces[-1], slice) and pieces[-1].stop == span.start:
            pieces[-1] = slice(pieces[-1].start, span.stop)
        else:
            pieces.append(span or leaf.ravel())
    arrays = [source.data[piece] if isinstance(piece, slice) else piece for piece in pieces]
    return jnp.concatenate(arrays, dtype=jnp.float64)
