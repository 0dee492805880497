"""A problem as the textbook's nonlinear programme: minimise f subject to low <= rows(x) <= high.

The rows are g, h and x itself, so a bound is a constraint like any other. A multiplier is positive
on a row that `high` holds down, and negative on one that `low` holds up.
"""

from dataclasses import dataclass, field, replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from problems_jax._internals import Floats, Variables
from sfabc_jax._results.space import Space
from sfabc_jax._sensitivity.functions import Differentiable


def rounding(power: float = 1) -> float:
    """The working precision's ε, to a power."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** power


def negligible() -> float:
    """A singular value or a curvature that counts as 0. Dividing by more keeps some digits."""
    return rounding(2 / 3)


def generic(size: int) -> Array:
    """A fixed vector without any pattern, so that no problem's symmetry makes its terms cancel."""
    return jnp.asarray(np.sin(np.arange(1, size + 1) ** 2), float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Programme:
    """Its leaves are all that a result may be differentiated with respect to."""

    objective: Differentiable
    ineq: Differentiable
    eq: Differentiable
    args: list[Floats]
    lower: Array
    upper: Array
    space: Space = field(metadata={"static": True})

    def values(self, x: Array) -> tuple[Array, Array]:
        """The f to be minimised, and the rows. Only its own row sees a discrete variable move."""
        inputs = jnp.where(self.space.discrete, lax.stop_gradient(x), x), self.scale(x), self.args
        f, g, h = self.objective(*inputs), self.ineq(*inputs), self.eq(*inputs)
        return self.space.sign * f[0], jnp.concatenate([g, h, x])

    def limits(self, x: Array) -> tuple[Array, Array]:
        """`low` and `high`, which hold each discrete variable where it is in x."""
        chex.assert_equal_shape([x, self.lower, self.upper])
        g, h = jnp.zeros(self.ineq.size), jnp.zeros(self.eq.size)
        lower = jnp.where(self.space.discrete, lax.stop_gradient(x), self.lower)
        upper = jnp.where(self.space.discrete, lax.stop_gradient(x), self.upper)
        return jnp.concatenate([g - jnp.inf, h, lower]), jnp.concatenate([g, h, upper])

    def split(self, rows: Array) -> list[Array]:
        """The parts that belong to g, h and x."""
        g, h = self.ineq.size, self.eq.size
        chex.assert_shape(rows, (g + h + self.space.variables.size,))
        return [rows[:g], rows[g : g + h], rows[g + h :]]

    def scale(self, x: Array) -> Array:
        return scale_of(self.space.variables, self.lower, self.upper, x)

    def linear_scale(self, x: Array) -> Array:
        """The same, if no variable had a log scale."""
        return scale_of(replace(self.space.variables, log_scale=()), self.lower, self.upper, x)

    def lagrangian_gradient(self, x: Array, multipliers: Array, of_f: float = 1) -> Array:
        """Of `of_f * f + multipliers @ rows`, with respect to x."""
        (f, _), pull_back = jax.vjp(self.values, x)
        return pull_back((jnp.full_like(f, of_f), multipliers))[0]


def scale_of(variables: Variables, lower: Floats, upper: Floats, x: Floats) -> Array:
    """What counts as a large move of each variable, however far off its bounds are."""
    size = jnp.where(variables.mask(variables.log_scale), abs(x), jnp.maximum(abs(x), 1))
    return jnp.where(upper > lower, jnp.minimum(upper - lower, size), size)
