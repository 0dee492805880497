"""One run's finite differences: where to probe, and the spacing that the functions' noise allows.

A block of probes is the iterate itself, its neighbour along each variable, and two checks along
the diagonal. The checks are evaluated once a run, to measure the noise.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.state import SQP

FINER_THAN_STEP = 100  # differences must be much shorter than a step to resolve a sharp minimum
ROUNDING, CURVATURE = 10, 3  # noise must exceed what these can explain by such factors
WORTHWHILE = 10  # and must ask for a spacing this many times the present one
WIDEST = 0.02  # beyond this share of the box, differences say little about the iterate


def probes(sqp: SQP, region: Region) -> tuple[Array, Array]:
    """The points, and which of them are needed."""
    x, first, free = sqp.at.x, sqp.iterations == 0, region.span > 0
    points = jnp.where(jnp.eye(len(x) + 1, len(x), -1, bool), x + offsets(sqp, region), x)
    measuring = jnp.full(2, jnp.isnan(sqp.noise))
    wanted = jnp.hstack([jnp.isnan(sqp.at.values[0]), (first | sqp.stale) & free, measuring])
    return clip(jnp.concatenate([points, _checks(sqp, region)]), region.lower, region.upper), wanted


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


def noise_spacing(sqp: SQP, region: Region, checks: Array) -> Array:
    """The spacing that the noise asks for, or 0 if the present one will do.

    The Jacobian should predict the near check. What it misses is noise, if neither rounding nor
    the curvature that the far check allows explains it. A function that changes only at the far
    check has few digits. The best spacing is about the root of the noise over the slope.
    """
    f, (near, far) = sqp.at.values, checks - sqp.at.values
    terms = sqp.jacobian * jnp.where(
        region.span > 0, (_checks(sqp, region)[0] - sqp.at.x) / region.span, 0
    )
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


def _checks(sqp: SQP, region: Region) -> Array:
    """Two points towards the middle of the box: about the spacing away, and its root away."""
    x = sqp.at.x
    # Unequal shares keep a function of the variables' differences from being constant there.
    shares = jnp.linspace(0.55, 0.95, len(x)) * region.span * region.zoom(x)
    direction = jnp.where(x - region.lower > region.upper - x, -shares, shares)
    return x + jnp.stack([sqp.spacing, jnp.sqrt(sqp.spacing)])[:, None] * direction
