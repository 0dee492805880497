"""A user's traced function, made ready for first and second derivatives in both modes."""

import functools
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr

from problems_jax._internals import Code, Floats, Traced, fingerprint, join, primitives
from sfabc_jax._sensitivity.both_modes import BothModes, jaxpr_if_possible
from sfabc_jax._sensitivity.singularities import contained
from sfabc_jax._sensitivity.undefined import is_inexact


@dataclass(frozen=True)
class _Recipe:
    """Two are equal if they compute the same values and the same derivatives."""

    code: Code
    role: str
    derivatives: tuple[Hashable, ...]  # the fingerprint of each kind, or None where JAX lacks it

    @functools.cached_property
    def function(self) -> Callable[..., Array]:
        """Of x, the variables' scales, the arrays of `args`, and those that it closes over."""
        code = self.code
        if self.role == "ineq":  # the only function that may have no say in the optimum
            code = Code(contained(code.jaxpr), code.consts, code.structure)
        plain = functools.partial(_call, code)
        return BothModes(plain, self.role).call if None in self.derivatives else plain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Differentiable:
    closed_over: list[Floats]
    recipe: _Recipe = field(metadata={"static": True})

    @classmethod
    def of(cls, traced: Traced, role: str, args: list[Floats]) -> "Differentiable":
        jaxpr = traced.code.jaxpr
        if jaxpr not in _DERIVATIVES:
            _DERIVATIVES[jaxpr] = _derivatives(traced, args)
        return cls(traced.closed_over, _Recipe(traced.code, role, _DERIVATIVES[jaxpr]))

    @property
    def size(self) -> int:
        return Traced(self.closed_over, self.recipe.code).size

    def __call__(self, x: Array, scales: Array, args: list[Floats]) -> Array:
        """Its values as one vector."""
        return self.recipe.function(x, lax.stop_gradient(scales), *args, *self.closed_over)


_DERIVATIVES: weakref.WeakKeyDictionary[Jaxpr, tuple[Hashable, ...]] = weakref.WeakKeyDictionary()


def _call(code: Code, x: Array, _: Array, *parameters: Array) -> Array:
    count = len(code.jaxpr.invars) - 1
    return join(jax.tree.leaves(Traced(list(parameters[count:]), code)(x, parameters[:count])))


def _derivatives(traced: Traced, args: list[Floats]) -> tuple[Hashable, ...]:
    """Tries reverse mode, forward mode and one over the other, unless all are sure to work."""
    names = primitives(traced.code.jaxpr)
    if not any(word in name for name in names for word in ("custom_", "while", "callback", "ffi")):
        return ()

    def values(*inputs: Array) -> list[Array]:
        return [_call(traced.code, inputs[0], *inputs)]

    leaves: list[Floats] = [traced.code.jaxpr.invars[0].aval, *args, *traced.closed_over]
    examples = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    kinds = _reverse(values), _forward(values), _forward(_reverse(values))
    jaxprs = [jaxpr_if_possible(kind, *examples) for kind in kinds]
    if all(jaxpr is None for jaxpr in jaxprs):
        return None, object()  # nothing is known of its rules, so it equals no other
    return tuple(None if jaxpr is None else fingerprint(jaxpr) for jaxpr in jaxprs)


Outputs = Callable[..., list[Array]]


def _reverse(function: Outputs) -> Outputs:
    def pulled_back(*inputs: Array) -> list[Array]:
        outputs, pull_back = jax.vjp(function, *inputs)
        return list(filter(is_inexact, pull_back(outputs)))

    return pulled_back


def _forward(function: Outputs) -> Outputs:
    def pushed_forward(*inputs: Array) -> list[Array]:
        tangents = tuple(a if is_inexact(a) else np.zeros(a.shape, jax.float0) for a in inputs)
        return jax.jvp(function, inputs, tangents)[1]

    return pushed_forward
