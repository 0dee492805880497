"""Notices a search whose values are falling towards 0, where a relative `tol` says nothing.

It would go on until its points were all the same. A polish that reaches 0 ends it much sooner.
"""

import numpy as np

_AGAIN = 1e-3  # the values must fall by this much before a polish is tried once more
_ZERO = 1e-10  # of the values


class ZeroFloor:
    def __init__(self, tol: float) -> None:
        self._tol, self._mean = float(tol), np.inf
        self._threshold: float | None = None

    @np.errstate(all="ignore")
    def is_likely(self, energies: np.ndarray) -> bool:
        """Whether to try a polish now. Call it after each cycle."""
        self._mean = float(energies.mean())
        if not np.isfinite(self._mean):
            return False
        if self._threshold is None:
            self._threshold = min(self._tol**2, _AGAIN) * self._mean
        if not (self._mean < self._threshold and energies.min() >= 0):
            return False
        self._threshold = _AGAIN * self._mean
        return True

    def is_reached(self, polished: float) -> bool:
        return abs(polished) <= _ZERO * self._mean
