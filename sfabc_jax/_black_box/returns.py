"""Reads what a user's function returns, and refuses what NumPy would quietly misread."""

import reprlib
from typing import Any

import numpy as np


class ShapeError(ValueError):
    """The objective gave another number of values than there were points."""


def as_numbers(value: Any, what: str, *, amounts: bool = False) -> np.ndarray:
    """A float64 copy. `amounts` refuses booleans, which say nothing of how far off a point is."""
    try:
        array = np.array(value)
    except ValueError:  # scalars and vectors in one list
        return np.concatenate([as_numbers(v, what, amounts=amounts).ravel() for v in value])
    kind = array.dtype.kind
    if kind == "b" and amounts:
        raise TypeError(f"{what} gave a comparison. Give the amount instead, such as `a - b`.")
    if kind in "fiub" or (kind == "O" and all(hasattr(v, "__float__") for v in array.flat)):
        if isinstance(value, np.ma.MaskedArray):
            return np.where(value.mask, np.nan, array.astype(np.float64))
        return array.astype(np.float64, copy=False)
    raise TypeError(
        f"{what} must give real numbers, or NaN where it fails, but gave {reprlib.repr(value)}"
    )


def as_scalar(value: object, what: str) -> float:
    if isinstance(value, float):
        return value
    array = as_numbers(value, what)
    if array.size != 1:
        raise ShapeError(
            f"{what} must return a scalar, but returned {array.size} values. "
            "Reduce them to one, with sum say."
        )
    return array.item()
