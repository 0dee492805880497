"""Reads the options that say what kind each variable is, and how near 0 each equality must be."""

import numbers
from collections.abc import Iterable, KeysView, Mapping, Set
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from problems_jax._problem.categories import Categories
from problems_jax._problem.trees import as_floats
from problems_jax._problem.variables import Variables
from problems_jax._tracing.arrays import PyTree, is_traced
from problems_jax._tracing.constants import folded

Choices = Mapping[Any, Iterable[Any]]  # by position or by key: numbers, or any other values


def read_kinds(
    variables: Variables, integrality: PyTree, log_scale: PyTree, choices: Choices | None
) -> Variables:
    """A variable with `choices` is no integer and has no log scale, whatever the masks say."""
    lists = _read_choices(variables, {} if choices is None else choices)
    integers = _read_mask(variables, integrality, "integrality")
    logarithmic = _read_mask(variables, log_scale, "log_scale")
    numeric = {i: kind for i, kind in lists.items() if all(map(_is_number, kind.values))}
    categories = {i: kind for i, kind in lists.items() if i not in numeric}
    return replace(
        variables,
        integers=tuple(index for index in integers if index not in lists),
        log_scale=tuple(index for index in logarithmic if index not in lists),
        choices=tuple((i, tuple(map(float, kind.values))) for i, kind in numeric.items()),  # type: ignore[arg-type]
        categories=tuple(categories.items()),
        originals=tuple(numeric.items()) if categories else (),
    )


def read_tolerances(given: PyTree) -> float | tuple[float, ...] | None:
    if given is None:
        return None
    if is_traced(given):
        raise TypeError("eq_tolerance is static and cannot be traced: divide the equality instead")
    parts = [
        as_floats(leaf, "eq_tolerance") for leaf in jax.tree.leaves(given, lambda n: n is None)
    ]
    values = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError(f"eq_tolerance must hold finite numbers above 0, got {given!r}")
    lone = jax.tree_util.all_leaves([given]) and parts[0].ndim == 0
    return float(values[0]) if lone else tuple(values.tolist())


def _read_mask(variables: Variables, given: PyTree, what: str) -> list[int]:
    if given is None:
        return []
    if is_traced(given):
        raise TypeError(f"{what} is static and cannot be traced: it must not depend on an input")
    if isinstance(given, bool | np.bool_):
        return list(range(variables.size * bool(given)))
    given = _completed(given, variables.structure.unflatten([False] * len(variables.shapes)))
    masks = [as_floats(part, what) for part in variables.parts(given, what)]
    for mask, shape in zip(masks, variables.shapes, strict=True):
        if mask.shape not in ((), shape):
            raise ValueError(f"{what} has shape {mask.shape}, but the bounds have {shape}")
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"{what} takes True or False for each variable, got {mask}")
    flat = np.concatenate([a.ravel() for a in map(np.broadcast_to, masks, variables.shapes)])
    return np.flatnonzero(flat).tolist()


def _completed(mask: PyTree, blank: PyTree) -> PyTree:
    """A dict may leave variables out, as `choices` does. A key that is none of them stays."""
    if type(mask) is not dict or type(blank) is not dict:
        return mask
    return blank | {key: _completed(part, blank.get(key)) for key, part in mask.items()}


def _read_choices(variables: Variables, choices: Choices) -> dict[int, Categories]:
    if not isinstance(choices, Mapping):
        raise TypeError("choices must map a variable to its values, such as {0: [1.5, 2, 4]}")
    names, lists = variables.names if choices else [], {}
    for key, listed in choices.items():
        indices = [
            index
            for index, name in enumerate(names)
            if key == index or name.startswith((f"x['{key}']", f"x.{key}[")) or name == f"x.{key}"
        ]
        if not indices:
            raise ValueError(f"choices names {key!r}, not a variable of {names[0]}…{names[-1]}")
        lists.update(dict.fromkeys(indices, _read_values(listed, f"choices[{key!r}]")))
    return dict(sorted(lists.items()))


def _read_values(listed: Iterable[object], what: str) -> Categories:
    """Numbers are put in rising order, each once. Other values stay as they were listed."""
    listed = folded(listed)
    # A set's order differs from one process to the next, and so would the search.
    in_order = np.iterable(listed) and not (
        isinstance(listed, str | bytes | Set) and not isinstance(listed, KeysView)
    )
    if is_traced(listed):
        raise TypeError(f"{what} is static and cannot be traced: give a list or a NumPy array")
    items = listed.tolist() if isinstance(listed, np.ndarray | jax.Array) else listed
    if not in_order or not (values := tuple(items)):
        raise ValueError(f"{what} must list numbers or other values, got {listed!r}")
    if not all(map(_is_number, values)):
        return Categories(values)
    floats = as_floats(values, what)
    if np.isnan(floats).any():
        raise ValueError(f"{what} must list numbers or other values, and no NaN, got {listed!r}")
    return Categories(tuple(values[i] for i in np.unique(floats, return_index=True)[1]))


def _is_number(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "biuf"
    return isinstance(value, numbers.Number)
