"""How an iteration of a local search ends: the move, the new radius, and whether to go on."""

import jax.numpy as jnp
from jax import Array

from sfabc_jax._methods.plus.runwise import choose
from sfabc_jax._methods.plus.sqp import search as sqp
from sfabc_jax._methods.plus.sqp.model import Region
from sfabc_jax._methods.plus.sqp.search import Search
from sfabc_jax._qp import times

SUFFICIENT_DECREASE = 0.1  # of the predicted gain
CONTRACTION = 0.4  # of the step's length, for the radius after one that gained less
# A run's k-th search ends when k times this many gains like the next would not set a record. So the
# first ones look at many basins, and later ones have the patience to pass a saddle.
LOOKAHEAD = 10.0
MAX_ITERATIONS = 100  # or ten times as many for a search that holds the record


def concluded(search: Search, region: Region, new: Array, record: Array, k: Array) -> Search:
    """After a step whose best trial had the merit `new`."""
    plan, f, centred = search.plan, search.at.values[0], search.stage == sqp.CENTRED
    eps, zoom = jnp.finfo(f.dtype).eps, region.zoom(search.at.x)
    merit = region.merit(search.at.values, plan.weights)
    gain = merit - new
    moved, predicted = gain > 0, (gain > 0) & (gain > SUFFICIENT_DECREASE * plan.gain)
    at = choose(moved, search.trial, search.at)
    expanded = jnp.maximum(search.radius, jnp.where(gain > plan.gain / 2, 2 * plan.length, 0))

    in_bands = jnp.where(centred, times(abs(plan.multipliers), region.high), 0)  # yet to be gained
    least, outside = merit - in_bands, (region.violations(at.values[1:]) > 0).any()
    # The record already counts this search's own step, which may have gained more than predicted.
    leading = ~plan.restoring & (least - jnp.fmax(abs(plan.gain), 2 * gain) <= record)
    rounding = 4 * eps * abs(f) + 0.1 * times(plan.weights, plan.margin)
    arrived = ~(plan.gain > rounding) | (plan.length < 10 * eps)
    advances = jnp.where(
        centred,
        arrived | (~plan.restoring & (plan.gain < 0.01 * in_bands)),
        arrived & outside & (f <= record) & (search.stage == sqp.BANDED),
    )
    arrived &= ~advances

    scale = jnp.clip(10 * search.radius, jnp.where(predicted, 0, 0.1), 1)
    slow = plan.gain < 0.01 * (merit - f) * scale
    within = ~plan.restoring & (plan.length < 0.9 * search.radius)
    behind = least - LOOKAHEAD * k * abs(plan.gain) > record
    shortest = zoom * jnp.where(leading & search.trusted, sqp.finest(search), search.spacing / 100)
    endings = {
        sqp.STALLED: (merit == jnp.inf) | (search.radius < shortest),
        sqp.INFEASIBLE: plan.restoring & outside & (slow | arrived) & ~advances,
        sqp.CONVERGED: ~plan.restoring & arrived,
        sqp.DOMINATED: within & behind & (search.iterations > 2),
        sqp.EXHAUSTED: search.iterations > jnp.where(leading, 10, 1) * MAX_ITERATIONS,
    }
    status = search.status
    for code, holds in reversed(endings.items()):
        status = jnp.where(holds, code, status)
    # On a plateau the model converges without having seen the basin.
    sensed = ((search.slopes != 0).any(0) | (region.span == 0)).all()
    bottomed = ((status == sqp.CONVERGED) | (status == sqp.DOMINATED)) & within & sensed
    # Slopes predict even noise over their own spacing, and a plateau over any length.
    telling = (plan.length > 100 * search.spacing) & (search.slopes[0] != 0).any()
    trusted = (search.trusted & (search.iterations > 0)) | (predicted & telling)
    return search._replace(
        at=at,
        plan=plan._replace(z=jnp.where(moved, plan.z, 0)),
        radius=jnp.where(predicted | advances, expanded, CONTRACTION * plan.length),
        floor=jnp.where(bottomed, least - plan.gain, jnp.inf),
        iterations=search.iterations + 1,
        status=status,
        stage=search.stage + advances,
        # A failed step as short as the differences calls for finer ones.
        stale=moved | (leading & trusted & (plan.length < 10 * search.spacing * zoom)),
        trusted=trusted,
        leading=leading,
    )
