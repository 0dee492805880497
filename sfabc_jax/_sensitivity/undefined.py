"""Derivatives that do not exist, as NaN that reaches only those who ask for them.

Multiplying a tangent by NaN would not do: in reverse mode every output has a cotangent, if only 0,
so one bad run would spoil the gradient of a loss that reads another. Here 0 stays 0, and all else
becomes NaN, in both modes.

A *marker* is a scalar 0 that carries such derivatives. Markers can be added and selected like any
number, and `marked` attaches one to the outputs that it applies to.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from problems_jax._internals import PyTree


def marker(inputs: PyTree, where: Array | bool = True) -> Array:
    """A scalar 0, whose derivative is NaN with respect to the chosen entries of the inputs."""
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_inexact(leaf)]
    parts = (jnp.where(where, zeros_without_derivative(leaf), 0) for leaf in leaves)
    return sum((part.sum(dtype=float) for part in parts), jnp.zeros(()))


def marked(outputs: PyTree, mark: Array) -> PyTree:
    """The outputs with a marker's NaN derivatives. Each entry gets its own, so no two cancel."""
    return jax.tree.map(
        lambda leaf: leaf + zeros_without_derivative(jnp.broadcast_to(mark, leaf.shape)), outputs
    )


def frozen_unless(live: Array, tree: PyTree) -> PyTree:
    """Where not `live`, no derivative passes in either direction, not even NaN."""
    return jax.tree.map(
        lambda leaf: jnp.where(live, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf,
        tree,
    )


def is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def zeros_without_derivative(values: Array) -> Array:
    # Made from the values, since `vmap` wants a result batched whenever its tangent is.
    return jnp.where(False, values.real, 0)


@zeros_without_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return zeros_without_derivative(*primals), nan_unless_zero(*tangents).real


def nan_unless_zero(tangent: Array) -> Array:
    return _primitive.bind(tangent)


def _compute(tangent: Array) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


# JAX transposes only what is linear, and this is not. It is its own transpose all the same.
_primitive = Primitive("nan_unless_zero")
_primitive.def_impl(_compute)
_primitive.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_primitive, mlir.lower_fun(_compute, multiple_results=False))
ad.deflinear2(_primitive, lambda cotangent, _: [nan_unless_zero(cotangent)])
batching.defvectorized(_primitive)
