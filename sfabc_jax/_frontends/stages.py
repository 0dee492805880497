"""The one cycle, cut where it needs values. Each stage is compiled once for a shape of problem.

A *table* holds a block of points as columns: the coordinates, then f, g and h.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sfabc_jax._batching.program import as_batch
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._colony.xla import rows_of
from sfabc_jax._drivers.cycle import Search
from sfabc_jax._drivers.evaluation import Values, as_points, finite_excess
from sfabc_jax._drivers.job import Job
from sfabc_jax._drivers.loop import resumed
from sfabc_jax._drivers.readout import as_result
from sfabc_jax._drivers.stopping import UNLIMITED
from sfabc_jax._frontends.packing import Packed, on_packed, pack
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import Space


class Progress(NamedTuple):
    """One run, somewhere in a cycle."""

    search: Search
    start: Colony  # as the cycle found it
    colony: Colony
    running: jax.Array
    phase: jax.Array  # the one to fly next, or their number at the end of the cycle
    flight: Flight | None = None  # that phase's, once it has been proposed


@jax.jit
def scatter(job: Job) -> tuple[Search, Flight]:
    """The first sources."""
    job, _ = as_batch(job, None)
    search = job.search()
    return search, search.first_flight(job.x0)


@functools.partial(jax.jit, static_argnums=3)
def found(search: Search, flight: Flight, table: Any, inequalities: int, plan: Any) -> Packed:
    flight, points = _read(flight, table, inequalities)
    return _between_cycles(search, search.found_colony(flight, points, *plan, keep_g=True))


@functools.partial(jax.jit, static_argnums=1)
def resume(job: Job, counts: tuple[int, int]) -> Packed:
    job, _ = as_batch(job, None)
    return _between_cycles(job.search(), resumed(job, *counts))


@on_packed
def next_cycle(now: Progress, may_stall: bool) -> Progress:
    search, start, colony, _, phase, _ = now
    watcher = search if may_stall else search._replace(stop=search.stop._replace(stall=None))
    start = watcher.end(start, colony)
    running = search.running(start, search.stop.last_cycle(start))
    return _reach(Progress(search, start, search.begin(start, running), running, phase), 0)


@on_packed
def propose(now: Progress, phase: int) -> Progress:
    return _propose(now, phase)


@on_packed
def accept(now: Progress, phase: int, table: Any) -> Progress:
    assert now.flight is not None
    flight, points = _read(now.flight, table, len(now.colony.best.g))
    colony = now.search.accept(now.search.method._phases[phase], now.colony, flight, points)
    return _reach(now._replace(colony=colony, flight=None), phase + 1)


@functools.partial(jax.jit, static_argnums=1)
def judge(search: Search, space: Space, colony: Colony) -> Result:
    """The result, without its state."""
    result = dataclasses.replace(as_result(search, space, colony), state=None)  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: leaf[0], result)


def _between_cycles(search: Search, colony: Colony) -> Packed:
    # Values that never stop a run stand in for None, so that these options share the stages.
    never = jnp.full(1, UNLIMITED, jnp.int32)
    idle = {"max_evaluations": never, "stall": never, "target": jnp.full(1, -jnp.inf, float)}
    stop = search.stop._replace(
        **{k: v for k, v in idle.items() if getattr(search.stop, k) is None}
    )
    search = search._replace(stop=stop).planned(colony)
    return pack(Progress(search, colony, colony, search.valid, _index(len(search.method._phases))))


def _reach(now: Progress, first: int) -> Progress:
    """Finds the next phase that is due, and proposes it at once if it always is."""
    phases = now.search.method._phases
    if first < len(phases) and phases[first].due is None:
        return _propose(now, first)
    phase = _index(len(phases))
    for later in reversed(range(first, len(phases))):
        phase = jnp.where(now.search.is_due(phases[later], now.colony, now.running), later, phase)
    return now._replace(phase=phase)


def _propose(now: Progress, phase: int) -> Progress:
    flight, colony = now.search.propose(now.search.method._phases[phase], now.colony, now.running)
    return now._replace(colony=colony, phase=_index(phase), flight=flight)


def _index(phase: int) -> jax.Array:
    return jnp.asarray(phase, jnp.int32)


def _read(flight: Flight, table: jax.Array, inequalities: int) -> tuple[Flight, Points]:
    size = len(flight.x)
    x, (f,), g, h = jnp.split(table, [size, size + 1, size + 1 + inequalities])
    excess = jax.vmap(lambda column: finite_excess(rows_of([column])), 1)(g)
    flight = flight._replace(x=x)
    return flight, as_points(flight, Values(f, excess, g, h))
