"""Finds a fixed index that lies outside its axis, which JAX would clamp without a word."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from problems_jax._tracing.jaxprs import inner_jaxprs, is_plain

Known = np.ndarray | None


class BadRead(NamedTuple):
    position: int  # as the user wrote it
    size: int  # of the axis


class _Facts(NamedTuple):
    """What is known of an array without running the function."""

    value: Known = None
    varies: bool = False  # with the function's first input
    is_mask: bool = False  # whether it was made of booleans
    bad_read: BadRead | None = None  # that it was computed from


def read_out_of_range(jaxpr: Jaxpr, consts: Sequence[object]) -> BadRead | None:
    """One that reaches an output. A read that a fixed mask covers, as in a stencil, is meant."""
    inputs = [_Facts(varies=position == 0) for position in range(len(jaxpr.invars))]
    return _first_bad_read(_outputs(jaxpr, consts, inputs))


def _outputs(jaxpr: Jaxpr, consts: Sequence[object], inputs: list[_Facts]) -> list[_Facts]:
    # From the end, since a `cond` or a loop has operands of its own in front.
    facts = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))
    for variable, const in zip(jaxpr.constvars, consts, strict=False):
        facts[variable] = _Facts(np.asarray(const) if is_plain(const) else None)

    def read(atom: Var | Literal) -> _Facts:
        return (
            _Facts(np.asarray(atom.val)) if isinstance(atom, Literal) else facts.get(atom, _Facts())
        )

    for eqn in jaxpr.eqns:
        facts.update(zip(eqn.outvars, _results(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(eqn: JaxprEqn, operands: list[_Facts]) -> list[_Facts]:
    name, values = eqn.primitive.name, [operand.value for operand in operands]
    if name == "jit":
        return _outputs(*next(inner_jaxprs(eqn)), operands)
    bad_read = _own_bad_read(eqn, values) or _first_bad_read(operands)
    for inner, consts in inner_jaxprs(eqn):
        inputs = [operand._replace(value=None) for operand in operands]  # a loop changes them
        bad_read = bad_read or _first_bad_read(_outputs(inner, consts, inputs))
    if (name == "select_n" and not operands[0].varies) or (
        name == "mul" and any(map(_can_mask, operands))
    ):
        bad_read = None
    value = None
    if name in _INDEX_ARITHMETIC and all(map(_is_whole, values)):
        value = np.asarray(_INDEX_ARITHMETIC[name](eqn.params, *values))
    is_mask = name in _RESHAPES and (_can_mask(operands[0]) or eqn.invars[0].aval.dtype == bool)  # type: ignore[attr-defined]
    varies = any(operand.varies for operand in operands)
    return [_Facts(value, varies, is_mask, bad_read)] * len(eqn.outvars)


_RESHAPES = ("convert_element_type", "broadcast_in_dim", "reshape", "device_put")


def _can_mask(factor: _Facts) -> bool:
    has_zeros = factor.value is not None and not factor.value.all()
    return not factor.varies and (factor.is_mask or has_zeros)


def _first_bad_read(arrays: list[_Facts]) -> BadRead | None:
    return next((array.bad_read for array in arrays if array.bad_read), None)


def _own_bad_read(eqn: JaxprEqn, values: list[Known]) -> BadRead | None:
    for index, size in _indices(eqn, values):
        if index is not None:
            for position in index[(index < 0) | (index >= size)].tolist():
                return BadRead(position - size * (position < 0), size)  # JAX has added the size
    return None


def _indices(eqn: JaxprEqn, values: list[Known]) -> list[tuple[Known, int]]:
    name = eqn.primitive.name
    if name == "dynamic_slice":
        sizes = zip(eqn.invars[0].aval.shape, eqn.params["slice_sizes"], strict=True)  # type: ignore[attr-defined]
        return [(i, size) for i, (size, taken) in zip(values[1:], sizes, strict=True) if taken]
    # Any other mode is one that the user has asked for.
    if name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        shape, index = eqn.invars[0].aval.shape, values[1]  # type: ignore[attr-defined]
        axes = eqn.params["dimension_numbers"].start_index_map
        return [] if index is None else [(index[..., i], shape[a]) for i, a in enumerate(axes)]
    return []


def _is_whole(value: Known) -> bool:
    return value is not None and value.dtype.kind in "biu"


def _along(array: np.ndarray, axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(array, others), shape)


# What `jax.numpy` does to an index on its way to a gather, and the sums that users add.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "lt": lambda _, a, b: a < b,
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda p, a: a.astype(p["new_dtype"]),
    "device_put": lambda _, a, *others: a,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "broadcast_in_dim": lambda p, a: _along(a, p["broadcast_dimensions"], p["shape"]),
    "iota": lambda p: _along(np.arange(p["shape"][p["dimension"]]), [p["dimension"]], p["shape"]),
}
