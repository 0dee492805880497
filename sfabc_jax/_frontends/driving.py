"""Takes a black box through a search and a polish, and loses nothing to an exception."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from sfabc_jax._frontends.calling.black_box import BlackBox, Known
from sfabc_jax._frontends.conventions.callbacks import USUAL, Convergence, WantsToStop
from sfabc_jax._frontends.conventions.results import BY_CALLBACK, CONVERGED, IN_PROGRESS, Outcome
from sfabc_jax._frontends.polishing.polish import Polish
from sfabc_jax._frontends.polishing.surroundings import Surroundings
from sfabc_jax._frontends.polishing.zero_floor import ZeroFloor
from sfabc_jax._frontends.turns import Turn

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Driver:
    def __init__(
        self,
        turn: Turn,
        box: BlackBox,
        wants_to_stop: WantsToStop | None,
        test: Convergence | None,
        polish: Polish | None,
    ) -> None:
        self.turn, self.box = turn, box
        self.wants_to_stop, self.test, self.polish = wants_to_stop, test, polish
        self.flying = np.ones(turn.run.job.method.sn, bool)  # the sources, as last seen
        self.block: tuple[Turn, Known] = turn, {}  # the points that are being evaluated
        self.around: Surroundings | None = None  # once a polish has begun
        self.floor = ZeroFloor(test.tol) if test and polish and polish.may_be_early else None

    def minimize(self) -> "OptimizeResult":
        try:
            end, searched = self._search(), self._outcome()
            outcome = self._polished(searched)
            result = self._report(outcome, end)
            if self.around and outcome is not searched:
                result.jac = self.around.gradient
            return result
        except BaseException as error:
            partial = vars(error)["partial_result"] = self._salvage(type(error).__name__)
            if partial is not None:
                note = (
                    f"The best of {partial.nfev} points so far is in this error's `partial_result`."
                )
                vars(error).setdefault("__notes__", []).append(note)
            raise

    def _search(self) -> str | None:
        """Says why it ended, unless the method did that."""
        while len(self.turn.points):
            turn, known = self.block = self.turn, {}
            run, values = turn.run, self.box.evaluate(turn.points, known)
            turn.check(values)
            self.turn = turn.told(values)
            is_colony = run.phase == 0 and len(run.wanted) == len(self.flying)
            if is_colony and len(self.turn.points):  # a budget may cut the last flight short
                self.flying = run.wanted
            if self.turn.run.cycles > run.cycles and (self.wants_to_stop or self.test):
                outcome = self._outcome()
                if self._is_called_off(outcome):
                    return BY_CALLBACK
                if self._has_converged(outcome):
                    return CONVERGED
        return None

    def _is_called_off(self, outcome: Outcome) -> bool:
        if self.wants_to_stop is None:
            return False
        so_far = self._report(outcome, IN_PROGRESS)
        so_far.convergence = (self.test or USUAL).share(outcome.population.energies)
        return self.wants_to_stop(so_far)

    def _has_converged(self, outcome: Outcome) -> bool:
        if self.test is None:
            return False
        job, population = self.turn.run.job, outcome.population
        energies = population.energies
        if self.test.is_reached(energies) or population.has_collapsed(job.lower, job.upper):
            return True
        return self.floor is not None and self.floor.is_reached(
            energies, lambda: float(self._polished(outcome).best.f)
        )

    def _polished(self, outcome: Outcome) -> Outcome:
        if self.polish is None:
            return outcome
        if self.around is None:
            self.around = Surroundings(
                self.turn, self.box, self.polish.budget, self.polish.ventures
            )
        self.around.start_from(outcome)
        self.polish.run(self.around)
        return self.around.outcome

    def _salvage(self, cause: str) -> "OptimizeResult | None":
        turn, known = self.block
        if known and turn is self.turn:  # the points that are missing count as failures
            with contextlib.suppress(ValueError):  # the fault may lie in these very values
                self.turn = turn.told(self.box.values(known, len(turn.points)))
        if self.turn.run.counts is None:
            return None
        outcome = self.around.bettered(self._outcome()) if self.around else self._outcome()
        return self._report(outcome, f"stopped by {cause}")

    def _outcome(self) -> Outcome:
        return Outcome.of(*self.turn.run.verdict(), self.flying)

    def _report(self, outcome: Outcome, end: str | None) -> "OptimizeResult":
        assert self.box.sides is not None
        return outcome.report(self.turn.run.job.space, self.box.sides, self.box.calls, end)
