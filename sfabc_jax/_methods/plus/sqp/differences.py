"""One run's finite differences: where to probe, and the spacing that the functions' noise allows.

A block of probes is the iterate itself, its neighbour along each variable, and two points further
along the diagonal. The last two are evaluated once a run, to measure the noise.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.state import SQP

FINER_THAN_STEP = 100  # differences must be much shorter than a step to resolve a sharp minimum
NOISY = 10  # noise counts if it asks for a spacing this many times the present one
WIDEST = 0.02  # beyond this share of the box, differences say little about the iterate


def probes(sqp: SQP, region: Region) -> tuple[Array, Array]:
    """The points, and which of them are needed."""
    x, first, free = sqp.at.x, sqp.iterations == 0, region.span > 0
    points = jnp.where(jnp.eye(len(x) + 1, len(x), -1, bool), x + offsets(sqp, region), x)
    further = x + jnp.array([[1], [2]]) * _diagonal(sqp, region)
    measuring = jnp.full(2, jnp.isnan(sqp.noise))
    wanted = jnp.hstack([jnp.isnan(sqp.at.values[0]), (first | sqp.stale) & free, measuring])
    return clip(jnp.concatenate([points, further]), region.lower, region.upper), wanted


def offsets(sqp: SQP, region: Region) -> Array:
    """From the iterate to its neighbours, exactly. They shrink with the steps."""
    x, zoom = sqp.at.x, region.zoom(sqp.at.x)
    spacing = jnp.clip(sqp.step.length / zoom / FINER_THAN_STEP, finest(sqp), sqp.spacing)
    spacing, span = jnp.where(sqp.iterations == 0, sqp.spacing, spacing), region.span * zoom
    # Far from the origin x itself is coarse, so the offset grows.
    offset = spacing * jnp.sqrt(span) * jnp.sqrt(jnp.maximum(span, abs(x)))
    probed = jnp.where(x + offset > region.upper, x - offset, x + offset)
    return clip(probed, region.lower, region.upper) - x


def finest(sqp: SQP) -> Array:
    """The least that the spacing shrinks to."""
    eps = jnp.finfo(sqp.spacing.dtype).eps
    return jnp.fmax(jnp.maximum(sqp.spacing * eps**0.25, 10 * eps), sqp.noise)


def noise_spacing(sqp: SQP, region: Region, jacobian: Array, further: Array) -> Array:
    """The spacing that the noise asks for, or 0 if the present one will do.

    A parabola through the iterate and the `further` points gives the derivative along the
    diagonal, with far less noise than the Jacobian does. Their disagreement is the Jacobian's
    error, and the best spacing is about the root of the noise over the function's own scale.
    """
    direction = jnp.where(region.span > 0, _diagonal(sqp, region) / region.span, 0)
    near, far = further - sqp.at.values
    reach = jnp.sqrt(sqp.spacing)
    slope, curvature = (2 * near - far / 2) / reach, (far - 2 * near) / reach**2
    terms = jacobian * direction / reach
    noise = sqp.spacing * abs(terms.sum(1) - slope)
    scale = jnp.maximum(abs(terms).sum(1), abs(slope)) + abs(curvature)
    # In a function that hardly changes, rounding errors are no noise.
    changes = abs(far) > 1e4 * jnp.finfo(far.dtype).eps * abs(sqp.at.values)
    spacing = jnp.sqrt(jnp.where(changes & jnp.isfinite(noise / scale), noise / scale, 0).max())
    return jnp.where(spacing > NOISY * sqp.spacing, jnp.minimum(2 * spacing, WIDEST), 0)


def _diagonal(sqp: SQP, region: Region) -> Array:
    """Towards the middle of the box, by about √spacing in every variable."""
    x, count = sqp.at.x, len(sqp.at.x)
    # Unequal shares keep a function of the variables' differences from being constant along it.
    shares = jnp.linspace(0.5, 1, count) * jnp.sqrt(sqp.spacing) * region.zoom(x)
    return jnp.where(x - region.lower > region.upper - x, -shares, shares) * region.span
