"""Derivatives that do not exist, as NaN that reaches only those who ask for them.

Multiplying a tangent by NaN would not do: in reverse mode every output has a cotangent, if only 0,
so one bad run would spoil the gradient of a loss that reads another. Here 0 stays 0, and all else
becomes NaN, in both modes.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from problems_jax._internals import PyTree


def tripwire(inputs: PyTree, armed: Array | bool = True) -> Array:
    """A scalar 0, whose derivative is NaN with respect to each armed entry of the inputs."""
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if _is_real(leaf)]
    wires = (jnp.where(armed, _zeros_without_derivative(leaf), 0) for leaf in leaves)
    return sum((wire.sum(dtype=float) for wire in wires), jnp.zeros(()))


def wired(outputs: PyTree, wire: Array) -> PyTree:
    """The outputs, each entry with a connection of its own, so that no two cancel."""
    return jax.tree.map(
        lambda leaf: leaf + _zeros_without_derivative(jnp.broadcast_to(wire, leaf.shape)), outputs
    )


def frozen_unless(live: Array, tree: PyTree) -> PyTree:
    """Where not `live`, no derivative passes in either direction, not even NaN."""
    return jax.tree.map(
        lambda leaf: jnp.where(live, leaf, lax.stop_gradient(leaf)) if _is_real(leaf) else leaf,
        tree,
    )


def _is_real(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def _zeros_without_derivative(values: Array) -> Array:
    # Made from the values, since `vmap` wants a result batched whenever its tangent is.
    return jnp.where(False, values.real, 0)


@_zeros_without_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _zeros_without_derivative(*primals), _nan_unless_zero.bind(*tangents).real


def _poison(tangent: Array) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


# JAX transposes only what is linear, and this is not. It is its own transpose all the same.
_nan_unless_zero = Primitive("nan_unless_zero")
_nan_unless_zero.def_impl(_poison)
_nan_unless_zero.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_poison, multiple_results=False))
ad.deflinear2(_nan_unless_zero, lambda cotangent, _: [_nan_unless_zero.bind(cotangent)])
batching.defvectorized(_nan_unless_zero)
