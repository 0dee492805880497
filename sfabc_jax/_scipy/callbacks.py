"""SciPy's forms of callback, and its test of convergence."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sfabc_jax._black_box.user_function import takes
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

    @property
    def can_be_met(self) -> bool:
        """SciPy's users give a negative tolerance to have every generation run."""
        return self.tol >= 0 and self.atol >= 0

    @np.errstate(all="ignore")
    def is_reached(self, energies: np.ndarray) -> bool:
        return bool(energies.std() <= self.atol + self.tol * abs(energies.mean()))

    @np.errstate(all="ignore")
    def share(self, energies: np.ndarray) -> float:
        """What a callback is told: it passes 1 when `tol` is met."""
        spread = energies.std() / (abs(energies.mean()) + _EPS)
        return float(self.tol / (spread + _EPS)) if np.isfinite(spread) else 0.0


USUAL = Convergence(0.01, 0)


def as_callback(callback: Callable[..., object], *, of_minimize: bool = False) -> WantsToStop:
    """A function of the result so far that says whether to stop.

    `differential_evolution` passes x and the convergence, and stops at any true value. SciPy's
    `minimize` passes x alone and ignores what comes back, so there only `True` stops the search.
    """
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-in functions have no signature
        signature = inspect.signature(lambda x: None)
    by_name = set(signature.parameters) == {"intermediate_result"}
    takes_two = takes(signature, 2) and not (of_minimize and takes(signature, 1))

    def wants_to_stop(result: "OptimizeResult") -> bool:
        try:
            if by_name:
                answer = callback(intermediate_result=result)
            else:
                answer = callback(result.x, result.convergence) if takes_two else callback(result.x)
        except StopIteration:
            return True
        return (answer is True or answer is np.True_) if of_minimize else bool(answer)

    return wants_to_stop
