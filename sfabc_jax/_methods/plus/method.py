"""SFABCPlus: this project's own method, a colony and a local search that share one budget."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.phase import Flight, Phase
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.base import Method, size, switch
from sfabc_jax._methods.plus import epochs, forage, pace, refine


class Extra(NamedTuple):
    epoch: epochs.Epoch
    local: refine.Refinement | None

    @property
    def floor(self) -> Array:
        return jnp.asarray(jnp.inf) if self.local is None else self.local.floor


@dataclass(frozen=True, kw_only=True)
class SFABCPlus(Method):
    """A self-tuning colony with restarts, and SQP on finite differences. It is not the paper's.

    Local searches go first, and solve most smooth problems in a few hundred evaluations. The
    colony takes over when they stop paying, and they then polish its best source now and then.

    Args:
        sn: the number of food sources. A cycle evaluates one point for each, and in some cycles
            up to n + 3 more for the local search. As `max_evaluations` runs out the worst sources
            retire, down to 12, unless `mcn` is given.
        mcn: the number of cycles. By default enough to spend `max_evaluations`, or else about
            what `SFABC` does: 232,000 evaluations, or 152,000 for a problem with equalities.
        limit: the failed trials after which a source is abandoned for a smart flight (Eq. 6).
            By default a 500th of the budget, kept between 50 and 150.
        tolerance: the last δ, within which an equality counts as satisfied.
        local_search: False leaves the colony alone. Its state then holds no n × n matrix.
        onlookers: False sends no bees to change single variables of the best point so far.
        adaptation: False keeps the steps and the mix of flights as they start.
        restarts: False never scatters a colony that has converged or stalled.
        dynamic_tolerances: False holds ε at 0 and δ at `tolerance`.

    >>> SFABCPlus(local_search=False).sn
    60
    """

    sn: int = size(60, 4, 2**16 - 1)
    local_search: bool = switch()
    onlookers: bool = switch()
    adaptation: bool = switch()
    restarts: bool = switch()
    dynamic_tolerances: bool = switch()

    def _start(self, hive: Hive, colony: Colony) -> Colony:
        local = refine.start(hive, colony) if self.local_search else None
        colony, epoch = epochs.settle(self, hive, colony, colony.sources)
        return colony._replace(extra=Extra(epoch, local))

    def _begin(self, hive: Hive, colony: Colony) -> Colony:
        if not self.local_search:
            return colony
        local = refine.schedule(hive, colony)
        return colony._replace(extra=colony.extra._replace(local=local))

    def _awake(self, hive: Hive, colony: Colony) -> Array:
        if not self.local_search:
            return jnp.ones(hive.runs, bool)
        return ~refine.comes_first(hive, colony)

    def _forage(self, hive: Hive, colony: Colony) -> Flight:
        return forage.propose(self, hive, colony, self._awake(hive, colony))

    _name = "sfabc-plus"
    _builds_models = True

    @property
    def _phases(self) -> tuple[Phase, ...]:  # type: ignore[override]
        local = (
            Phase(refine.probes, refine.accept_probes, refine.is_due),
            Phase(refine.step, refine.accept_step, refine.is_due),
            Phase(refine.correction, refine.accept_correction, refine.is_due),
        )
        return (Phase(SFABCPlus._forage, forage.accept), *(local if self.local_search else ()))

    def _cycles(self, has_equalities: bool, max_evaluations: Any) -> Any:
        if max_evaluations is None:
            return max((152_000 if has_equalities else 232_000) // self.sn, 2 * refine.OPENING)
        # In the opening the colony may wait.
        return pace.cycles(self.sn, max_evaluations) + refine.OPENING * self.local_search

    def _defaults(self, hive: Hive, colony: Colony) -> dict[str, Any]:
        # Smart flights draw the colony together, which is wanted sooner when evaluations are few.
        return {"limit": jnp.clip(colony.budget / 500, 50, 150)}

    def _extra_numbers(self, variables: int) -> int:
        return variables * (self.sn + variables * self.local_search)

    def _budget(self, mcn: Any, max_evaluations: Any) -> Any:
        return self.sn * (mcn + 1.0) if max_evaluations is None else max_evaluations
