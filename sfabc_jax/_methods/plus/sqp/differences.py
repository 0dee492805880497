"""One run's finite differences: where to probe, and the spacing that the functions' noise allows.

A block of probes is the iterate itself, its neighbour along each variable, and two checks along
the diagonal. The checks are evaluated once a run, to measure the noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.state import SQP

FINER_THAN_STEP = 100  # differences must be much shorter than a step to resolve a sharp minimum
ROUNDING, CURVATURE = 10, 3  # noise must exceed what these can explain by such factors
WORTHWHILE = 10  # and must ask for a spacing this many times the present one
# The noise is measured far from the minimum. Near it a narrower spacing may do, and has less bias.
BELOW_NOISE = 30
WIDEST = 0.02  # beyond this share of the box, differences say little about the iterate


def probes(sqp: SQP, region: Region) -> tuple[Array, Array]:
    """The points, and which of them are needed."""
    x, first, free = sqp.at.x, sqp.iterations == 0, region.span > 0
    neighbours = jnp.eye(len(x) + 3, len(x), -1, bool)
    along = jnp.pad(_check_distances(sqp), (len(x) + 1, 0))[:, None] * _diagonal(sqp, region)
    points = x + jnp.where(neighbours, offsets(sqp, region), along)
    measuring = jnp.full(2, jnp.isnan(sqp.noise))
    wanted = jnp.hstack([jnp.isnan(sqp.at.values[0]), (first | sqp.stale) & free, measuring])
    return clip(points, region.lower, region.upper), wanted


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
    return jnp.fmax(jnp.maximum(sqp.spacing * eps**0.25, 10 * eps), sqp.noise / BELOW_NOISE)


def noise_spacing(sqp: SQP, region: Region, checks: Array) -> Array:
    """The spacing that the noise asks for, or 0 if the present one will do.

    The Jacobian should predict the near check. What it misses is noise, if neither rounding nor
    the curvature that the far check allows explains it. A function that changes only at the far
    check has few digits. The best spacing is about the root of the noise over the slope.
    """
    f, (near, far) = sqp.at.values, checks - sqp.at.values
    near_check = sqp.at.x + _check_distances(sqp)[0] * _diagonal(sqp, region)
    terms = sqp.jacobian * jnp.where(region.span > 0, (near_check - sqp.at.x) / region.span, 0)
    ratio = jnp.sqrt(sqp.spacing)  # of the near check's distance to the far one's
    change = jnp.maximum(abs(terms).sum(1), ratio * abs(far))  # over the spacing
    flat, rounding = (terms == 0).all(1), jnp.finfo(f.dtype).eps * abs(f)
    noise = jnp.where(flat, change, abs(near - terms.sum(1)))
    noisy = jnp.where(
        flat,
        ratio * change > ROUNDING * rounding,
        noise > jnp.maximum(CURVATURE * ratio * change, ROUNDING**2 * rounding),
    )
    spacing = 2 * jnp.sqrt(
        sqp.spacing * jnp.where(noisy & (noise < jnp.inf), noise / change, 0).max()
    )
    return jnp.where(spacing > WORTHWHILE * sqp.spacing, jnp.minimum(spacing, WIDEST), 0)


def _check_distances(sqp: SQP) -> Array:
    """The near check is about the spacing away, and the far one its root away."""
    return jnp.stack([sqp.spacing, jnp.sqrt(sqp.spacing)])


def _diagonal(sqp: SQP, region: Region) -> Array:
    """The checks' direction, which is towards the middle of the box."""
    x = sqp.at.x
    # Unequal shares keep a function of the variables' differences from being constant there.
    shares = np.linspace(0.55, 0.95, len(x)).astype(x.dtype) * region.span * region.zoom(x)
    return jnp.where(x - region.lower > region.upper - x, -shares, shares)
