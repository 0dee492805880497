"""Notices a search whose values are falling towards 0, where a relative `tol` says nothing.

It would go on until its points were all the same. A polish that reaches 0 ends it much sooner.
"""

from collections.abc import Callable

import numpy as np

_FALL = 1e-3  # the values must fall by at least this much before each polish
_ZERO = 1e-10  # of a typical value, or of 1 if that is less


class ZeroFloor:
    def __init__(self, tol: float) -> None:
        self._first_fall = min(min(tol, 1) ** 2, _FALL)
        self._threshold: float | None = None
        self._polished = np.inf

    def is_reached(self, energies: np.ndarray, polish: Callable[[], float]) -> bool:
        """Call it after each cycle. A polish is repeated only once the search has beaten it."""
        with np.errstate(all="ignore"):
            typical = float(np.median(energies))
        if not np.isfinite(energies).all():
            return False
        if self._threshold is None:
            self._threshold = self._first_fall * typical
        if not (typical < self._threshold and 0 <= energies.min() < self._polished):
            return False
        self._threshold, self._polished = _FALL * typical, polish()
        return abs(self._polished) <= _ZERO * min(typical, 1)
