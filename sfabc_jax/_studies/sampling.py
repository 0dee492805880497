"""Points within the ranges of parameters."""

from collections.abc import Sequence

import numpy as np

DESIGNS = ("grid", "sobol", "saltelli")

_LOG_ORIGINS = {"dec": 1.0}  # what matters about dec is how far it is from 1


def spread(name: str, low: float, high: float, shares: np.ndarray, log: bool) -> np.ndarray:
    """The values at these shares of the way from low to high."""
    if log:
        check_log(name, min(low, high))
        origin = _LOG_ORIGINS.get(name, 0.0)
        values = origin + (low - origin) * ((high - origin) / (low - origin)) ** shares
    else:
        values = low + (high - low) * shares
    return values.clip(min(low, high), max(low, high))


def check_log(name: str, low: float) -> None:
    if low <= (origin := _LOG_ORIGINS.get(name, 0.0)):
        raise ValueError(f"a log scale needs {name} above {origin:g}, got {low:g}")


def sobol(dimension: int, samples: int, seed: Sequence[int]) -> np.ndarray:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return sequence.random_base2((samples - 1).bit_length())[:samples]
