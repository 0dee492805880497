"""Gives both modes of autodiff, to any order, to a function that has only one.

A `while_loop` has only forward mode, and a `custom_vjp`, as in ODE solvers, only reverse mode.
Either gives a dense Jacobian, and a product with that has both. The Jacobian is then treated
likewise. Where JAX cannot differentiate it at all, central differences of it stand in.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from problems_jax._internals import primitives
from sfabc_jax._sensitivity.undefined import nan_unless_zero

Function = Callable[..., Array]  # of x, the variables' scales, and any number of parameters
Group = tuple[int, ...]  # positions among those inputs
_X: Group = (0,)


def jaxpr_if_possible(function: Callable[..., object], *examples: object) -> ClosedJaxpr | None:
    """Of a function that takes derivatives, or None if JAX lacks one of them."""
    try:
        closed = jax.make_jaxpr(function)(*examples)
    except Exception:  # each library refuses in its own way
        return None
    # Forward mode through a `custom_vjp` can be traced, and fails only when it is compiled.
    return None if "custom_lin" in primitives(closed.jaxpr) else closed


class BothModes:
    """A function, or the Jacobian of its `parent` with respect to one `group` of inputs."""

    def __init__(
        self, function: Function, name: str, parent: "BothModes | None" = None, group: Group = ()
    ) -> None:
        self.function, self.name, self.parent, self.group = function, name, parent, group
        self.jacobians: dict[Group, BothModes] = {}
        self.call = jax.custom_jvp(lambda *inputs: function(*inputs))
        self.call.defjvp(self._jvp, symbolic_zeros=True)

    def _jvp(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value = self.call(*inputs)
        change = jnp.zeros_like(value)
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        for group in tuple(i for i in moving if i in _X), tuple(i for i in moving if i not in _X):
            if group:
                jacobian = self._jacobian(group, inputs).call(*inputs)
                change += _product(jacobian, _joined(tangents, group))
        return value, change

    def _jacobian(self, group: Group, inputs: Sequence[Array]) -> "BothModes":
        if group not in self.jacobians:
            self.jacobians[group] = BothModes(self._derive(group, inputs), self.name, self, group)
        return self.jacobians[group]

    def _derive(self, group: Group, inputs: Sequence[Array]) -> Function:
        examples = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs]
        # The variables are few, and the parameters may be many.
        for mode in (jax.jacfwd, jax.jacrev) if group == _X else (jax.jacrev, jax.jacfwd):
            candidate = _of_group(self.function, group, lambda f, v, _, mode=mode: mode(f)(v))
            if jaxpr_if_possible(candidate, *examples) is not None:
                return candidate
        if self.parent is None:
            raise TypeError(
                f"JAX cannot differentiate {self.name} in either mode, so there are no prices or "
                "derivatives. A callback needs a jax.custom_jvp or a jax.custom_vjp."
            )
        if self.group == _X != group:  # only x has a scale that tells a good step
            other_way = self.parent._jacobian(group, inputs)._jacobian(_X, inputs).function
            return lambda *inputs: other_way(*inputs).swapaxes(-1, -2)
        return _of_group(self.function, group, _differences if group == _X else _unscaled)


def _of_group(function: Function, group: Group, derivative: Callable[..., Array]) -> Function:
    """`derivative(f, v, scales)`, where f takes the group's inputs as one vector v."""

    @jax.jit
    def jacobian(*inputs: Array) -> Array:
        def of_vector(vector: Array) -> Array:
            changed = list(inputs)
            for i in group:
                part, vector = vector[: inputs[i].size], vector[inputs[i].size :]
                changed[i] = part.reshape(inputs[i].shape).astype(inputs[i].dtype)
            return function(*changed)

        return derivative(of_vector, _joined(inputs, group), inputs[1])

    return jacobian


def _differences(function: Function, at: Array, scales: Array) -> Array:
    steps = jnp.finfo(at.dtype).eps ** (1 / 3) * scales
    ahead, behind = points = at + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    values = jnp.moveaxis(jax.vmap(jax.vmap(function))(points), 1, -1)
    return (values[0] - values[1]) / (ahead - behind).diagonal()


def _unscaled(function: Function, at: Array, _: Array) -> Array:
    return _differences(function, at, jnp.maximum(abs(at), 1))


def _joined(arrays: Sequence[Array], group: Group) -> Array:
    return jnp.concatenate([arrays[i].ravel() for i in group])


def _product(jacobian: Array, tangent: Array) -> Array:
    """An entry that is not finite reaches only those who ask for it."""
    finite, tangent = jnp.isfinite(jacobian), jnp.broadcast_to(tangent, jacobian.shape)
    terms = jnp.where(finite, jnp.where(finite, jacobian, 0) * tangent, nan_unless_zero(tangent))
    return terms.sum(-1)
