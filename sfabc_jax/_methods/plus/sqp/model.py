"""One run's quadratic model: its curvature, and the step that it proposes.

Lengths are fractions of the box, and no rule depends on the units of the objective or of a
constraint. The inverse Hessian of the Lagrangian is kept as `root @ root.T`, which rounding cannot
make indefinite. A step is `root @ z`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._qp import Programme, matmul, norm, solve_qp, times

FIRST_STEP = 4.0  # in trust radii, before any curvature is known
DAMPING = 0.3
SELF_SCALING = 0.75, 4.0  # the least and the most in one update
PENALTY = 1.5  # the merit function's weights, in multipliers
MANY_EQUALITIES = 20  # fewer take less time to pivot than a factorisation takes to compile


class Region(NamedTuple):
    """Where a search may go: lower ≤ x ≤ upper, and low ≤ (g, h) ≤ high."""

    lower: Array
    upper: Array
    span: Array  # the box's width along each variable that may move, else 0
    low: Array
    high: Array

    def violations(self, constraints: Array) -> Array:
        return jnp.fmax(jnp.fmax(constraints - self.high, self.low - constraints), 0)

    def zoom(self, x: Array) -> Array:
        """1, or less if x is tiny beside the box: loose bounds say nothing of the scale."""
        size = jnp.where(self.span > 0, abs(x) / self.span, 0).max(0)
        return jnp.clip(100 * size, jnp.finfo(x.dtype).eps ** 0.4, 1)

    def merit(self, values: Array, weights: Array) -> Array:
        """The ℓ₁ penalty function of f, g and h, or +inf."""
        return defined(values[0] + times(weights, self.violations(values[1:])))


class Point(NamedTuple):
    x: Array
    values: Array  # f, then g, then h


class Limits(NamedTuple):
    """What a search asks of its next step."""

    radius: Array
    reach: Array  # the share of the way to a bound that it may go
    margin: Array  # how far inside each constraint to aim
    slack: Array  # in margins: how far a constraint may be missed without becoming active
    sides: Array  # the last multipliers: at which edge of its band each equality is expected
    centred: Array  # hold the factorised equalities at 0, which takes no pivots


class Plan(NamedTuple):
    z: Array
    multipliers: Array
    response: Array  # the change of z that moves each active constraint by 1
    expected: Array  # f, g and h after the step
    margin: Array
    weights: Array  # what the merit function charges for a unit of each violation
    gain: Array  # the predicted fall in merit
    length: Array  # the step's largest component
    restoring: Array  # the model cannot meet its constraints, or was not solved


def defined(f: Array) -> Array:
    """+inf for NaN, and for the largest floats, which some objectives give for "undefined"."""
    return jnp.where(abs(f) < jnp.finfo(f.dtype).max ** 0.9, f, jnp.inf)


def factorised(variables: int, equalities: int) -> int:
    """How many equalities enter the quadratic programme by one factorisation."""
    return min(variables, equalities) if equalities >= MANY_EQUALITIES else 0


def first_root(gradient: Array, radius: Array, region: Region) -> Array:
    steepness = norm(gradient)
    scale = jnp.sqrt(FIRST_STEP * radius / jnp.where(steepness > 0, steepness, 1))
    return jnp.diag(jnp.where(region.span > 0, scale, 0))


def updated_root(root: Array, z: Array, change: Array) -> Array:
    """BFGS in product form, after a step z that changed the Lagrangian's gradient by `change`."""
    y = times(root.T, change)
    zz, zy = times(z, z), times(z, y)
    # BFGS mends one direction a step, so rescale the whole model first. It is slowest to
    # lengthen steps that are too short.
    stretch = jnp.sqrt(jnp.where(zy > 0, jnp.clip(zz / zy, *SELF_SCALING), 1))
    root, y, z, zz = root * stretch, y * stretch, z / stretch, zz / stretch**2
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
    limits: Limits,
    equalities: int,
    wanted: Array,
) -> Plan:
    """The model's best step within the limits."""
    x, constraints, n = at.x, at.values[1:], len(at.x)
    eps, radius = float(jnp.finfo(x.dtype).eps), limits.radius
    span = jnp.where(region.span > 0, region.span, 1)
    margin = jnp.minimum(limits.margin, (region.high - region.low) / 4)
    # A multiplier this large means that the linearised constraints contradict each other.
    steepness = norm(slopes)
    force = eps**-0.4 * (steepness[0] + radius / times(root, root).max())
    cap = force / jnp.where(steepness[1:] > 0, steepness[1:], jnp.inf)

    mapped = matmul(slopes, root)
    back = jnp.maximum(limits.reach * (region.lower - x) / span, -radius)
    forward = jnp.minimum(limits.reach * (region.upper - x) / span, radius)
    low, high = region.low + margin - constraints, region.high - margin - constraints
    programme = Programme(
        slope=mapped[0],
        rows=jnp.concatenate([root, mapped[1:]]),
        low=jnp.concatenate([back, low]),
        high=jnp.concatenate([forward, high]),
        cap=jnp.concatenate([jnp.full_like(x, 1e3 * force), cap]),
        slack=jnp.concatenate([jnp.full_like(x, 10 * eps), limits.slack * margin]),
    )
    pins = jnp.where(limits.centred, -constraints, jnp.where(limits.sides > 0, high, low))
    pins = pins[len(pins) - factorised(n, equalities) :]
    z, multipliers, response, complete = solve_qp(programme, pins, ~limits.centred, wanted)

    multipliers, length = multipliers[n:], abs(times(root, z)).max()
    restoring = (abs(multipliers) > 0.99 * cap).any() | ~(length < 1.1 * radius) | ~complete
    weights = jnp.where(restoring, cap, PENALTY * abs(multipliers))
    linear = times(mapped, z)
    expected = at.values + linear
    repaired = region.violations(constraints) - region.violations(expected[1:])
    gain = times(weights, repaired) - linear[0] - times(z, z) / 2
    length = jnp.where(length < radius, length, radius)
    return Plan(z, multipliers, response[n:], expected, margin, weights, gain, length, restoring)
