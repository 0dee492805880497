"""The one cycle, cut where it needs values. Each stage is compiled once for a shape of problem.

A *table* holds a block of points as columns: the coordinates, then f, g and h.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._internals import Categories, Floats
from sfabc_jax._batching.program import as_batch
from sfabc_jax._black_box.staged.packing import Layout, layout_of
from sfabc_jax._black_box.staged.stage import Stage
from sfabc_jax._colony.ordering import violation
from sfabc_jax._colony.phase import Flight
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._loop.cycle import Search
from sfabc_jax._loop.evaluation import Values, as_points, finite_excess
from sfabc_jax._loop.job import Job
from sfabc_jax._loop.readout import as_result
from sfabc_jax._loop.resuming import resumed
from sfabc_jax._loop.stopping import UNLIMITED
from sfabc_jax._results.result import Result
from sfabc_jax._results.space import Space
from sfabc_jax._xla.arrays import rows_of


class Progress(NamedTuple):
    """One run, somewhere in a cycle."""

    search: Search
    start: Colony  # as the cycle found it
    colony: Colony
    running: jax.Array
    phase: jax.Array  # the one to fly next, or their number at the end of the cycle
    flight: Flight | None = None  # that phase's, once it has been proposed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Key:
    """A PRNG key in NumPy."""

    bits: Any  # traced within a stage
    kind: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, key: jax.Array) -> "Key":
        with jax.core.eval_context():
            return cls(np.asarray(jax.random.key_data(key)), jax.random.key_impl(key))  # type: ignore[arg-type]

    def wrapped(self) -> jax.Array:
        return jax.random.wrap_key_data(self.bits, impl=self.kind)


class Verdict(NamedTuple):
    """A run so far, in coordinates, and with f and h as the methods see them."""

    result: Result
    violations: Floats  # of the sources, judged as the result is


@Stage
def scatter(job: Job) -> Flight:
    """The first sources."""
    job = _as_batch(job)
    return job.search().first_flight(job.x0)


@Stage
def found(opening: tuple[Job, Flight], counts: tuple[int, int], *, table: jax.Array) -> Progress:
    job, (flight, points) = _as_batch(opening[0]), _read(opening[1], table, counts[0])
    search, plan = job.search(), job.plan(*counts)
    return _between_cycles(search, search.found_colony(flight, points, *plan, keep_g=True))


@Stage
def resume(job: Job, counts: tuple[int, int]) -> Progress:
    job = _as_batch(job)
    return _between_cycles(job.search(), resumed(job, *counts))


@Stage
def next_cycle(now: Progress, may_stall: bool) -> Progress:
    search, start, colony, _, phase, _ = now
    watcher = search if may_stall else search._replace(stop=search.stop._replace(stall=None))
    start = watcher.end(start, colony)
    running = search.running(start, search.stop.last_cycle(start))
    return _reach(Progress(search, start, search.begin(start, running), running, phase), 0)


@Stage
def propose(now: Progress, phase: int) -> Progress:
    return _propose(now, phase)


@Stage
def accept(now: Progress, phase: int, *, table: jax.Array) -> Progress:
    assert now.flight is not None
    flight, points = _read(now.flight, table, len(now.colony.best.g))
    colony = now.search.accept(now.search.phases[phase], now.colony, flight, points)
    return _reach(now._replace(colony=colony, flight=None), phase + 1)


@Stage
def judge(now: tuple[Search, Colony]) -> Verdict:
    search, colony = now
    result = as_result(search, Space.plain(len(colony.sources.x)), colony)
    result = jax.tree.map(lambda leaf: leaf[0], dataclasses.replace(result, state=None))  # type: ignore[arg-type]
    return Verdict(result, violation(colony.sources, search.method.tolerance))


def prepare_cycle(layout: Layout, may_stall: bool) -> None:
    """Goes through a cycle without data, which has all its stages compiled side by side."""
    first: Progress = layout.slots
    best = first.colony.best
    rows = best.x.shape[0] + 1 + best.g.shape[0] + best.h.shape[0]
    layout = next_cycle.prepare(layout, may_stall)
    for phase in range(len(first.search.phases)):
        if layout.slots.flight is None:
            layout = propose.prepare(layout, phase)
        layout = accept.prepare(layout, phase, table=(rows, layout.slots.flight.x.shape[1]))
    judge.prepare(layout_of((first.search, first.start._replace(extra=None))))


def without_labels(job: Job) -> Job:
    """The stages need only the number of a variable's categories, which may be any objects."""
    variables = job.space.variables
    counted = tuple((i, Categories(("",) * len(kind.values))) for i, kind in variables.categories)
    space = dataclasses.replace(
        job.space, variables=dataclasses.replace(variables, categories=counted)
    )
    return dataclasses.replace(job, space=space)


def _as_batch(job: Job) -> Job:
    if isinstance(job.start, Key):
        job = dataclasses.replace(job, start=job.start.wrapped())
    return as_batch(job, None)[0]


def _between_cycles(search: Search, colony: Colony) -> Progress:
    # Values that never stop a run stand in for None, so that these options share the stages.
    never = jnp.full(1, UNLIMITED, jnp.int32)
    idle = {"max_evaluations": never, "stall": never, "target": jnp.full(1, -jnp.inf, float)}
    stop = search.stop._replace(
        **{k: v for k, v in idle.items() if getattr(search.stop, k) is None}
    )
    search = search._replace(stop=stop).planned(colony)
    return Progress(search, colony, colony, search.valid, _index(len(search.phases)))


def _reach(now: Progress, first: int) -> Progress:
    """Finds the next phase that is due, and proposes it at once if it always is."""
    phases = now.search.phases
    if first < len(phases) and phases[first].due is None:
        return _propose(now, first)
    phase = _index(len(phases))
    for later in reversed(range(first, len(phases))):
        phase = jnp.where(now.search.is_due(phases[later], now.colony, now.running), later, phase)
    return now._replace(phase=phase)


def _propose(now: Progress, phase: int) -> Progress:
    flight, colony = now.search.propose(now.search.phases[phase], now.colony, now.running)
    return now._replace(colony=colony, phase=_index(phase), flight=flight)


def _index(phase: int) -> jax.Array:
    return jnp.asarray(phase, jnp.int32)


def _read(flight: Flight, table: jax.Array, inequalities: int) -> tuple[Flight, Points]:
    size = len(flight.x)
    x, (f,), g, h = jnp.split(table, [size, size + 1, size + 1 + inequalities])
    excess = jax.vmap(lambda column: finite_excess(rows_of([column])), 1)(g)
    flight = flight._replace(x=x)
    return flight, as_points(flight, Values(f, excess, g, h))
