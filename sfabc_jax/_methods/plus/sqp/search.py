"""One run's local search, trust-region SQP on forward differences: its state and its probes.

An iteration measures the slopes and plans a step here. `trials` tries the step, and
`trust_region` draws the conclusions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus.runwise import choose
from sfabc_jax._methods.plus.sqp import model
from sfabc_jax._methods.plus.sqp.model import Limits, Plan, Point, Region
from sfabc_jax._qp import times

FRACTION_TO_BOUNDARY = 0.9

# A search's `status`: under way, or why it ended.
RUNNING, CONVERGED, DOMINATED, INFEASIBLE, STALLED, EXHAUSTED = range(6)
# Its `stage`. Many equalities are first held at 0, which takes no pivots, and then anywhere in
# their bands. A search that converges a hair outside its constraints takes wider margins to land.
CENTRED, BANDED, LANDING = range(3)


class Search(NamedTuple):
    at: Point
    trial: Point  # the best try at this iteration's step, which is at `plan.z`
    shift: Array  # of z: the correction to try next
    slopes: Array  # of `at.values`, per width of the box
    root: Array
    plan: Plan
    radius: Array
    spacing: Array  # the widest for the differences
    floor: Array  # the least merit in this basin if the search has found it, else +inf
    iterations: Array
    corrections: Array  # tried in this iteration
    status: Array
    stage: Array
    stale: Array  # the slopes are out of date
    interior: Array  # a point had no finite value, so keep off the bounds and the inequalities
    trusted: Array  # the model has predicted a step well
    leading: Array  # the search is at the run's record, or expects to be


def idle(variables: int, constraints: int) -> Search:
    zero, no = jnp.zeros(()), jnp.zeros((), bool)
    x, each = jnp.zeros(variables), jnp.zeros(constraints)
    at, slopes = Point(x, jnp.zeros(1 + constraints)), jnp.zeros((1 + constraints, variables))
    plan = Plan(x, each, slopes[1:], at.values, each, each, zero, zero, no)
    root, none = jnp.zeros((variables, variables)), jnp.int32(0)
    counts = none, none, jnp.int32(CONVERGED), jnp.int32(BANDED)
    return Search(at, at, x, slopes, root, plan, zero, zero, zero, *counts, no, no, no, no)


def begin(search: Search, starting: Array, x: Array, radius: Array, spacing: Array) -> Search:
    """The rest is set in the first iteration."""
    begun = search._replace(at=search.at._replace(x=x), radius=radius, spacing=spacing)
    return choose(starting, begun._replace(iterations=jnp.int32(0)), search)


def probes(search: Search, region: Region) -> tuple[Array, Array]:
    """The point itself and then its neighbour along each variable, and which of them are needed."""
    x, first = search.at.x, search.iterations == 0
    points = jnp.where(jnp.eye(len(x) + 1, len(x), -1, bool), _neighbours(search, region), x)
    return points, jnp.append(first, (first | search.stale) & (region.span > 0))


def accept_probes(
    search: Search, region: Region, values: Array, wanted: Array, equalities: int
) -> Search:
    """Updates the model from the probes' values, one row for each, and plans a step."""
    first, plan, x = search.iterations == 0, search.plan, search.at.x
    at = Point(x, jnp.where(first, values[0], search.at.values))
    offsets = jnp.where(region.span > 0, (_neighbours(search, region) - x) / region.span, 0)
    slopes, probed = (values[1:] - at.values).T / offsets, first | search.stale
    undefined = probed & (~jnp.isfinite(slopes[0]) & (offsets != 0)).any()
    known = jnp.where(first, 0, search.slopes)
    slopes = jnp.where(probed & jnp.isfinite(slopes), slopes, known)
    change = times((slopes - known).T, jnp.append(1.0, plan.multipliers))
    root = jnp.where(
        first | plan.restoring,
        model.first_root(slopes[0], search.radius, region),
        model.updated_root(search.root, plan.z, change),
    )
    opening = CENTRED if model.factorised(len(x), equalities) else BANDED
    search = search._replace(
        at=at,
        slopes=slopes,
        root=root,
        status=jnp.int32(RUNNING),
        stage=jnp.where(first, opening, search.stage),
        interior=undefined | (search.interior & ~first),
    )
    limits = _limits(search, region, offsets)
    return search._replace(
        plan=model.make_plan(at, slopes, root, region, limits, equalities, wanted)
    )


def finest(search: Search) -> Array:
    """The least that the spacing shrinks to."""
    eps = jnp.finfo(search.spacing.dtype).eps
    return jnp.maximum(search.spacing * eps**0.25, 10 * eps)


def _limits(search: Search, region: Region, offsets: Array) -> Limits:
    x, steepness, landing = search.at.x, abs(search.slopes[1:]), search.stage == LANDING
    # Rounding must not break a constraint. At the usual spacing √eps, this allows for 11 eps of
    # its terms in float32 and 220 in float64.
    rounding = jnp.maximum(search.spacing**1.7, 4 * jnp.finfo(x.dtype).eps)
    size = jnp.where(region.span > 0, abs(x) / region.span + 0.01 * region.zoom(x), 0)
    margin = jnp.where(landing, 4, 1) * rounding * times(steepness, size)
    # Nor must a probe, where the objective may be undefined beyond it.
    probed = 2 * (steepness * abs(offsets)).max(1)
    return Limits(
        radius=search.radius,
        reach=jnp.where(search.interior, FRACTION_TO_BOUNDARY, 1),
        margin=margin + jnp.where(search.interior & (region.low == -jnp.inf), probed, 0),
        # Constraints that leave no inside would contradict each other without the slack.
        slack=jnp.where(landing | search.interior, 0.25, 3),
        sides=search.plan.multipliers,
        centred=search.stage == CENTRED,
    )


def _neighbours(search: Search, region: Region) -> Array:
    """The differences shrink with the steps, or they could not resolve a sharp minimum."""
    x, zoom = search.at.x, region.zoom(search.at.x)
    spacing = jnp.clip(search.plan.length / zoom / 100, finest(search), search.spacing)
    spacing, span = jnp.where(search.iterations == 0, search.spacing, spacing), region.span * zoom
    # Far from the origin x itself is coarse, so the offset grows.
    offset = spacing * jnp.sqrt(span) * jnp.sqrt(jnp.maximum(span, abs(x)))
    probed = jnp.where(x + offset > region.upper, x - offset, x + offset)
    return clip(probed, region.lower, region.upper)
