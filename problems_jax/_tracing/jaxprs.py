"""What can be read off a jaxpr without running it."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import WrappedFun

Known = np.ndarray | None


def fingerprint(value: object) -> Hashable:
    """Equal for two jaxprs, or parameters of their equations, only if they compute the same."""
    if isinstance(value, ClosedJaxpr):
        return _equations(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, Jaxpr):
        return _equations(value)
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, WrappedFun):  # a custom derivative, which each trace wraps anew
        return value.debug_info.func_src_info
    if isinstance(value, jax.Array) and not is_plain(value):
        return id(value)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        return _digest(value)  # 0.0 == -0.0, and NaN differs from itself
    return value if _is_hashable(value) else id(value)


def is_plain(array: object) -> bool:
    """Whether NumPy can read it now."""
    if isinstance(array, jax.core.Tracer):
        return False
    if isinstance(array, jax.Array):
        return array.is_fully_addressable and not jax.dtypes.issubdtype(
            array.dtype, jax.dtypes.extended
        )
    return hasattr(array, "__array__") or np.isscalar(array)


def _equations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def bind(variables: Sequence[Var]) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (a.aval, _digest(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms
        )

    parts = [bind(jaxpr.constvars), bind(jaxpr.invars)]
    for eqn in jaxpr.eqns:
        # `out_trees` is another piece of a custom derivative.
        params = tuple((k, fingerprint(v)) for k, v in eqn.params.items() if k != "out_trees")
        parts.append((eqn.primitive, params, read(eqn.invars), bind(eqn.outvars)))
    return *parts, read(jaxpr.outvars)


def _digest(value: object) -> Hashable:
    if isinstance(value, type):  # such as np.float32, which has the method but no data
        return value
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def depends_on(jaxpr: Jaxpr, source: Var) -> bool:
    """Whether some output is computed from `source`."""
    reached = {source}
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in reached for atom in eqn.invars):
            reached.update(eqn.outvars)
    return any(isinstance(atom, Var) and atom in reached for atom in jaxpr.outvars)


def calls_python(jaxpr: Jaxpr) -> bool:
    """Whether running it calls back into Python, or has another effect."""
    return bool(jaxpr.effects) or any(
        "callback" in eqn.primitive.name or any(calls_python(inner) for inner, _ in _inner(eqn))
        for eqn in jaxpr.eqns
    )


def work(jaxpr: Jaxpr) -> float:
    """About how many additions it costs a CPU to run, as one of many lanes."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, [work(body) for body, _ in _inner(eqn)]
        if name in ("while", "scan", "custom_call", "ffi_call") or "callback" in name:
            return math.inf
        size = max((getattr(atom.aval, "size", 0) for atom in eqn.invars), default=0)
        total += sum(inner) if inner else size * _WEIGHTS.get(name, 1)
    return total


# Some move no numbers, and XLA calls the C library for others, one lane at a time.
_WEIGHTS = dict.fromkeys(
    ("slice", "dynamic_slice", "unstack", "split", "gather"), 0
) | dict.fromkeys(
    ("sin", "cos", "tan", "log", "log1p", "pow", "cbrt", "asin", "acos", "atan", "atan2"), 100
)


def stray_indices(jaxpr: Jaxpr, inputs: Mapping[Var, Known]) -> Iterator[tuple[int, int]]:
    """Each fixed index that lies outside its axis, and that axis's size. JAX would clamp it."""
    known = dict(inputs)
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        values = [np.asarray(a.val) if isinstance(a, Literal) else known.get(a) for a in eqn.invars]
        for index, size in _indices(eqn, values):
            if index is not None:
                yield from ((int(i), size) for i in index[(index < 0) | (index >= size)])
        if name in _INDEX_ARITHMETIC and all(_is_whole(value) for value in values):
            known[eqn.outvars[0]] = np.asarray(_INDEX_ARITHMETIC[name](eqn.params, *values))
        for inner, consts in _inner(eqn):
            passed = dict(zip(inner.invars, values, strict=False)) if name == "jit" else {}
            yield from stray_indices(inner, constants(inner, consts) | passed)


def constants(jaxpr: Jaxpr, consts: Sequence[object]) -> dict[Var, Known]:
    pairs = zip(jaxpr.constvars, consts, strict=False)
    return {variable: np.asarray(const) for variable, const in pairs if is_plain(const)}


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


def _inner(eqn: JaxprEqn) -> Iterator[tuple[Jaxpr, Sequence[object]]]:
    for param in eqn.params.values():
        for item in param if isinstance(param, tuple) else (param,):
            if isinstance(item, ClosedJaxpr):
                yield item.jaxpr, item.consts
            elif isinstance(item, Jaxpr):
                yield item, ()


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
