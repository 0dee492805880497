"""What a black box gives at a block of points, and a cache of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Counts = tuple[int, int]  # of the inequalities and the equalities


def best_first(violation: Any, f: Any) -> np.ndarray:
    """The positions of points in Deb's order, for f to be minimised. Equals keep their order."""
    return np.lexsort((f, violation))


class Evaluations(NamedTuple):
    """As the user gave them, with a row for each point."""

    f: np.ndarray  # (points,)
    g: np.ndarray  # (points, inequalities)
    h: np.ndarray  # (points, equalities)

    @classmethod
    def failures(cls, size: int, counts: Counts) -> "Evaluations":
        return cls.of_rows(np.full((size, 1 + sum(counts)), np.nan), counts)

    @classmethod
    def of_rows(cls, rows: np.ndarray, counts: Counts) -> "Evaluations":
        return cls(rows[:, 0], *np.hsplit(rows[:, 1:], counts[:1]))

    @classmethod
    def joined(cls, blocks: Sequence["Evaluations"]) -> "Evaluations":
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    @property
    def counts(self) -> Counts:
        return self.g.shape[1], self.h.shape[1]

    @property
    def all_failed(self) -> bool:
        return bool(np.isnan(self.as_rows()).any(1).all())

    def as_rows(self) -> np.ndarray:
        return np.column_stack(self)


class ValueCache:
    """The values at each flat point so far, as rows, so that none is evaluated twice."""

    def __init__(self) -> None:
        self._rows: dict[bytes, np.ndarray] = {}

    def missing(self, points: np.ndarray) -> list[int]:
        """The position at which each new point first occurs."""
        first: dict[bytes, int] = {}
        for position, key in enumerate(_keys(points)):
            if key not in self._rows:
                first.setdefault(key, position)
        return list(first.values())

    def store(self, points: np.ndarray, rows: np.ndarray) -> None:
        self._rows.update(zip(_keys(points), rows, strict=True))

    def look_up(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._rows[key] for key in _keys(points)])

    def contents(self) -> tuple[np.ndarray, np.ndarray]:
        """What `store` would take to make this cache again."""
        return np.array(list(map(np.frombuffer, self._rows))), np.array(list(self._rows.values()))

    def as_failures(self, counts: Counts) -> "ValueCache":
        """A cache in which the same points have failed, with this many constraints."""
        cache = ValueCache()
        cache._rows = dict.fromkeys(self._rows, np.full(1 + sum(counts), np.nan))
        return cache


def _keys(points: np.ndarray) -> list[bytes]:
    return [point.tobytes() for point in points + 0.0]  # adding 0 turns −0 into 0
