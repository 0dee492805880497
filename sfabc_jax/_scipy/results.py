"""A run's outcome as SciPy's `OptimizeResult`."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sfabc_jax._black_box.constraints import Sides
from sfabc_jax._black_box.functions import UNCALLED
from sfabc_jax._results.result import Result, Status
from sfabc_jax._results.space import Space

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

IN_PROGRESS = "in progress"
BY_CALLBACK = "callback function requested stop early"
CONVERGED = "Feasible, and converged. Lower tol and atol to search further."


class Population(NamedTuple):
    """The food sources, a row each, in coordinates and with f to be minimised."""

    z: np.ndarray
    f: np.ndarray
    violation: np.ndarray
    flying: np.ndarray  # False for those that a method has retired

    def led_by(self, best: Result) -> "Population":
        """With the best point in row 0. If it is no source, it takes the place of the worst."""
        same = np.flatnonzero((self.z == best.x).all(1))
        gone = same[0] if len(same) else np.lexsort((self.f, self.violation, ~self.flying))[-1]
        first = best.x, np.fmin(best.f, np.inf), best.violation, True
        rows = zip(first, self, strict=True)
        return Population(
            *(np.concatenate([[a], rest[:gone], rest[gone + 1 :]]) for a, rest in rows)
        )

    @property
    def energies(self) -> np.ndarray:
        """As SciPy's test of convergence takes them."""
        return np.where(self.violation > 0, np.inf, self.f)[self.flying]

    @np.errstate(all="ignore")
    def has_collapsed(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether SciPy, which keeps points as shares of the box, would have only one left."""
        spans = np.ptp(self.z[self.flying], 0)
        is_one = (spans <= np.finfo(float).eps * (upper - lower)).all()
        return bool(is_one and np.isfinite(self.energies).all())


class Outcome(NamedTuple):
    """In NumPy, in coordinates, and with f and h as the methods see them."""

    best: Result
    population: Population

    @classmethod
    def of(cls, best: Result, violations: np.ndarray, flying: np.ndarray) -> "Outcome":
        sources = best.state._colony.sources
        columns = map(np.asarray, (sources.x.T, sources.f, violations, flying))
        return cls(best, Population(*columns).led_by(best))

    def offered(
        self, z: np.ndarray, f: float, violation: float, g: np.ndarray, h: np.ndarray
    ) -> "Outcome":
        """With this point in place of the best one, if it is better."""
        old = self.best
        if not (violation, f) < (float(old.violation), float(old.f)) or (z == old.x).all():
            return self
        status = Status.COMPLETED if violation == 0 and not old.feasible else old.status
        point: dict[str, Any] = {"x": z, "f": f, "violation": violation, "ineq": g, "eq": h}
        point |= {"feasible": violation == 0, "status": status}
        best = dataclasses.replace(old, **point)
        rows = np.concatenate([[z], self.population.z[1:]])
        return Outcome(best, self.population._replace(z=rows).led_by(best))

    def report(self, space: Space, sides: Sides, nfev: int, end: str | None) -> "OptimizeResult":
        """`end` says why the run is not going on, if that is not for the method to say."""
        from scipy.optimize import OptimizeResult

        best, h = self.best, space.decode_h(self.best.eq)
        status, feasible = Status(int(best.status)), bool(best.feasible)
        if end and feasible:
            status = Status.COMPLETED if end == CONVERGED else Status.PAUSED
        constr = sides.violations(np.asarray(best.ineq), h)
        maxcv = float(np.concatenate([[0.0], *constr]).max())
        return OptimizeResult(
            x=np.array(space.labelled(np.asarray(best.x))),
            fun=_with_infinities(space.sign * best.f)[()],
            success=feasible and end in (None, CONVERGED),
            status=int(status),
            message=end or best.message,
            nfev=nfev,
            nit=int(best.state.cycle),
            feasible=feasible,
            violation=float(best.violation),
            constr=constr,
            constr_violation=maxcv,
            maxcv=maxcv,
            ineq=np.array(best.ineq),
            eq=np.array(h),
            population=np.array(space.labelled(self.population.z)),
            population_energies=_with_infinities(space.sign * self.population.f),
        )


def _with_infinities(f: object) -> np.ndarray:
    f = np.asarray(f)
    return np.where(abs(f) == UNCALLED, np.copysign(np.inf, f), f)
