"""Reads what a user's function returns, and refuses what NumPy would quietly misread."""

import reprlib
from collections.abc import Mapping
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
    hint = ". Give a dict's values as a list" * isinstance(value, Mapping)
    raise TypeError(
        f"{what} must give real numbers, or NaN where it fails, but gave "
        f"{reprlib.repr(value)}{hint}"
    )


def as_scalar(value: object, what: str) -> float:
    if isinstance(value, float):
        return value
    array = as_numbers(value, what)
    if array.size != 1:
        raise ShapeError(
            f"{what} must return a scalar, but returned {array.size} values. "
            "Reduce them to one, with sum say. If they hold its constraints, give minimize "
            "returns_constraints=True."
        )
    return array.item()


def as_columns(value: object, what: str, count: int, *, amounts: bool) -> np.ndarray:
    """A vectorised function's values at `count` points, with a row for each point."""
    values = as_numbers(value, what, amounts=amounts)
    if values.size == 1 and np.isnan(values).all():
        return np.full((count, 1), np.nan)
    if values.size in (0, count) or (count == 1 and values.ndim == 1):
        return values.reshape(count, values.size // count)
    if values.ndim != 2 or values.shape[1] != count:
        raise (ValueError if amounts else ShapeError)(
            f"{what} is vectorized: for {count} points it must return shape "
            f"({count},){f' or (m, {count})' * amounts}, but returned {values.shape}"
        )
    return values.T


def as_three_parts(value: Any, what: str) -> tuple[Any, Any, Any]:
    """f, ineq and eq, from a function that returns its constraints. A lone NaN stands for all."""
    if isinstance(value, tuple | list) and len(value) in (2, 3):
        f, ineq, eq = (*value, None)[:3]
        return f, () if ineq is None else ineq, () if eq is None else eq
    if getattr(value, "shape", ()) == () and value != value:
        return value, value, value
    raise TypeError(
        f"with returns_constraints=True, {what} must return (f, ineq) or (f, ineq, eq), or NaN "
        f"where it fails, but returned {reprlib.repr(value)}"
    )
