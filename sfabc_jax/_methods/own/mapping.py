"""Maps a function of one run over a batch, and converts between its rows and the colony's lanes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._internals import PyTree
from sfabc_jax._colony import bees, moves, phase, random
from sfabc_jax._colony import state as lanes
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.ordering import best_of, rank, violation
from sfabc_jax._methods.base import Method
from sfabc_jax._methods.own.views import Flight, Points, Run


def map_runs(function: Callable[..., PyTree], method: Method, runs: Run, *others: PyTree) -> PyTree:
    """`function(method, run, *others)`, where the method's numbers are that run's scalars."""
    leaves, structure = jax.tree.flatten(method)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]

    def one(own: list[jax.Array], *inputs: PyTree) -> PyTree:
        return function(jax.tree.unflatten(structure, own), *inputs)

    shared = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]
    return jax.vmap(one, (axes, 0, *[0] * len(others)))(shared, runs, *others)


def view(method: Method, hive: Hive, colony: lanes.Colony) -> Run:
    """With a leading axis of runs, and without the method's own state."""
    best = best_of(colony.best, hive.runs, method.tolerance)
    final = colony._replace(delta=method.tolerance, epsilon=jnp.zeros(1))
    shape = len(best.x), hive.runs
    lower, upper = (jnp.broadcast_to(bound[:, :: hive.sn], shape).T for bound in hive.box)
    return Run(
        sources=as_rows(hive, colony, colony.sources),
        best=as_rows(hive, final, best)[:, 0],
        trials=hive.by_run(colony.trials),
        lower=lower,
        upper=upper,
        cycle=colony.cycle,
        progress=jnp.maximum(colony.evaluations / colony.budget, colony.cycle / colony.mcn).clip(
            0, 1
        ),
    )


def as_rows(hive: Hive, colony: lanes.Colony, points: lanes.Points) -> Points:
    level = rank(points, colony.delta, colony.epsilon).level
    parts = points.x, points.f, violation(points, colony.delta), level, points.excess, points.h
    return Points(*(jnp.moveaxis(hive.by_run(part), (-2, -1), (0, 1)) for part in parts))


def as_lanes(rows: jax.Array) -> jax.Array:
    """From (runs, points, ...) to (..., lanes)."""
    return jax.lax.collapse(jnp.moveaxis(rows, (0, 1), (-2, -1)), rows.ndim - 2)


def fly(
    name: str, method: Method, hive: Hive, colony: lanes.Colony, runs: Run, stream: int
) -> tuple[phase.Flight, Flight]:
    """Calls the user's phase of this name. Gives its flight in lanes, and as it was returned."""

    def checked(own: Method, run: Run, key: jax.Array) -> Flight:
        return _checked(getattr(own, name)(run, key), f"{type(own).__name__}.{name}", name, run)

    flight = map_runs(checked, method, runs, random.keys(colony.key, colony.cycle, stream))
    x = as_lanes(moves.clip(flight.x, runs.lower[:, None], runs.upper[:, None]))
    if flight.wanted is None:
        return phase.Flight(x), flight
    return phase.Flight(x, as_lanes(flight.wanted)).in_order(hive), flight


def employed(method: Method, hive: Hive, colony: lanes.Colony) -> phase.Flight:
    return fly("employed", method, hive, colony, view(method, hive, colony), bees.EMPLOYED)[0]


def onlookers(method: Method, hive: Hive, colony: lanes.Colony) -> phase.Flight:
    flight, own = fly("onlookers", method, hive, colony, view(method, hive, colony), bees.ONLOOKERS)
    slots = hive.slot if own.source is None else as_lanes(jnp.asarray(own.source) % hive.sn)
    return flight._replace(memo=hive.first + slots.astype(jnp.uint32))


def scouts(method: Method, hive: Hive, colony: lanes.Colony) -> phase.Flight:
    flight, _ = fly("scouts", method, hive, colony, view(method, hive, colony), bees.SCOUTS)
    return (
        flight._replace(flown=bees.spent(method, hive, colony)) if flight.flown is None else flight
    )


def any_scouts(method: Method, hive: Hive, colony: lanes.Colony) -> jax.Array:
    """XLA drops the work for the points themselves."""
    return scouts(method, hive, colony).flown


def _checked(flight: object, where: str, name: str, run: Run) -> Flight:
    if not isinstance(flight, Flight):
        raise TypeError(f"{where} must return an extend.Flight, got {type(flight).__name__}")
    x, (sn, n) = jnp.asarray(flight.x), run.x.shape
    rows = len(x) if name == "ask" and x.ndim == 2 and len(x) else sn
    if x.shape != (rows, n):
        wanted = f"(points, {n})" if name == "ask" else f"(sn, n) = ({sn}, {n})"
        raise ValueError(f"{where} must return x of shape {wanted}, got {x.shape}")
    for part, kinds, what in (("wanted", "b", "booleans"), ("source", "iu", "integers")):
        value = getattr(flight, part)
        value = None if value is None else jnp.asarray(value)
        if value is not None and (
            value.shape != (rows,) or np.dtype(value.dtype).kind not in kinds
        ):
            raise ValueError(
                f"{where} must return `{part}` as {what} of shape ({rows},), "
                f"got {value.dtype} of shape {value.shape}"
            )
        flight = flight._replace(**{part: value})  # type: ignore[arg-type]
    for part, owner in (("source", "onlookers"), ("state", "ask")):
        if getattr(flight, part) is not None and name != owner:
            raise ValueError(f"{where} returned `{part}`, which only {owner} may")
    return flight._replace(x=x.astype(run.x.dtype))
