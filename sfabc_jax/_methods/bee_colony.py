"""What the paper's three methods share: employed bees, onlookers and scouts, in that order."""

from dataclasses import dataclass

import jax

from sfabc_jax._colony import bees
from sfabc_jax._colony.hive import Hive
from sfabc_jax._colony.phase import Flight, Phase
from sfabc_jax._colony.state import Colony, Points
from sfabc_jax._methods.base import Method
from sfabc_jax._methods.own import mapping


@dataclass(frozen=True, kw_only=True)
class BeeColony(Method):
    """A user's subclass may define any of `_hooks`, which then replaces that phase's flight."""

    _hooks = ("employed", "onlookers", "scouts")

    def _employed(self, hive: Hive, colony: Colony) -> Flight:
        raise NotImplementedError

    def _onlookers(self, hive: Hive, colony: Colony) -> Flight:
        raise NotImplementedError

    def _scouts(self, hive: Hive, colony: Colony) -> Flight:
        return bees.random_scouts(self, hive, colony)

    def _scouts_are_due(self, hive: Hive, colony: Colony) -> jax.Array:
        return bees.any_spent(self, hive, colony)

    def _abandon(self, hive: Hive, colony: Colony, flight: Flight, found: Points) -> Colony:
        return bees.abandon(self, hive, colony, flight, found)

    @property
    def _phases(self) -> tuple[Phase, ...]:  # type: ignore[override]
        cls = type(self)
        employed, onlookers, scouts = (
            getattr(mapping, name) if self._has_own(name) else getattr(cls, f"_{name}")
            for name in self._hooks
        )
        due = mapping.any_scouts if self._has_own("scouts") else cls._scouts_are_due
        return (
            Phase(employed, bees.keep_if_better),
            Phase(onlookers, bees.keep_best_visitor),
            Phase(scouts, cls._abandon, due),
        )

    @property
    def _has_full_cycles(self) -> bool:
        return not (self._has_own("employed") or self._has_own("onlookers"))

    def _has_own(self, hook: str) -> bool:
        return callable(getattr(type(self), hook, None))
