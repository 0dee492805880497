"""The base of a method that a user writes from nothing."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._internals import PyTree
from sfabc_jax._colony import bees, phase, random
from sfabc_jax._colony import state as lanes
from sfabc_jax._colony.hive import Hive, choose
from sfabc_jax._methods import base
from sfabc_jax._methods.own import mapping
from sfabc_jax._methods.own.views import Flight, Points, Run


@dataclass(frozen=True, kw_only=True)
class Method(base.Method):
    """Subclass it as a frozen dataclass, and write `ask`. `init` and `tell` are optional.

    The loop draws and evaluates the first `sn` sources. In each cycle it then evaluates the points
    that `ask` returns, and passes them to `tell`. It keeps the best point and the budget itself.

    Args:
        sn: the number of points in `run.sources`.
        mcn: the number of cycles. By default 5800, or as many as it takes to spend
            `max_evaluations`.
        limit: for a method that abandons sources by their `trials`. The loop does not use it.
        tolerance: the largest |h| that counts as satisfied.
    """

    def init(self, run: Run, key: jax.Array) -> PyTree:
        """The method's own state: any pytree of numeric arrays. By default there is none."""
        return None

    def ask(self, run: Run, key: jax.Array) -> Flight:
        """The next points to evaluate, in any fixed number."""
        raise NotImplementedError(f"{type(self).__name__} needs a method ask(self, run, key)")

    def tell(self, run: Run, found: Points) -> Run:
        """The run after those points, made with `run.replace`.

        By default each point replaces the source in its row if it is no worse. A point that was
        not wanted, or that the budget did not allow, has an infinite f and violation.
        """
        if len(found) != self.sn:
            raise ValueError(
                f"{type(self).__name__}.ask returned {len(found)} points for sn = {self.sn} "
                "sources, so the method needs a tell of its own"
            )
        sources = run.sources.replaced(~run.sources.beats(found), found)
        return run.replace(
            sources=sources, trials=jnp.where(found.beats(run.sources), 0, run.trials + 1)
        )

    _hooks = ("init", "ask", "tell")

    @property
    def _phases(self) -> tuple[phase.Phase, ...]:  # type: ignore[override]
        return (phase.Phase(Method._propose, Method._accept),)

    def _budget(self, mcn: jax.Array, max_evaluations: jax.Array | None) -> jax.Array:
        return jnp.asarray(jnp.inf) if max_evaluations is None else max_evaluations

    def _start(self, hive: Hive, colony: lanes.Colony) -> lanes.Colony:
        return colony._replace(extra=_stored(self._first_state(hive, colony)))

    def _first_state(self, hive: Hive, colony: lanes.Colony) -> PyTree:
        def first(own: Method, run: Run, key: jax.Array) -> PyTree:
            leaves, structure = jax.tree.flatten(own.init(run, key))
            for leaf in leaves:
                kind = getattr(getattr(leaf, "dtype", None), "kind", None)
                if not isinstance(leaf, int | float) and kind not in ("f", "i", "u", "b"):
                    raise TypeError(
                        f"{type(own).__name__}.init must return real numbers, got {leaf!r}. "
                        "A state needs no key, since each call gets a fresh one."
                    )
            return jax.tree.unflatten(
                structure, [jnp.asarray(a, jnp.result_type(a)) for a in leaves]
            )

        keys = random.keys(colony.key, colony.cycle, bees.FREE_STREAM)
        return mapping.map_runs(first, self, mapping.view(self, hive, colony), keys)

    def _view(self, hive: Hive, colony: lanes.Colony) -> Run:
        """A saved state holds only the leaves, so `init` gives their structure again."""
        outline = jax.eval_shape(lambda: self._first_state(hive, colony))
        leaves = [jnp.moveaxis(leaf, -1, 0) for leaf in jax.tree.leaves(colony.extra)]
        if [a.shape for a in leaves] != [a.shape for a in jax.tree.leaves(outline)]:
            raise ValueError(f"the state does not hold what {type(self).__name__}.init returns")
        state = jax.tree.unflatten(jax.tree.structure(outline), leaves)
        return mapping.view(self, hive, colony).replace(state=state)

    def _propose(self, hive: Hive, colony: lanes.Colony) -> phase.Flight:
        runs = self._view(hive, colony)
        flight, own = mapping.fly("ask", self, hive, colony, runs, bees.EMPLOYED)
        if own.state is None:
            return flight
        state = _like(runs.state, own.state, f"{type(self).__name__}.ask", "state")
        return flight._replace(memo=_stored(state))

    def _accept(
        self, hive: Hive, colony: lanes.Colony, flight: phase.Flight, found: lanes.Points
    ) -> lanes.Colony:
        def told(own: Method, run: Run, found: Points) -> Run:
            after, where = own.tell(run, found), f"{type(own).__name__}.tell"
            if not isinstance(after, Run):
                raise TypeError(f"{where} must return run.replace(...), got {type(after).__name__}")
            names = "sources", "trials", "state"
            return run.replace(
                **{n: _like(getattr(run, n), getattr(after, n), where, n) for n in names}
            )

        asked = colony if flight.memo is None else colony._replace(extra=flight.memo)
        runs = mapping.map_runs(
            told, self, self._view(hive, asked), mapping.as_rows(hive, colony, found)
        )
        x, f, excess, h = map(mapping.as_lanes, _parts(runs.sources))
        sources = colony.sources._replace(x=x, f=f, excess=excess, h=h)
        new = sources, mapping.as_lanes(runs.trials), _stored(runs.state)
        # A run that was granted no point has stopped, or wants none, and stays as it is.
        flew = hive.by_run(flight.flown).any(1)
        sources, trials, extra = choose(flew, new, (colony.sources, colony.trials, colony.extra))
        return colony._replace(sources=sources, trials=trials, extra=extra)


def _parts(points: Points) -> tuple[jax.Array, ...]:
    return points.x, points.f, points._excess, points._h


def _stored(state: PyTree) -> tuple[jax.Array, ...] | None:
    """The leaves, with the runs last as in all of a colony."""
    return tuple(jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(state)) or None


def _like(old: PyTree, new: PyTree, where: str, name: str) -> PyTree:
    """`new` in the types of `old`, whose structure and shapes it must have."""
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (old, new))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise ValueError(f"{where} must keep the shapes of its {name}, {before}, but gave {after}")

    def cast(a: jax.Array, b: jax.Array) -> jax.Array:
        if not np.can_cast(jnp.result_type(b), a.dtype, "same_kind"):
            raise TypeError(f"{where} turned a {a.dtype} of its {name} into a {jnp.result_type(b)}")
        return jnp.asarray(b, a.dtype)

    return jax.tree.map(cast, old, new)
