"""A built-in problem as plain data, so that importing a suite does not touch JAX's backend."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from problems_jax._problem.problem import Problem
from problems_jax._suites.info import read_only

Folder = str | os.PathLike[str]
Tables = dict[str, NDArray[np.float64]]
Constraints = Callable[..., Array | list[Array]]


class Definition(NamedTuple):
    """The arguments of a `Problem`. If it needs tables, `read` makes its `args` from a folder."""

    name: str
    objective: Callable[..., Array]
    lower: Sequence[float]
    upper: Sequence[float]
    ineq: Constraints | None = None
    eq: Constraints | None = None
    integrality: Sequence[bool] | None = None
    choices: Mapping[int, Sequence[float]] | None = None
    args: Tables | None = None
    read: Callable[[Folder], Tables] | None = None

    def build(self, tables: Tables | None = None) -> Problem:
        arguments, tables = self._asdict(), tables or self.args
        del arguments["read"]
        arguments["args"] = tables and {name: read_only(table) for name, table in tables.items()}
        return Problem(**arguments)
