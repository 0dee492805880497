"""Goes on from a state. One whose values are of another problem is evaluated again."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from sfabc_jax._colony.hive import choose
from sfabc_jax._colony.random import threefry
from sfabc_jax._colony.state import Colony
from sfabc_jax._loop.cycle import Search
from sfabc_jax._loop.job import Job
from sfabc_jax._loop.readout import best_point
from sfabc_jax._results.state import State, join_runs, split_runs

_EVALUATIONS_A_SOURCE = 20  # that must be left for each old source to be worth another look


def resumed(job: Job, inequalities: int, equalities: int) -> Colony:
    """The colony of the job's state, under the job's plan."""
    colony = join_runs(job.start._colony)
    if len(colony.sources.h) != equalities:
        raise ValueError(
            f"the state is from another problem: it has {len(colony.sources.h)} equalities, "
            f"not {equalities}"
        )
    mcn, budget = job.plan(inequalities, equalities)
    return colony._replace(
        mcn=jnp.full_like(colony.mcn, mcn), budget=jnp.full_like(colony.budget, budget)
    )


def up_to_date(job: Job, search: Search) -> Colony:
    """The resumed colony, founded again in each run whose problem has changed."""
    old, changed = resumed(job, *job.functions.counts), _has_changed(job)
    if _shapes(_founded_again.eval_shape(job, search, old, changed)) != _shapes(old):
        return _founded_again(job, search, old, jnp.ones_like(changed))  # as for more inequalities
    return lax.cond(
        changed.any(),
        lambda: choose(changed, _founded_again(job, search, old, changed), old),
        lambda: old,
    )


def with_new_runs(job: Job) -> Job:
    """A run that is over and meets another problem starts its counts and its plan again."""
    if not isinstance(job.start, State):
        return job
    colony, planned = join_runs(job.start._colony), resumed(job, *job.functions.counts)
    over = (colony.cycle >= planned.mcn) | (job.stop.remaining(colony) <= 0)
    zero = jnp.zeros_like(colony.cycle)
    new = colony._replace(cycle=zero, evaluations=zero, key=_next_key(colony))
    if job.stop.max_evaluations is not None:
        new = new._replace(mcn=zero, budget=zero.astype(float))
    colony = split_runs(choose(over & _has_changed(job), new, colony), len(zero))
    return dataclasses.replace(job, start=dataclasses.replace(job.start, _colony=colony))


def _has_changed(job: Job) -> jax.Array:
    return (job.start._checksum != job.checksum).any(1)


@functools.partial(jax.jit, inline=True)  # traced once
def _founded_again(job: Job, search: Search, old: Colony, changed: jax.Array) -> Colony:
    """From the incumbent and up to half of the sources, which may all have met in one point."""
    hive, left = search.hive, search.stop.remaining(old)
    incumbent = best_point(search, old).x
    x0 = jnp.concatenate([incumbent[..., None], hive.by_run(old.sources.x)[..., :-1]], -1)
    kept = jnp.clip(left // _EVALUATIONS_A_SOURCE, 1, hive.sn // 2)
    x0 = jnp.where(hive.by_run(hive.slot) < kept[:, None], x0, jnp.nan).transpose(1, 2, 0)
    search = search._replace(
        stop=search.stop._replace(max_evaluations=left),
        valid=search.valid & changed,
        near=None if old.box is None else search.near,
    )
    # With the run's own key, the random sources would be those that it began with.
    other = dataclasses.replace(hive, seeds=jnp.repeat(_next_key(old), hive.sn, 1))
    flight = search._replace(hive=other).first_flight(x0)
    keep_g = len(old.best.g) > 0
    found = search.evaluate(job.functions, flight, old.evaluations, keep_g=keep_g)
    new = search.found_colony(flight, found, old.mcn, old.budget, keep_g=keep_g, cycle=old.cycle)
    return new._replace(
        evaluations=old.evaluations + new.evaluations, mcn=old.mcn, budget=old.budget
    )


def _shapes(colony: Colony) -> Colony:
    return jax.tree.map(lambda leaf: leaf.shape, colony)


def _next_key(colony: Colony) -> jax.Array:
    # No cycle draws at this counter.
    counter = colony.evaluations.astype(jnp.uint32), jnp.full_like(colony.key[0], 2**32 - 1)
    return jnp.stack(threefry((colony.key[0], colony.key[1]), *counter))
