"""How an iteration of a local search ends: the move, the new radius, and whether to go on.

The rule is the usual one. A step is taken if it lowers the merit function at all. The radius
grows if the step gained most of what the model predicted, and shrinks if it gained little of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import choose
from sfabc_jax._methods.plus.sqp import differences, search
from sfabc_jax._methods.plus.sqp.differences import FINER_THAN_STEP
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.state import SQP
from sfabc_jax._qp import times

SUFFICIENT_DECREASE = 0.1  # of the predicted gain: a step that gains less has failed
GOOD_DECREASE = 0.5  # and one that gains more lets the radius grow
EXPANSION, CONTRACTION = 2.0, 0.4  # the next radius, in lengths of the step
INSIDE = 0.9  # of the radius: a shorter step is the model's own minimum
NEGLIGIBLE = 0.01  # of the violation, or of what the equalities' bands offer, for a step's gain
# A run's k-th search is given up if LOOKAHEAD·k more steps like its next would not beat the
# incumbent. So early searches visit many basins, and later ones have the patience to pass a saddle.
LOOKAHEAD = 10.0
LEAST_ITERATIONS = 3  # before that, the model knows too little to give up on
MAX_ITERATIONS, MAX_LEADING_ITERATIONS = 100, 3000


class _Assessment(NamedTuple):
    """Of an iteration's step."""

    merit: Array  # before it
    least: Array  # the same, less what the equalities' bands have yet to give
    moved: Array
    succeeded: Array  # it gained a fair share of the prediction
    arrived: Array  # the model sees nothing more to gain
    advances: Array  # in this stage, but there is another
    outside: Array  # the search's point is now infeasible
    leading: Array
    inside: Array  # the radius did not limit it


def concluded(sqp: SQP, region: Region, new: Array, incumbent: Array, k: Array) -> SQP:
    """After a step of the run's k-th search whose best trial had the merit `new`."""
    step, zoom, seen = sqp.step, region.zoom(sqp.at.x), _assess(sqp, region, new, incumbent)
    status = _status(sqp, seen, zoom, incumbent, k)
    good = seen.merit - new > GOOD_DECREASE * step.gain
    expanded = jnp.maximum(sqp.radius, jnp.where(good, EXPANSION * step.length, 0))

    # On a plateau the model converges without having seen the basin.
    sensed = ((sqp.jacobian != 0).any(0) | (region.span == 0)).all()
    bottomed = ((status == search.CONVERGED) | (status == search.DOMINATED)) & seen.inside & sensed
    # Differences predict even noise over their own spacing, and a plateau over any length.
    telling = (step.length > FINER_THAN_STEP * sqp.spacing) & (sqp.jacobian[0] != 0).any()
    trusted = (sqp.trusted & (sqp.iterations > 0)) | (seen.succeeded & telling)
    # A failed step that is about as short as the differences calls for finer ones.
    blurred = (step.length < 10 * sqp.spacing * zoom) & (differences.finest(sqp) < sqp.spacing)
    return sqp._replace(
        at=choose(seen.moved, sqp.trial, sqp.at),
        step=step._replace(z=jnp.where(seen.moved, step.z, 0)),
        radius=jnp.where(seen.succeeded | seen.advances, expanded, CONTRACTION * step.length),
        floor=jnp.where(bottomed, seen.least - step.gain, jnp.inf),
        iterations=sqp.iterations + 1,
        status=status,
        stage=sqp.stage + seen.advances,
        stale=seen.moved | (seen.leading & trusted & blurred),
        trusted=trusted,
        leading=seen.leading,
    )


def _assess(sqp: SQP, region: Region, new: Array, incumbent: Array) -> _Assessment:
    step, f, centred = sqp.step, sqp.at.values[0], sqp.stage == search.CENTRED
    eps, merit = jnp.finfo(f.dtype).eps, region.merit(sqp.at.values, step.weights)
    gain = merit - new
    values = jnp.where(gain > 0, sqp.trial.values, sqp.at.values)
    outside = (region.violations(values[1:]) > 0).any()
    in_bands = jnp.where(centred, times(abs(step.multipliers), region.high), 0)
    least = merit - in_bands

    rounding = 4 * eps * abs(f) + SUFFICIENT_DECREASE * times(step.weights, step.margin)
    arrived = ~(step.gain > rounding) | (step.length < 10 * eps)
    advances = jnp.where(
        centred,
        arrived | (~step.restoration & (step.gain < NEGLIGIBLE * in_bands)),
        arrived & outside & (f <= incumbent) & (sqp.stage == search.BANDED),
    )
    return _Assessment(
        merit=merit,
        least=least,
        moved=gain > 0,
        succeeded=(gain > 0) & (gain > SUFFICIENT_DECREASE * step.gain),
        arrived=arrived & ~advances,
        advances=advances,
        outside=outside,
        # The incumbent already counts this step, which may have gained more than predicted.
        leading=~step.restoration & (least - jnp.fmax(abs(step.gain), 2 * gain) <= incumbent),
        inside=~step.restoration & (step.length < INSIDE * sqp.radius),
    )


def _status(sqp: SQP, seen: _Assessment, zoom: Array, incumbent: Array, k: Array) -> Array:
    """The first reason to end that holds, or else RUNNING."""
    step = sqp.step
    # A short step may gain little, unless it is short because it keeps failing.
    length = jnp.clip(10 * sqp.radius, jnp.where(seen.succeeded, 0, 0.1), 1)
    slow = step.gain < NEGLIGIBLE * (seen.merit - sqp.at.values[0]) * length
    behind = seen.least - LOOKAHEAD * k * abs(step.gain) > incumbent
    shortest = sqp.spacing / FINER_THAN_STEP
    shortest = jnp.where(
        seen.leading & sqp.trusted, jnp.minimum(differences.finest(sqp), shortest), shortest
    )
    most = jnp.where(seen.leading, MAX_LEADING_ITERATIONS, MAX_ITERATIONS)
    endings = {
        search.STALLED: (seen.merit == jnp.inf) | (sqp.radius < zoom * shortest),
        search.INFEASIBLE: step.restoration & seen.outside & (slow | seen.arrived) & ~seen.advances,
        search.CONVERGED: ~step.restoration & seen.arrived,
        search.DOMINATED: seen.inside & behind & (sqp.iterations >= LEAST_ITERATIONS),
        search.EXHAUSTED: sqp.iterations > most,
    }
    status = sqp.status
    for code, holds in reversed(endings.items()):
        status = jnp.where(holds, code, status)
    return status
