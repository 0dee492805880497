"""SciPy's two forms of callback, and its test of convergence."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sfabc_jax._methods.base import Range, check_number

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

WantsToStop = Callable[["OptimizeResult"], bool]

_EPS = float(np.finfo(float).eps)


class Convergence(NamedTuple):
    """Of the population's values, which are infinite where a member is infeasible."""

    tol: float
    atol: float

    @classmethod
    def read(cls, tol: float | None, atol: float | None) -> "Convergence | None":
        if tol is None and atol is None:
            return None
        given = {"tol": tol or 0, "atol": atol or 0}
        return cls(*(check_number(name, value, Range(0)) for name, value in given.items()))

    @np.errstate(all="ignore")
    def is_reached(self, energies: np.ndarray) -> bool:
        return bool(energies.std() <= self.atol + self.tol * abs(energies.mean()) < np.inf)

    @np.errstate(all="ignore")
    def share(self, energies: np.ndarray) -> float:
        """What a callback is told: it passes 1 when `tol` is met."""
        spread = energies.std() / (abs(energies.mean()) + _EPS)
        return float(self.tol / (spread + _EPS)) if np.isfinite(spread) else 0.0


USUAL = Convergence(0.01, 0)


def as_callback(callback: Callable[..., object]) -> WantsToStop:
    """A function of the result so far that says whether to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-in functions have no signature
        parameters = inspect.signature(lambda x: None).parameters
    by_name = set(parameters) == {"intermediate_result"}
    takes_two = len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters.values())

    def wants_to_stop(result: "OptimizeResult") -> bool:
        try:
            if by_name:
                return bool(callback(intermediate_result=result))
            return bool(callback(result.x, result.convergence) if takes_two else callback(result.x))
        except StopIteration:
            return True

    return wants_to_stop
