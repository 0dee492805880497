"""One run's local search: trust-region SQP on forward differences.

An iteration is three flights. `probes` measure the slopes, `step` tries the model's minimum, and
`correction` pulls that trial back onto curved constraints. Each gives its points and a mask of
those that it needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.moves import clip
from sfabc_jax._methods.plus import model
from sfabc_jax._methods.plus.model import Plan, Point, Region
from sfabc_jax._methods.plus.qp import norm, times

WARY_REACH = 0.9
OVERSHOOT = 0.05  # a correction aims inside by this share of the violation
SHRINK = 0.3
HOPE = 30.0  # a search ends when this many more gains like the next would not set a record
STUCK = 0.01
MAX_AGE = 100.0
MAX_LEADING_AGE = 1000.0


class Search(NamedTuple):
    at: Point
    trial: Point
    slopes: Array  # of `at.values`, per width of the box
    root: Array
    plan: Plan
    radius: Array
    spacing: Array  # of the differences
    age: Array
    running: Array
    moved: Array  # the slopes are out of date
    wary: Array  # a trial had no finite value, so keep off the bounds, where that is most common
    trusted: Array  # the model has predicted a step well
    leading: Array  # the search is at the run's record, or expects to be
    floor: Array  # the least merit in this basin if the search has found it, else +inf


def choose(condition: Array, new: Any, old: Any) -> Any:
    """`jnp.where` over pytrees. Leaves that did not change cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def idle(variables: int, constraints: int) -> Search:
    zero, no = jnp.zeros(()), jnp.zeros((), bool)
    x, each = jnp.zeros(variables), jnp.zeros(constraints)
    at, slopes = Point(x, jnp.zeros(1 + constraints)), jnp.zeros((1 + constraints, variables))
    plan = Plan(x, each, slopes[1:], each, each, zero, zero, no)
    root = jnp.zeros((variables, variables))
    return Search(at, at, slopes, root, plan, zero, zero, jnp.int32(0), no, no, no, no, no, zero)


def begin(search: Search, starting: Array, x: Array, radius: Array, spacing: Array) -> Search:
    begun = search._replace(at=search.at._replace(x=x), radius=radius, spacing=spacing)
    yes, no = jnp.array(True), jnp.array(False)
    begun = begun._replace(
        age=jnp.int32(0), running=yes, moved=yes, wary=no, trusted=no, leading=no
    )
    return choose(starting, begun, search)


def probes(search: Search, region: Region) -> tuple[Array, Array]:
    """The point itself, needed only at the start, and then its neighbour along each variable."""
    x = search.at.x
    points = jnp.where(jnp.eye(len(x) + 1, len(x), -1, bool), _neighbours(search, region), x)
    return points, jnp.append(search.age == 0, search.moved & (region.span > 0))


def accept_probes(search: Search, region: Region, values: Array, active: Array) -> Search:
    first, plan = search.age == 0, search.plan
    at = search.at._replace(values=jnp.where(first, values[0], search.at.values))
    slopes = (values[1:] - at.values).T * (region.span / (_neighbours(search, region) - at.x))
    slopes = jnp.where(search.moved, jnp.where(jnp.isfinite(slopes), slopes, 0), search.slopes)
    learnt = model.updated_root(search.root, plan, slopes - search.slopes)
    root = jnp.where(
        first | plan.restoring,
        model.first_root(slopes[0], search.radius, region),
        jnp.where(search.moved, learnt, search.root),
    )
    reach = jnp.where(search.wary, WARY_REACH, 1)
    # At the usual spacing √eps, this is 11 eps in float32 and 220 in float64.
    rounding = search.spacing**1.7
    plan = model.make_plan(at, slopes, root, region, search.radius, reach, rounding, active)
    return search._replace(at=at, slopes=slopes, root=root, plan=plan)


def step(search: Search, region: Region) -> tuple[Array, Array]:
    x = _reached(search, region, search.plan.z)
    return x, (x != search.at.x).any()


def accept_step(search: Search, found: Point, flown: Array) -> Search:
    return search._replace(trial=choose(flown, found, search.at))


def correction(search: Search, region: Region) -> tuple[Array, Array]:
    shift = _shift(search, region)
    x = _reached(search, region, search.plan.z + shift)
    outside = (region.violations(search.trial.values[1:]) > 0).any()
    return x, outside & (norm(shift) < norm(search.plan.z)) & (x != search.trial.x).any()


def accept_correction(
    search: Search, region: Region, found: Point, flown: Array, record: Array
) -> Search:
    """Moves to the better of the two trials if it is a gain, and resizes the trust region."""
    plan = search.plan
    before, plain, corrected = (_merit(p, plan, region) for p in (search.at, search.trial, found))
    use_found = flown & (corrected < plain)
    gain = before - jnp.where(use_found, corrected, plain)
    moved, predicted = gain > 0, (gain > 0) & (gain > 0.1 * plan.gain)
    radius = jnp.where(
        predicted,
        jnp.maximum(search.radius, jnp.where(gain > 0.5 * plan.gain, 2 * plan.length, 0)),
        jnp.where(moved, 0.5, SHRINK) * plan.length,
    )
    # Slopes predict even noise over their own spacing, and a plateau over any length.
    telling = (plan.length > 100 * search.spacing) & (search.slopes[0] != 0).any()
    return _reviewed(search, region, before, gain, record)._replace(
        at=choose(moved, choose(use_found, found, search.trial), search.at),
        plan=plan._replace(z=plan.z + jnp.where(use_found, _shift(search, region), 0)),
        radius=radius,
        age=search.age + 1,
        moved=moved,
        wary=search.wary | (plain == jnp.inf),
        trusted=search.trusted | (predicted & telling),
    )


def _reviewed(search: Search, region: Region, merit: Array, gain: Array, record: Array) -> Search:
    """Ends a search that has arrived, or that is not worth going on with."""
    plan, f, eps = search.plan, search.at.values[0], jnp.finfo(merit.dtype).eps
    rounding = 4 * eps * abs(f) + times(plan.weights, plan.margin)
    converged = ~(plan.gain > rounding) | (plan.length < 10 * eps) | (merit == jnp.inf)
    interior = ~plan.restoring & (plan.length < 0.9 * search.radius)
    hopeless = interior & (search.age > 2) & (merit - HOPE * plan.gain > record)
    stuck = plan.restoring & (plan.gain < STUCK * (merit - f) * jnp.minimum(10 * search.radius, 1))
    collapsed = search.radius < 0.01 * search.spacing * region.zoom(search.at.x)
    # The record already counts this search's own step, which may have gained more than predicted.
    leading = merit - jnp.fmax(plan.gain, 2 * gain) <= record
    old = search.age > jnp.where(leading, MAX_LEADING_AGE, MAX_AGE)
    # On a plateau the model converges without having seen the basin.
    sensed = ((search.slopes != 0).any(0) | (region.span == 0)).all()
    return search._replace(
        running=~(converged | hopeless | stuck | collapsed | old),
        leading=leading,
        floor=jnp.where((converged | hopeless) & interior & sensed, merit - plan.gain, jnp.inf),
    )


def _neighbours(search: Search, region: Region) -> Array:
    x, span = search.at.x, region.span * region.zoom(search.at.x)
    # Far from the origin x itself is coarse, so the offset grows.
    offset = search.spacing * jnp.sqrt(span) * jnp.sqrt(jnp.maximum(span, abs(x)))
    probed = jnp.where(x + offset > region.upper, x - offset, x + offset)
    return clip(probed, region.lower, region.upper)


def _reached(search: Search, region: Region, z: Array) -> Array:
    move = jnp.nan_to_num(times(search.root, z))
    limit = jnp.where(search.plan.restoring, 1, 2) * search.radius
    return clip(
        search.at.x + region.span * jnp.clip(move, -limit, limit), region.lower, region.upper
    )


def _shift(search: Search, region: Region) -> Array:
    """The second-order correction: a Newton step to just inside the active constraints."""
    plan, constraints = search.plan, search.trial.values[1:]
    inside = plan.margin + OVERSHOOT * region.violations(constraints)
    inside = jnp.minimum(inside, (region.high - region.low) / 2)
    aim = jnp.where(plan.multipliers > 0, region.high - inside, region.low + inside)
    return times(plan.response.T, jnp.where(plan.multipliers != 0, aim - constraints, 0))


def _merit(point: Point, plan: Plan, region: Region) -> Array:
    merit = point.values[0] + times(plan.weights, region.violations(point.values[1:]))
    return jnp.where(jnp.isfinite(merit), merit, jnp.inf)
