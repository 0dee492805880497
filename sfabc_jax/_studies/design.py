"""The settings that a sweep tries."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sfabc_jax._methods.base import Method, Range, check_number, check_size
from sfabc_jax._results.space import working_float

DESIGNS = ("grid", "sobol", "saltelli")

_DEFAULT_SAMPLES = 64
_LOG_ORIGINS = {"dec": 1.0}  # what matters about dec is how far it is from 1


@dataclass(frozen=True)
class Design:
    kind: str
    parameters: dict[str, list[float]]  # a grid's values, or the two ends of each range
    samples: int | None
    log: list[str]

    @classmethod
    def checked(
        cls,
        method: Method,
        parameters: Mapping[str, ArrayLike],
        kind: str,
        samples: int | None,
        log: str | Sequence[str],
    ) -> "Design":
        if kind not in DESIGNS:
            raise ValueError(f"design must be one of {', '.join(DESIGNS)}, got {kind!r}")
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError('parameters must map names to values, such as {"cp": [1, 10, 100]}')
        values = {name: _values(method, name, given) for name, given in parameters.items()}
        log = [log] if isinstance(log, str) else list(log)
        if kind == "grid":
            if samples is not None or log:
                raise ValueError("samples and log are for the designs sobol and saltelli")
            return cls(kind, values, None, [])
        samples = check_size(
            "samples", _DEFAULT_SAMPLES if samples is None else samples, Range(2, 2**30)
        )
        if kind == "saltelli" and samples & (samples - 1):
            raise ValueError(f"a Saltelli design's samples must be a power of two, got {samples}")
        for name, ends in values.items():
            if len(ends) != 2 or ends[0] > ends[1]:
                raise ValueError(f"the design {kind} needs a low and a high {name}, got {ends}")
        for name in log:
            if name not in values:
                raise ValueError(f"log names {name!r}, which is not swept")
            _check_log(name, values[name][0])
        return cls(kind, values, samples, [name for name in values if name in log])

    @property
    def size(self) -> int:
        if self.samples is None:
            return math.prod(map(len, self.parameters.values()))
        return self.samples * (len(self.parameters) + 2 if self.kind == "saltelli" else 1)

    def settings(self, seed: Sequence[int]) -> dict[str, np.ndarray]:
        """A column for each parameter. A grid's last parameter changes fastest."""
        if self.samples is None:
            axes = np.meshgrid(*self.parameters.values(), indexing="ij")
            return {name: axis.ravel() for name, axis in zip(self.parameters, axes, strict=True)}
        count = len(self.parameters)
        if self.kind == "sobol":
            unit = _sobol(count, self.samples, seed)
        else:
            a, b = np.hsplit(_sobol(2 * count, self.samples, seed), 2)
            unit = np.vstack([a, b, *(np.where(own, b, a) for own in np.eye(count, dtype=bool))])
        return {
            name: spread(name, low, high, shares, name in self.log)
            for (name, (low, high)), shares in zip(self.parameters.items(), unit.T, strict=True)
        }

    def blocks(self) -> dict[str, np.ndarray]:
        """A Saltelli design's `block` column: A, B, then A with each parameter taken from B."""
        if self.kind != "saltelli":
            return {}
        return {"block": np.repeat(["A", "B", *self.parameters], self.samples or 0)}


def spread(name: str, low: float, high: float, shares: np.ndarray, log: bool) -> np.ndarray:
    """The values at these shares of the way from low to high."""
    if log:
        _check_log(name, min(low, high))
        origin = _LOG_ORIGINS.get(name, 0.0)
        values = origin + (low - origin) * ((high - origin) / (low - origin)) ** shares
    else:
        values = low + (high - low) * shares
    return values.clip(min(low, high), max(low, high))


def _check_log(name: str, low: float) -> None:
    if low <= (origin := _LOG_ORIGINS.get(name, 0.0)):
        raise ValueError(f"a log scale needs {name} above {origin:g}, got {low:g}")


def _sobol(dimension: int, samples: int, seed: Sequence[int]) -> np.ndarray:
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return sequence.random_base2((samples - 1).bit_length())[:samples]


def _values(method: Method, name: str, given: ArrayLike) -> list[float]:
    ranges = method._numbers()
    if name not in ranges:
        if name in method.__dataclass_fields__:
            hint = "it is fixed when compiling, so do one sweep for each of its values"
        else:
            nearest = difflib.get_close_matches(str(name).lower(), ranges, 1, 0)[0]
            hint = f"did you mean {nearest!r}? {method._name} has {', '.join(ranges)}"
        raise ValueError(f"cannot sweep {name!r}: {hint}")
    listed = np.atleast_1d(np.asarray(given, object))
    if listed.ndim != 1 or not listed.size or any(map(np.ndim, listed)):
        raise ValueError(f"{name} needs a flat list of at least one number, got {given!r}")
    values = [check_number(name, value, ranges[name]) for value in listed]
    if max(values) > float(np.finfo(working_float()).max):
        raise ValueError(f"{name} = {max(values):g} is infinite in {working_float()}")
    if len(set(values)) < len(values):
        raise ValueError(f"{name} repeats a value: {values}")
    return values
