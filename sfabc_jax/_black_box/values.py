"""What a black box gives at a block of points, and a memory of it."""

from typing import NamedTuple

import numpy as np


class Values(NamedTuple):
    """As the user gave them, with a row for each point."""

    f: np.ndarray  # (points,)
    g: np.ndarray  # (points, inequalities)
    h: np.ndarray  # (points, equalities)

    @property
    def counts(self) -> tuple[int, int]:
        return self.g.shape[1], self.h.shape[1]

    def as_rows(self) -> np.ndarray:
        return np.column_stack(self)

    @classmethod
    def of_rows(cls, rows: np.ndarray, counts: tuple[int, int]) -> "Values":
        return cls(rows[:, 0], *np.hsplit(rows[:, 1:], counts[:1]))


class Memory:
    """The values at each flat point so far, as rows, so that none is evaluated twice."""

    def __init__(self) -> None:
        self._rows: dict[bytes, np.ndarray] = {}

    def unknown(self, points: np.ndarray) -> list[int]:
        """The position at which each new point first occurs."""
        first: dict[bytes, int] = {}
        for position, key in enumerate(_keys(points)):
            if key not in self._rows:
                first.setdefault(key, position)
        return list(first.values())

    def learn(self, points: np.ndarray, rows: np.ndarray) -> None:
        self._rows.update(zip(_keys(points), rows, strict=True))

    def recall(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._rows[key] for key in _keys(points)])

    def contents(self) -> tuple[np.ndarray, np.ndarray]:
        """What `learn` would take to make this memory again."""
        return np.array(list(map(np.frombuffer, self._rows))), np.array(list(self._rows.values()))


def _keys(points: np.ndarray) -> list[bytes]:
    return [point.tobytes() for point in points + 0.0]  # adding 0 turns −0 into 0
