"""Recovers the constants that a surrounding `jit` has turned into tracers.

Under `jit` even `jnp.full(2, jnp.inf)` is a tracer, but a problem must know at once which bounds
are infinite and which variables are integers. Such a tracer remembers the operation that made it,
so the operations are done again here. Those attributes are private to JAX: where they are missing,
the value simply stays unknown.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from problems_jax._tracing.arrays import PyTree, is_traced

# Bounds and masks take a few operations to make. A long computation is left to the caller's `jit`.
_MOST_OPERATIONS = 200
_NEVER_REPEATED = ("scan", "while", "pure_callback", "custom_")
# These only move numbers about, so a NaN that stands for an unknown one spoils no other.
_MOVES = {
    "broadcast_in_dim", "concatenate", "convert_element_type", "dynamic_update_slice", "neg",
    "reshape", "scatter", "slice", "squeeze", "stack",
}  # fmt: skip


def folded(tree: PyTree) -> PyTree:
    """With a NumPy array in place of each tracer that depends on no input of the `jit`."""
    return _map_tracers(lambda a: np.asarray(_value(a)) if _is_constant(a) else a, tree)


def known_entries(tree: PyTree) -> PyTree:
    """With a NumPy array in place of every tracer, which holds NaN where an entry is unknown."""
    return _map_tracers(lambda a: np.asarray(_with_nans(a), float), tree)


def _map_tracers(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    if not is_traced(tree):
        return tree
    with (
        jax.core.eval_context(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        return jax.tree.map(lambda leaf: function(leaf) if is_traced(leaf) else leaf, tree)


def _origin(array: Any) -> tuple[Any, Any]:
    """The array that a tracer merely wraps, if any, and the equation that made it, if any."""
    while is_traced(array) and (inner := getattr(array, "get_const", lambda: None)()) is not None:
        array = inner
    eqn = getattr(array, "parent", None) if is_traced(array) else None
    return array, eqn if hasattr(eqn, "in_tracers") else None


def _is_constant(array: Any) -> bool:
    waiting = [array]
    for _ in range(_MOST_OPERATIONS):
        array, eqn = _origin(waiting.pop())
        if is_traced(array):
            if eqn is None or eqn.effects or eqn.primitive.name.startswith(_NEVER_REPEATED):
                return False
            waiting += [tracer for tracer in eqn.in_tracers if is_traced(_origin(tracer)[0])]
        if not waiting:
            return True
    return False


def _value(array: Any) -> Any:
    array, eqn = _origin(array)
    if eqn is None:
        return array
    output = eqn.primitive.bind(*map(_value, eqn.in_tracers), **eqn.params)
    return output[eqn.outvars.index(array.val)] if eqn.primitive.multiple_results else output


def _with_nans(array: Any, depth: int = 0) -> Any:
    if _is_constant(array):
        return _value(array)
    array, eqn = _origin(array)
    is_move = eqn is not None and eqn.primitive.name in _MOVES and depth < _MOST_OPERATIONS
    if (
        is_move
        and _is_float(array)
        and all(_is_float(a) or _is_constant(a) for a in eqn.in_tracers)
    ):
        return eqn.primitive.bind(*(_with_nans(a, depth + 1) for a in eqn.in_tracers), **eqn.params)
    return np.full(array.shape, np.nan, array.dtype if _is_float(array) else float)


def _is_float(array: Any) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, np.floating))
