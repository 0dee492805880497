"""The packaged figures of others, as printed, and among them the SF-ABC paper's Tables II to IV."""

import csv
import functools
from decimal import Decimal
from importlib import resources
from typing import NamedTuple

CITATION = (
    "E. Mezura-Montes, M. Damián-Araoz and O. Cetina-Domínguez, “Smart Flight and Dynamic "
    "Tolerances in the Artificial Bee Colony for Constrained Optimization”, IEEE CEC 2010"
)
RUNS = 30
# The paper's "ABC" is the constrained one, its reference [26].
COUNTERPARTS = {"sfabc": "SF-ABC", "constrained-abc": "ABC"}
MISPRINTS = {("g04", "SAPF-GA"): "SAPF-GA's mean on g04 has a digit too many in the paper."}


class Entry(NamedTuple):
    """An algorithm's figures on a problem, or Nones where it had no feasible run.

    They are Decimals, which remember their printed digits.
    """

    table: str
    problem: str
    algorithm: str
    best: Decimal | None
    mean: Decimal | None
    worst: Decimal | None
    std: Decimal | None


@functools.cache
def entries() -> tuple[Entry, ...]:
    """Every entry, in the paper's order. Table IV's SF-ABC column repeats Table II's."""
    cells = (list(row.values()) for row in rows("paper_tables.csv"))
    return tuple(
        Entry._make([*row[:3], *(Decimal(cell) if cell else None for cell in row[3:])])
        for row in cells
    )


def entry(problem: str, algorithm: str | None) -> Entry | None:
    """The paper's entry for an algorithm on a problem, if it has one."""
    return next((e for e in entries() if (e.problem, e.algorithm) == (problem, algorithm)), None)


def rows(file: str) -> list[dict[str, str]]:
    """A packaged table, as text: pandas' own parser would round its numbers."""
    text = resources.files(__package__).joinpath("data", file).read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def half_last_digit(printed: Decimal) -> float:
    return 0.5 * 10.0 ** int(printed.as_tuple().exponent)
