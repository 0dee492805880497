"""SFABCPlus: this project's own method, a colony and a local search that share one budget."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.phase import Flight, Phase
from sfabc_jax._colony.state import Colony
from sfabc_jax._methods.base import Method, size, switch
from sfabc_jax._methods.plus import pace
from sfabc_jax._methods.plus.colony import epochs, forage, gaussian
from sfabc_jax._methods.plus.colony.gaussian import Gaussian
from sfabc_jax._methods.plus.sqp import refine


class Extra(NamedTuple):
    epoch: epochs.Epoch
    local: refine.Refinement | None
    gaussian: Gaussian | None

    @property
    def floor(self) -> Array:
        return jnp.asarray(jnp.inf) if self.local is None else self.local.floor


@dataclass(frozen=True, kw_only=True)
class SFABCPlus(Method):
    """A self-tuning colony with restarts, and SQP on finite differences. It is not the paper's.

    Local searches go first, and solve most smooth problems in a few hundred evaluations. The
    colony joins in when they stop paying, and the budget then follows whichever sets records.

    Args:
        sn: the number of food sources. A cycle evaluates one point for each, or up to n + 2 for
            the local search, or both. As `max_evaluations` runs out the worst sources
            retire, down to 12, unless `mcn` is given.
        mcn: the number of cycles. By default enough to spend `max_evaluations`, or else about
            what `SFABC` does: 232,000 evaluations, or 152,000 for a problem with equalities.
        limit: the failed trials after which a source is abandoned for a smart flight (Eq. 6).
            By default a 500th of the budget, kept between 50 and 150.
        tolerance: the last δ, within which an equality counts as satisfied.
        local_search: False leaves the colony alone. Beyond 200 variables, its state then holds no
            n × n matrix.
        onlookers: False sends no bees to change single variables of the best point so far.
        adaptation: False keeps the steps and the mix of flights as they start, and learns no
            covariance.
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
        local = refine.start(hive, colony, len(colony.sources.g)) if self.local_search else None
        colony, epoch = epochs.settle(self, hive, colony, colony.sources)
        n = len(colony.sources.x)
        strategy = gaussian.first(hive, colony.sources.x) if self._learns_matrix(n) else None
        return colony._replace(extra=Extra(epoch, local, strategy))

    def _learns_matrix(self, variables: int) -> bool:
        return self.adaptation and variables <= gaussian.MOST_VARIABLES

    def _begin(self, hive: Hive, colony: Colony) -> Colony:
        if not self.local_search:
            return colony
        colony = refine.stored(colony, refine.schedule(hive, colony))
        # A cycle of rest counts neither towards the colony's stagnation nor towards a stall.
        rests, epoch = ~self._awake(hive, colony), epochs.of(colony)
        epoch = epoch._replace(improved_at=epoch.improved_at + rests)
        extra = epochs.extra_of(colony)._replace(epoch=epoch)
        return colony._replace(improved_at=colony.improved_at + rests, extra=extra)

    def _awake(self, hive: Hive, colony: Colony) -> Array:
        if not self.local_search:
            return jnp.ones(hive.runs, bool)
        return ~refine.displaces_colony(hive, colony)

    def _forage(self, hive: Hive, colony: Colony) -> Flight:
        return forage.propose(self, hive, colony, self._awake(hive, colony))

    _name = "sfabc-plus"
    _builds_models = True
    _negligible_epsilon = 1e-4  # of a typical violation. Its ε shrinks by factors, never to 0

    @property
    def _phases(self) -> tuple[Phase, ...]:  # type: ignore[override]
        if not self.local_search:
            return (Phase(SFABCPlus._forage, forage.accept),)
        return (
            Phase(SFABCPlus._forage, forage.accept, SFABCPlus._awake),
            Phase(refine.probes, refine.accept_probes, refine.is_probing),
            Phase(refine.trial, refine.accept_trial, refine.is_trying),
        )

    def _cycles(self, has_equalities: ArrayLike, max_evaluations: Array | None) -> ArrayLike:
        if max_evaluations is None:
            return np.maximum(np.where(has_equalities, 152_000, 232_000) // self.sn, 600)
        # An upper bound: the colony rests only while it has cycles to spare.
        resting = max_evaluations // 8 + 600 if self.local_search else 0
        return pace.cycles(self.sn, max_evaluations) + resting

    def _defaults(self, hive: Hive, colony: Colony) -> dict[str, Array]:
        # Smart flights draw the colony together, which is wanted sooner when evaluations are few.
        return {"limit": jnp.clip(colony.budget / 500, 50, 150)}

    def _extra_numbers(self, variables: int) -> int:
        return variables * (
            self.sn + variables * (self.local_search + self._learns_matrix(variables))
        )

    def _budget(self, mcn: Array, max_evaluations: Array | None) -> Array:
        return self.sn * (mcn + 1.0) if max_evaluations is None else max_evaluations
