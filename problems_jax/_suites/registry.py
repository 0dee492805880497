"""Looks up the built-in problems by name."""

import difflib
import functools
import re
from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np

from problems_jax._problem.problem import Problem
from problems_jax._suites import cec2006, cec2020, engineering
from problems_jax._suites.cec2020.records import CONSTRAINT_COUNTS
from problems_jax._suites.cec2020.tables import WHERE
from problems_jax._suites.definition import Definition, Folder, Tables
from problems_jax._suites.info import ProblemInfo, read_only

T = TypeVar("T")

_MODULES = {"cec2006": cec2006, "engineering": engineering, "cec2020": cec2020}
SUITES = {name: module.DEFINITIONS for name, module in _MODULES.items()}
_DEFINITIONS = {entry.name: entry for entries in SUITES.values() for entry in entries}
_RECORDS = {record.name: record for module in _MODULES.values() for record in module.RECORDS}
# The `args` of each problem whose tables have been read. They are the same from any valid folder.
_READ: dict[str, Tables] = {}


def get(name: str, *, data: Folder | None = None) -> Problem:
    """Returns a built-in problem, such as "g07", "welded-beam" or "rc01".

    Each call gives the same functions, so code compiled for one result serves the next.

    Args:
        name: The problem's name.
        data: The folder of the CEC 2020 organisers' tables, which rc34 to rc43 and rc51 to rc57
            need. They become the problem's `args`. Other problems ignore it.

    Raises:
        ValueError: If no problem has this name, if it needs `data`, or if a table is wrong.
        OSError: If the folder or a table is missing.

    >>> get("rc01").lower.shape
    (9,)
    """
    entry = _look_up("problem", name, _DEFINITIONS)
    if entry.read and data is None:
        raise ValueError(
            f"{name} needs the CEC 2020 organisers' tables: name their folder with data=FOLDER, "
            f"or --data FOLDER on the command line. {WHERE}"
        )
    return _build(entry, data)


def suite(name: str, *, data: Folder | None = None) -> list[Problem]:
    """Returns the problems of a suite, in order.

    Args:
        name: "cec2006", "engineering" or "cec2020".
        data: As in `get`. With it "cec2020" has all 57 problems, and without it the 40 that need
            no tables.

    Raises:
        ValueError: If no suite has this name, or if a table is wrong.
        OSError: If the folder or a table is missing.

    >>> len(suite("cec2020"))
    40
    """
    entries = _look_up("suite", name, SUITES)
    return [_build(entry, data) for entry in entries if data is not None or not entry.read]


def info(name: str) -> ProblemInfo:
    """Returns a built-in problem's best-known solution, source and features.

    Raises:
        ValueError: If no problem has this name.
    """
    return _look_up("problem", name, _RECORDS)


def is_reserved(name: str) -> bool:
    """Whether a built-in problem has this name."""
    return name in _DEFINITIONS


def is_original(name: str, problem: Problem) -> bool:
    """Whether this is the built-in problem of that name, unchanged but for its own name."""
    both = problem.replace(name=name), _DEFINITIONS[name].build(_READ.get(name))
    alike = len(set(map(jax.tree.structure, both))) == 1
    return alike and jax.tree.all(jax.tree.map(np.array_equal, *both))


def constraint_counts(name: str) -> tuple[int, int]:
    """A built-in problem's inequalities and equalities, even without its tables."""
    if name in CONSTRAINT_COUNTS:
        return CONSTRAINT_COUNTS[name]
    _, g, h = jax.eval_shape(get(name)._values, info(name).x_star)
    return g.size, h.size


def _build(entry: Definition, data: Folder | None) -> Problem:
    if entry.read is None or data is None:
        return _without_tables(entry.name)
    tables = entry.read(data)
    _READ[entry.name] = {name: read_only(table) for name, table in tables.items()}
    return entry.build(dict(_READ[entry.name]))


@functools.cache  # a Problem is immutable, and remembers what its functions traced to
def _without_tables(name: str) -> Problem:
    return _DEFINITIONS[name].build()


def _look_up(what: str, name: str, table: Mapping[str, T]) -> T:
    valid = f"The {what}s are: {', '.join(table)}."
    if not isinstance(name, str):
        raise TypeError(f"A {what}'s name must be a string, not {type(name).__name__}. {valid}")
    if name in table:
        return table[name]
    # difflib alone would answer "g7" with g17.
    spelling = re.sub(r"^(g|rc)?(\d+)$", lambda m: f"{m[1] or 'g'}{m[2]:0>2}", name.strip().lower())
    nearest = difflib.get_close_matches(spelling, table, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {what} {name!r}.{hint} {valid}")
