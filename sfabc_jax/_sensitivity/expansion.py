"""A programme to second order around a point, in units that make one tolerance fit all problems.

Each variable is measured against the terms of its own row of the stationarity condition, and each
constraint against its own gradient. So the units of x, f, g and h change no decision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._sensitivity.logarithms import to_move
from sfabc_jax._sensitivity.programme import Programme, negligible, rounding

_E_FOLDS = 4  # what counts as a large move of a variable that moves by factors


class Units(NamedTuple):
    x: Array
    f: Array
    rows: Array

    def curvature(self, hessian: Array) -> Array:
        return hessian * jnp.outer(self.x, self.x) / self.f


class Expansion(NamedTuple):
    """Everything is in `units`, except `hessian`."""

    units: Units
    gradient: Array
    normals: Array  # the rows' gradients: of length 1, or 0
    hessian: Array  # the Lagrangian's, with 0 where it is `rough`
    rough: Array  # where it is not finite
    multipliers: Array
    low: Array  # how far each row may fall, as a negative number
    high: Array  # how far it may rise
    weight: Array  # the size of each variable's terms in the stationarity condition
    reach: Array  # how far each row moves when all variables move by their scale

    @property
    def equalities(self) -> Array:
        return self.low == self.high

    @property
    def error(self) -> Array:
        """The KKT residual: the largest relative error in any of the conditions."""
        gradient = self.gradient + self.multipliers @ self.normals
        violation = jnp.maximum(jnp.maximum(self.low, -self.high), 0)
        slack = abs(jnp.where(self.multipliers > 0, self.high, self.low))
        miss = jnp.where(self.multipliers == 0, violation, slack)
        # A row of discrete variables alone is as the solver left it, which is feasible.
        miss = jnp.where(self.reach > 0, miss / self.reach, 0)
        return jnp.maximum((abs(gradient) / self.weight).max(), miss.max())

    def projectors(self, rows: Array) -> tuple[Array, Array]:
        """On the null spaces of these rows' Jacobian and of its transpose.

        The first holds the moves that keep the rows still, and the second the changes of the
        multipliers that leave the Lagrangian's gradient as it is.
        """
        normals = jnp.where(rows[:, None], jnp.nan_to_num(self.normals), 0)
        left, values, right = jnp.linalg.svd(normals, full_matrices=False)
        spans = (values > 4 * negligible())[:, None]
        right, left = jnp.where(spans, right, 0), jnp.where(spans, left.T, 0)
        return jnp.eye(len(right)) - right.T @ right, jnp.eye(len(rows)) - left.T @ left

    def curvatures(self, free: Array) -> tuple[Array, Array]:
        """The eigenvalues and vectors of the Hessian on the `free` moves; 1 across them."""
        reduced = free @ self.units.curvature(self.hessian) @ free
        return jnp.linalg.eigh(reduced + jnp.eye(len(free)) - free)


@jax.jit
def expand(programme: Programme, x: Array, multipliers: Array, origin: Array) -> Expansion:
    """`origin` is that of each variable that moves by factors: see `logarithms.py`."""
    _, rows = programme.values(x)
    gradient, jacobian = jax.jacrev(programme.values)(x)
    low, high = programme.limits(x)
    # An inequality that does not bind needs no derivative.
    is_slack = (low < rows) & (rows < high) & (multipliers == 0)
    jacobian = jnp.where(is_slack[:, None] & ~jnp.isfinite(jacobian), 0, jacobian)
    hessian = jax.jacfwd(programme.lagrangian_gradient)(x, multipliers)
    rough = ~jnp.isfinite(hessian)
    hessian = jnp.where(rough, 0, hessian)

    plain = jnp.where(jnp.isnan(origin), programme.scale(x), programme.linear_scale(x))
    # A box far from 0 must still be many roundings wide.
    scale = jnp.maximum(jnp.fmin(plain, _E_FOLDS * abs(x - origin)), 4 * rounding(1 / 3) * abs(x))
    effect = scale * (abs(gradient) + abs(multipliers) @ abs(jacobian) + abs(hessian) @ scale)
    unit_f = jnp.where(effect.max() > 0, effect.max(), 1)
    # A tiny effect may be mere rounding, unless the variable is just as tiny.
    least = rounding(1 / 3) * jnp.minimum(scale / plain, 1)
    weight = jnp.sqrt(jnp.where(effect > 0, jnp.maximum(effect / unit_f, least), 1))
    unit_x = scale / weight
    jacobian = jacobian * unit_x[None]
    length = _lengths(jacobian)
    normals = jacobian / length[:, None]

    def room(limits: Array) -> Array:
        bounds = to_move(x, origin, limits[-len(x) :])
        return jnp.concatenate([(limits - rows)[: -len(x)], bounds]) / length

    return Expansion(
        Units(unit_x, unit_f, length),
        gradient * unit_x / unit_f,
        normals,
        hessian,
        rough,
        multipliers * length / unit_f,
        room(low),
        room(high),
        weight,
        abs(normals) @ weight,
    )


def _lengths(matrix: Array) -> Array:
    """Of each row, or 1 for a row of zeros. Squares of the entries themselves may overflow."""
    largest = abs(matrix).max(1)
    return jnp.where(largest > 0, largest * jnp.linalg.norm(matrix / largest[:, None], axis=1), 1)
