"""One run's local search: trust-region SQP on forward differences.

An iteration measures the Jacobian and plans a step here. `trials` tries the step, and
`trust_region` draws the conclusions.
"""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import choose
from sfabc_jax._methods.plus.sqp import differences, model
from sfabc_jax._methods.plus.sqp.model import Limits, Region
from sfabc_jax._methods.plus.state import SQP, Iterate, Step
from sfabc_jax._qp import times
from sfabc_jax._xla.variants import Variant

# A search's `status`: under way, or why it ended.
RUNNING, CONVERGED, DOMINATED, INFEASIBLE, STALLED, EXHAUSTED = range(6)
# Its `stage`. Many equalities are first held at 0, which takes no pivots, and then anywhere in
# their bands. A search that converges a hair outside its constraints takes wider margins to land.
CENTRED, BANDED, LANDING = range(3)

FRACTION_TO_BOUNDARY = 0.9
# The margin inside a constraint is its terms times the spacing to this power. At the usual
# spacing √eps, that allows for rounding errors of 11 eps in float32 and 220 in float64.
MARGIN_POWER = 1.7
LANDING_MARGINS = 4
# In margins, how far a constraint may be missed without becoming active. Constraints that leave
# no inside would otherwise contradict each other.
SLACK, TIGHT_SLACK = 3, 0.25


def idle(variables: int, constraints: int) -> SQP:
    zero, no, none = jnp.zeros(()), jnp.zeros((), bool), jnp.int32(0)
    x, each = jnp.zeros(variables), jnp.zeros(constraints)
    at, jacobian = Iterate(x, jnp.zeros(1 + constraints)), jnp.zeros((1 + constraints, variables))
    step = Step(x, each, jacobian[1:], at.values, each, each, zero, zero, no)
    lengths = zero, zero + jnp.finfo(zero.dtype).eps ** 0.5, zero + jnp.nan, zero
    counts = none, none, jnp.int32(CONVERGED), jnp.int32(BANDED)
    factor = jnp.zeros((variables, variables))
    return SQP(at, at, x, jacobian, factor, step, *lengths, *counts, *[no] * 5)


def begin(sqp: SQP, starting: Array, at: Iterate, radius: Array, spacing: Array) -> SQP:
    """The rest is set in the first iteration. Until the noise is known, the spacing stays."""
    begun = sqp._replace(
        at=at,
        radius=radius,
        spacing=jnp.where(jnp.isnan(sqp.noise), sqp.spacing, spacing),
        iterations=jnp.int32(0),
        status=jnp.int32(RUNNING),
        leading=jnp.array(False),
    )
    return choose(starting, begun, sqp)


def accept_probes(
    sqp: SQP, region: Region, values: Array, wanted: Array, equalities: int, variant: Variant
) -> SQP:
    """Updates the model from the probes' values, one row for each, and plans a step."""
    first, last, x = sqp.iterations == 0, sqp.step, sqp.at.x
    at = Iterate(x, jnp.where(jnp.isnan(sqp.at.values[0]), values[0], sqp.at.values))
    offsets = jnp.where(region.span > 0, differences.offsets(sqp, region) / region.span, 0)
    jacobian, probed = (values[1:-2] - at.values).T / offsets, first | sqp.stale
    undefined = probed & (~jnp.isfinite(jacobian[0]) & (offsets != 0)).any()
    known = jnp.where(first, 0, sqp.jacobian)
    jacobian = jnp.where(probed & jnp.isfinite(jacobian), jacobian, known)

    change = times((jacobian - known).T, jnp.append(1.0, last.multipliers))
    factor = jnp.where(
        first | last.restoration,
        model.first_factor(jacobian[0], sqp.radius, region),
        model.bounded_factor(model.updated_factor(sqp.factor, last.z, change), jacobian[0]),
    )
    opening = CENTRED if model.factorised(len(x), equalities) else BANDED
    sqp = sqp._replace(
        at=at,
        jacobian=jacobian,
        factor=factor,
        stage=jnp.where(first, opening, sqp.stage),
        interior=undefined | (sqp.interior & ~first),
    )
    limits = _limits(sqp, region, offsets)
    step = model.plan_step(at, jacobian, factor, region, limits, equalities, wanted, variant)
    return _with_noise(sqp._replace(step=step), region, values[-2:])


def _with_noise(sqp: SQP, region: Region, checks: Array) -> SQP:
    """A noisy Jacobian is dropped, and taken again at a wider spacing."""
    measuring = jnp.isnan(sqp.noise)
    wider = differences.noise_spacing(sqp, region, checks)
    again = measuring & (wider > sqp.spacing)
    widened = sqp.spacing > 2 * jnp.finfo(wider.dtype).eps ** 0.5
    return sqp._replace(
        spacing=jnp.where(again, wider, sqp.spacing),
        noise=jnp.where(measuring & ~again, widened * sqp.spacing, sqp.noise),
        planned=~again,
    )


def _limits(sqp: SQP, region: Region, offsets: Array) -> Limits:
    x, steepness, landing = sqp.at.x, abs(sqp.jacobian[1:]), sqp.stage == LANDING
    # Rounding must not break a constraint.
    rounding = jnp.maximum(sqp.spacing**MARGIN_POWER, 4 * jnp.finfo(x.dtype).eps)
    size = jnp.where(region.span > 0, abs(x) / region.span + region.zoom(x) / model.ZOOM, 0)
    margin = jnp.where(landing, LANDING_MARGINS, 1) * rounding * times(steepness, size)
    # Nor must a probe, where the objective may be undefined beyond it.
    probed = 2 * (steepness * abs(offsets)).max(1)
    return Limits(
        radius=sqp.radius,
        reach=jnp.where(sqp.interior, FRACTION_TO_BOUNDARY, 1),
        margin=margin + jnp.where(sqp.interior & (region.low == -jnp.inf), probed, 0),
        slack=jnp.where(landing | sqp.interior, TIGHT_SLACK, SLACK),
        sides=sqp.step.multipliers,
        centred=sqp.stage == CENTRED,
    )
