"""Calls plain Python functions on a block of points, and keeps each value as it arrives."""

import numpy as np

from sfabc_jax._black_box.call import Call
from sfabc_jax._black_box.constraints import Constraint, Sides
from sfabc_jax._black_box.returns import ShapeError, as_numbers, as_scalar
from sfabc_jax._black_box.values import Values
from sfabc_jax._black_box.workers import Spread

# The objective where `keep_feasible` forbids calling it. An infinity would hide the violation.
UNCALLED = float(np.finfo(np.float64).max)

Known = dict[int, tuple[float, list[np.ndarray]]]  # by a point's position: f and the constraints


class BlackBox:
    """An objective and its constraints, as functions of flat points."""

    def __init__(
        self,
        objective: Call,
        constraints: list[Constraint],
        sign: int,
        vectorized: bool,
        spread: Spread | None,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.vectorized, self.spread = vectorized, spread
        self.guards = [(i, c) for i, c in enumerate(constraints) if c.kept is not None]
        self.uncalled = sign * UNCALLED
        self.sides: Sides | None = None if constraints else Sides([], [])
        self.calls = 0  # the points at which the objective has returned

    def evaluate(self, points: np.ndarray, known: Known) -> Values:
        """If it raises, `known` holds the points that were finished."""
        if self.vectorized:
            return self._all_at_once(points)
        if self.spread is None:
            self._one_by_one(points, known)
        else:
            self._spread_out(points, known, self.spread)
        return self.values(known, len(points))

    def values(self, known: Known, count: int) -> Values:
        """With NaN for the points that are not known."""
        assert self.sides is not None
        f, values = np.full(count, np.nan), np.full((count, sum(self.sides.sizes)), np.nan)
        positions = list(known)
        f[positions] = [value for value, _ in known.values()]
        if not values.size:
            return Values(f, values, values)
        pieces = [piece for _, row in known.values() for piece in row]
        values[positions] = np.concatenate(pieces).reshape(len(known), -1)
        return Values(f, *self.sides.split(values))

    def objective_at(self, x: np.ndarray) -> float:
        """In this process, whatever the constraints say."""
        value = self.objective(x[:, None] if self.vectorized else x)
        self.calls += 1
        return as_scalar(value, self.objective.name)

    def _one_by_one(self, points: np.ndarray, known: Known) -> None:
        # All functions see a point in turn, so that they can share one cached simulation.
        objective, name = self.objective, self.objective.name
        for position, x in enumerate(points):
            row = self._constraints_at(x) if self.constraints else []
            if self.guards and self._forbidden(row):
                known[position] = self.uncalled, row
            else:
                known[position] = as_scalar(objective(x), name), row
                self.calls += 1

    def _spread_out(self, points: np.ndarray, known: Known, spread: Spread) -> None:
        rows = [self._constraints_at(x) for x in points]
        known |= {i: (self.uncalled, row) for i, row in enumerate(rows) if self._forbidden(row)}
        allowed = [i for i in range(len(points)) if i not in known]

        def keep(turn: int, value: object) -> None:
            known[allowed[turn]] = as_scalar(value, self.objective.name), rows[allowed[turn]]
            self.calls += 1

        spread([points[i] for i in allowed], keep)

    def _all_at_once(self, points: np.ndarray) -> Values:
        row = [_columns(c.call, points, amounts=True) for c in self.constraints]
        sides = self._checked([piece.shape[1] for piece in row])
        allowed = ~np.broadcast_to(self._forbidden(row), len(points))
        f = np.full(len(points), self.uncalled)
        if count := int(np.count_nonzero(allowed)):
            values = _columns(self.objective, points[allowed], amounts=False)
            if values.shape[1] != 1:
                name = self.objective.name
                raise ShapeError(f"{name} must return shape ({count},), got {values.T.shape}")
            f[allowed] = values[:, 0]
            self.calls += count
        return Values(f, *sides.split(np.concatenate([points[:, :0], *row], 1)))

    def _constraints_at(self, x: np.ndarray) -> list[np.ndarray]:
        row = [as_numbers(c.call(x), c.call.name, amounts=True).ravel() for c in self.constraints]
        self._checked([len(piece) for piece in row])
        return row

    def _checked(self, sizes: list[int]) -> Sides:
        if self.sides is None:
            self.sides = Sides(self.constraints, sizes)
        if sizes != self.sides.sizes:
            for c, before, now in zip(self.constraints, self.sides.sizes, sizes, strict=True):
                if before != now:
                    raise ValueError(f"{c.call.name} returned {before} values, and now {now}")
        return self.sides

    def _forbidden(self, row: list[np.ndarray]) -> np.ndarray:
        return np.any([constraint.forbids(row[i]) for i, constraint in self.guards], 0)


def _columns(call: Call, points: np.ndarray, *, amounts: bool) -> np.ndarray:
    """A vectorised function's values, with a row for each point."""
    count = len(points)
    values = as_numbers(call(points.T), call.name, amounts=amounts)
    if values.size == count or (count == 1 and values.ndim == 1):
        return values.reshape(count, -1)
    if values.ndim != 2 or values.shape[1] != count:
        raise (ValueError if amounts else ShapeError)(
            f"{call.name} is vectorized: for x of shape {points.T.shape} it must return shape "
            f"({count},){f' or (m, {count})' * amounts}, but returned {values.shape}"
        )
    return values.T
