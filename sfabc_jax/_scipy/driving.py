"""Takes a black box through a search and a polish, and loses nothing to an exception."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from sfabc_jax._black_box.functions import BlackBox, Known
from sfabc_jax._black_box.requests import Request
from sfabc_jax._scipy.callbacks import USUAL, Convergence, WantsToStop
from sfabc_jax._scipy.polishing.polish import Polish
from sfabc_jax._scipy.polishing.surroundings import Surroundings
from sfabc_jax._scipy.polishing.zero_floor import ZeroFloor
from sfabc_jax._scipy.results import BY_CALLBACK, CONVERGED, IN_PROGRESS, Outcome

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Driver:
    def __init__(
        self,
        request: Request,
        box: BlackBox,
        wants_to_stop: WantsToStop | None,
        test: Convergence | None,
        polish: Polish | None,
    ) -> None:
        self.request, self.box = request, box
        self.wants_to_stop, self.test, self.polish = wants_to_stop, test, polish
        self.flying = np.ones(request.run.job.method.sn, bool)  # the sources, as last seen
        self.block: tuple[Request, Known] = request, {}  # the points that are being evaluated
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
        while len(self.request.points):
            request, known = self.block = self.request, {}
            run, values = request.run, self.box.evaluate(request.points, known)
            request.check(values)
            self.request = request.told(values)
            is_colony = run.phase == 0 and len(run.wanted) == len(self.flying)
            if is_colony and len(self.request.points):  # a budget may cut the last flight short
                self.flying = run.wanted
            if self.request.run.cycles > run.cycles and (self.wants_to_stop or self.test):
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
        job, population = self.request.run.job, outcome.population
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
                self.request, self.box, self.polish.budget, self.polish.ventures
            )
        self.around.start_from(outcome)
        self.polish.run(self.around)
        return self.around.outcome

    def _salvage(self, cause: str) -> "OptimizeResult | None":
        request, known = self.block
        if known and request is self.request:  # the points that are missing count as failures
            with contextlib.suppress(ValueError):  # the fault may lie in these very values
                self.request = request.told(self.box.values(known, len(request.points)))
        if self.request.run.counts is None:
            return None
        outcome = self.around.bettered(self._outcome()) if self.around else self._outcome()
        return self._report(outcome, f"stopped by {cause}")

    def _outcome(self) -> Outcome:
        return Outcome.of(*self.request.run.verdict(), self.flying)

    def _report(self, outcome: Outcome, end: str | None) -> "OptimizeResult":
        assert self.box.sides is not None
        return outcome.report(self.request.run.job.space, self.box.sides, self.box.calls, end)
