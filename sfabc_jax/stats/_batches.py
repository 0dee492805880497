"""Finds the settings and the runs among the axes of a user's own `vmap`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


def along_axes(
    keys: np.ndarray, parameters: Mapping[str, ArrayLike]
) -> tuple[list[int], dict[str, np.ndarray]]:
    """The axes of a batch that are settings, and each parameter's value for every run."""
    shape = keys.shape[:-1]
    long = [axis for axis, length in enumerate(shape) if length > 1]
    axes = [axis for axis in long if (keys == keys.take([0], axis)).all()]
    arrays = {name: np.asarray(values) for name, values in parameters.items()}
    vectors = [name for name, array in arrays.items() if array.ndim == 1 and array.size > 1]
    if not axes:
        lengths = [arrays[name].size for name in vectors]
        is_grid = lengths == [shape[axis] for axis in long[: len(lengths)]]
        is_grid &= len(long) > len(lengths) or len({*lengths}) > 1
        leading = len(vectors) if is_grid and vectors else 1
        axes = long[: max([leading, *(a.ndim for a in arrays.values())])] if arrays else []

    columns = {}
    for name, array in arrays.items():
        own = [axes[vectors.index(name)]] if name in vectors and len(vectors) == len(axes) else axes
        if array.size > 1 and array.shape == tuple(shape[axis] for axis in own):
            array = array.reshape([length if a in own else 1 for a, length in enumerate(shape)])
        fits = array.ndim == len(shape) and all(
            ours in (1, theirs) for ours, theirs in zip(array.shape, shape, strict=True)
        )
        if not fits and array.size != 1:
            raise ValueError(
                f"{name} has the shape {array.shape}, but the results have the shape {shape} with "
                f"settings along the axes {axes}: give it a shape that broadcasts against theirs"
            )
        if array.dtype == np.float32:
            array = array.astype(str).astype(float)  # 0.8 as it was typed, as a sweep has it
        columns[name] = np.broadcast_to(array if fits else array.reshape(()), shape).ravel()
    return axes, columns
