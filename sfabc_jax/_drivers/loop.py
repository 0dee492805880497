"""The compiled path: a batch of runs on a problem that JAX can trace."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._drivers.cycle import Evaluate, Search
from sfabc_jax._drivers.evaluation import as_points
from sfabc_jax._drivers.job import Job
from sfabc_jax._drivers.readout import as_result, as_state, best_point, record
from sfabc_jax._results.result import Result
from sfabc_jax._results.state import State, join_runs


def init_batch(job: Job) -> State:
    search, colony, _ = _open(job)
    return as_state(search, job.space, colony)


def step_batch(job: Job) -> State:
    search, colony, evaluate = _open(job)
    return as_state(search, job.space, search.cycle(colony, search.valid, evaluate))


def solve_batch(job: Job, records: int) -> Result:
    search, colony, evaluate = _open(job)

    def run_until(colony: Colony, last_cycle: jax.Array) -> tuple[Colony, Any]:
        # A scan of cycles that can end early, and whose length need not be known when compiling.
        def cycle(carry: tuple[Colony, jax.Array]) -> tuple[Colony, jax.Array]:
            colony = search.cycle(*carry, evaluate)
            return colony, search.running(colony, last_cycle)

        carry = colony, search.running(colony, last_cycle)
        colony, _ = lax.while_loop(lambda carry: carry[1].any(), cycle, carry)
        return colony, record(search, job.space, colony) if records else None

    last_cycle = job.stop.last_cycle(colony)
    if records:
        marks = _evenly_spaced(colony.cycle, last_cycle, records)
        colony, history = lax.scan(run_until, colony, marks)
    else:
        colony, history = run_until(colony, last_cycle)
    result = as_result(search, job.space, colony)
    # Keeping g through every cycle would cost more than evaluating one point again.
    f, _, g, _ = job.functions.values(best_point(search, colony).x, True)
    f = jnp.where(
        result.violation < jnp.inf, result.f, jnp.where(search.valid, job.space.sign * f, jnp.nan)
    )
    return dataclasses.replace(result, f=f, ineq=g.T, history=jax.tree.map(jnp.transpose, history))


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


def _open(job: Job) -> tuple[Search, Colony, Evaluate]:
    def evaluate(flight: Flight) -> Points:
        return as_points(flight, job.functions.values(flight.x, job.method._builds_models))

    search, counts = job.search(), job.functions.counts
    if isinstance(job.start, State):
        colony = resumed(job, *counts)
    else:
        flight = search.first_flight(job.x0)
        colony = search.found_colony(flight, evaluate(flight), *job.plan(*counts))
    return search.planned(colony), colony, evaluate


def _evenly_spaced(first: jax.Array, last: jax.Array, count: int) -> jax.Array:
    """(count, runs) cycles after `first`, ending at `last`, without overflowing int32."""
    whole, rest = jnp.divmod(last - first, count)
    steps = jnp.arange(1, count + 1, dtype=jnp.int32)[:, None]
    return first + whole * steps + (rest * steps + count - 1) // count
