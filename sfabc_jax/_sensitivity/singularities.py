"""Keeps one constraint's infinite derivative out of the other constraints' gradients.

Reverse mode sends a cotangent of 0 through the outputs that are not asked for. Where that meets an
infinite derivative, as in a norm at 0, the product is NaN and spoils every gradient. So each
operation that can have one is replaced by a twin in which 0 stays 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

from sfabc_jax._sensitivity.undefined import frozen_unless, is_inexact, zeros_without_derivative

_SINGULAR = {
    "acos", "acosh", "asin", "atan2", "atanh", "cbrt", "div", "log", "log1p", "pow", "rsqrt",
    "sqrt",
}  # fmt: skip
_CALLS = {"checkpoint", "closed_call", "cond", "jit", "remat2", "scan", "while"}


def contained(value: Any) -> Any:
    """A jaxpr, or an equation's parameter, that computes the same values with such twins."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_equation(eqn) for eqn in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=contained(value.jaxpr))
    return tuple(map(contained, value)) if type(value) is tuple else value


def _equation(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name in _CALLS:
        return eqn.replace(params={name: contained(p) for name, p in eqn.params.items()})
    if not _can_be_singular(eqn):
        return eqn
    twin = _twin(eqn.primitive, tuple(eqn.params.items()))
    (call,) = jax.make_jaxpr(twin)(*(atom.aval for atom in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _can_be_singular(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "div" and isinstance(eqn.invars[1], Literal):
        return False
    is_listed = name in _SINGULAR or (name == "integer_pow" and eqn.params["y"] < 0)
    return is_listed and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


@functools.cache
def _twin(primitive: Primitive, params: tuple[tuple[str, Any], ...]) -> Callable[..., Array]:
    operation = functools.partial(primitive.bind, **dict(params))

    @jax.jit
    def twin(*operands: Array) -> Array:
        first, *others = lax.stop_gradient(operands)
        _, derivative = jax.jvp(lambda a: operation(a, *others), (first,), (jnp.ones_like(first),))
        regular = jnp.isfinite(derivative)
        value = frozen_unless(regular, operation(*frozen_unless(regular, operands)))
        for operand in filter(is_inexact, operands):
            undefined = zeros_without_derivative(jnp.broadcast_to(operand, value.shape))
            value = jnp.where(regular, value, value + undefined)
        return value

    return twin
