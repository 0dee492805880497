"""One run's quadratic model: its curvature, and the step that it proposes.

Lengths are fractions of the box, and no rule depends on the units of the objective or of a
constraint. The inverse Hessian of the Lagrangian is kept as `root @ root.T`, which rounding cannot
make indefinite. A step is `root @ z`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._methods.plus.qp import norm, solve_qp, times

FIRST_STEP = 4.0  # in trust radii, before any curvature is known
DAMPING = 0.2
STRETCH = 0.75, 4.0  # the least and the most in one update
PENALTY = 1.5  # the merit function's weights, in multipliers


class Region(NamedTuple):
    """Where a search may go: lower ≤ x ≤ upper, and low ≤ (g, h) ≤ high."""

    lower: Array
    upper: Array
    span: Array  # the box's width along each variable that may move, else 0
    low: Array
    high: Array

    def violations(self, constraints: Array) -> Array:
        return jnp.maximum(jnp.maximum(constraints - self.high, self.low - constraints), 0)

    def zoom(self, x: Array) -> Array:
        """1, or less if x is tiny beside the box: loose bounds say nothing of the scale."""
        size = jnp.where(self.span > 0, abs(x) / self.span, 0).max(0)
        return jnp.clip(100 * size, jnp.finfo(x.dtype).eps ** 0.4, 1)


class Point(NamedTuple):
    x: Array
    values: Array  # f, then g, then h


class Plan(NamedTuple):
    z: Array
    multipliers: Array
    response: Array  # the change of z that moves each active constraint by 1
    margin: Array  # how far inside each constraint to aim, so that rounding cannot break it
    weights: Array  # what the merit function charges for a unit of each violation
    gain: Array  # the predicted fall in merit
    length: Array  # the step's largest component
    restoring: Array  # the model cannot meet its constraints, or has lost its precision


def first_root(gradient: Array, radius: Array, region: Region) -> Array:
    steepness = norm(gradient)
    scale = jnp.sqrt(FIRST_STEP * radius / jnp.where(steepness > 0, steepness, 1))
    return jnp.diag(jnp.where(region.span > 0, scale, 0))


def updated_root(root: Array, plan: Plan, change: Array) -> Array:
    """BFGS in product form, after a step that changed the slopes by `change`."""
    y = times(root.T, change[0] + times(change[1:].T, plan.multipliers))
    zz, zy = times(plan.z, plan.z), times(plan.z, y)
    # BFGS mends one direction a step, so rescale the whole model first. It is slowest to
    # lengthen steps that are too short.
    stretch = jnp.sqrt(jnp.where(zy > 0, jnp.clip(zz / zy, *STRETCH), 1))
    root, y, z, zz = root * stretch, y * stretch, plan.z / stretch, zz / stretch**2
    # Powell's damping keeps the curvature positive.
    share = jnp.where(zy < DAMPING * zz, (1 - DAMPING) * zz / (zz - zy), 1)
    y, zy = share * y + (1 - share) * z, jnp.maximum(zy, DAMPING * zz)
    row = y / zy - z / (jnp.sqrt(zz) * jnp.sqrt(zy))
    return root - times(root, z)[:, None] * jnp.where(jnp.isfinite(row), row, 0)


def make_plan(
    at: Point,
    slopes: Array,
    root: Array,
    region: Region,
    radius: Array,
    reach: Array,
    rounding: Array,
    wanted: Array,
) -> Plan:
    """The best step within `radius` that goes at most the share `reach` of the way to a bound.

    `rounding` is the relative error to allow for in the constraints' terms.
    """
    x, constraints, n = at.x, at.values[1:], len(at.x)
    eps = float(jnp.finfo(x.dtype).eps)
    span = jnp.where(region.span > 0, region.span, 1)
    margin = rounding * times(abs(slopes[1:]), abs(x) / span + 0.01 * region.zoom(x))
    margin = jnp.minimum(margin, (region.high - region.low) / 4)
    # A multiplier this large means that the linearised constraints contradict each other.
    steepness = norm(slopes)
    force = eps**-0.4 * (steepness[0] + radius / times(root, root).max())
    cap = force / jnp.where(steepness[1:] > 0, steepness[1:], jnp.inf)

    mapped = jnp.matmul(slopes, root, precision="highest")
    back = jnp.maximum(reach * (region.lower - x) / span, -radius)
    forward = jnp.minimum(reach * (region.upper - x) / span, radius)
    z, multipliers, response = solve_qp(
        slope=mapped[0],
        rows=jnp.concatenate([root, mapped[1:]]),
        low=jnp.concatenate([back, region.low + margin - constraints]),
        high=jnp.concatenate([forward, region.high - margin - constraints]),
        cap=jnp.concatenate([jnp.full_like(x, 1e3 * force), cap]),
        slack=jnp.concatenate([jnp.full_like(x, 10 * eps), 3 * margin]),
        wanted=wanted,
    )
    multipliers, length = multipliers[n:], abs(times(root, z)).max()
    restoring = (abs(multipliers) > 0.99 * cap).any() | ~(length < 1.1 * radius)
    weights = jnp.where(restoring, cap, PENALTY * abs(multipliers))
    linear = times(mapped, z)
    repaired = region.violations(constraints) - region.violations(constraints + linear[1:])
    gain = times(weights, repaired) - linear[0] - times(z, z) / 2
    length = jnp.where(length < radius, length, radius)
    return Plan(z, multipliers, response[n:], margin, weights, gain, length, restoring)
