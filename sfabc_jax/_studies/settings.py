"""Settings of a method's parameters, as columns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sfabc_jax._methods.base import Method
from sfabc_jax.stats._tables import column_name, value_text


@dataclass(frozen=True)
class Settings:
    """Variations of one method.

    Attributes:
        method: the method as it was given, which supplies the parameters that have no column.
        columns: floats for a numeric parameter, with NaN for None, and objects for any other.
        numbers: each setting's number, as in a table's `setting` column.
    """

    method: Method
    columns: dict[str, np.ndarray]
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, positions: Any) -> "Settings":
        columns = {name: column[positions] for name, column in self.columns.items()}
        return Settings(self.method, columns, self.numbers[positions])

    def values(self, position: int) -> dict[str, Any]:
        values = {name: column.item(position) for name, column in self.columns.items()}
        return {name: None if value != value else value for name, value in values.items()}

    def method_at(self, position: int) -> Method:
        return dataclasses.replace(self.method, **self.values(position))

    def given(self) -> "Settings":
        """The method as it was given, under its number here, or else under the next one."""
        columns = {n: as_column(self.method, n, [getattr(self.method, n)]) for n in self.columns}
        given = Settings(self.method, columns, np.array([len(self)]))
        same = np.ones(len(self), bool)
        for name, column in self.columns.items():
            same &= (column == columns[name]) | (pd.isna(column) & pd.isna(columns[name]))
        return self[np.flatnonzero(same)[:1]] if same.any() else given

    def numeric(self) -> dict[str, np.ndarray]:
        """The columns that a compiled program can take as its input."""
        floats = {name: c for name, c in self.columns.items() if c.dtype == float}
        return {name: column for name, column in floats.items() if not np.isnan(column).any()}

    def by_program(self) -> dict[tuple[object, ...], np.ndarray]:
        """The positions of the settings that can share a program.

        They agree in their sizes, switches and schedules, and in which numbers are None.
        """
        static = [np.isnan(c) if c.dtype == float else c for c in self.columns.values()]
        found: dict[tuple[object, ...], list[int]] = {}
        for position, *values in zip(range(len(self)), *static, strict=True):
            found.setdefault(tuple(values), []).append(position)
        return {values: np.array(positions) for values, positions in found.items()}

    def cells(self) -> dict[str, np.ndarray]:
        """The columns as a table shows them."""
        return {column_name(name): _cells(column) for name, column in self.columns.items()}


def as_column(method: Method, name: str, values: list[Any]) -> np.ndarray:
    if name in method._numbers():
        return np.array(values, float)
    return np.fromiter(values, object)


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype == float:
        return column
    if any(map(callable, column)):
        return np.array([value_text(value) for value in column], object)
    return np.array([np.nan if value is None else value for value in column])
