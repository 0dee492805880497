"""How a function arranged the numbers that it returned."""

import itertools
import math
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import PyTreeDef, SequenceKey

from problems_jax._tracing.arrays import Floats, PyTree


@dataclass(frozen=True)
class Layout:
    """A pytree's structure and the shapes of its leaves, which follow each other in a vector."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_named(self) -> bool:
        """Whether any leaf has a name, rather than only a position."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return any(not isinstance(key, SequenceKey) for path, _ in paths for key in path)

    def labels(self, stem: str) -> list[str]:
        """For each number: `g[0]`, `g['stress'][1]` and so on, if the stem is `g`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"{stem}{jax.tree_util.keystr(path)}{list(index) or ''}"
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def unflatten(self, flat: Floats) -> PyTree:
        """Puts the numbers along the last axis back in their places. Leading axes are kept."""
        return self.structure.unflatten(
            flat[..., span.start : span.stop].reshape(flat.shape[:-1] + shape)
            for span, shape in zip(self._spans(), self.shapes, strict=True)
        )

    def _spans(self) -> list[range]:
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return list(itertools.starmap(range, itertools.pairwise(ends)))
