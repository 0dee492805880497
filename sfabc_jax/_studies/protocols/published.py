"""Tables II to IV of the SF-ABC paper, with every figure as it is printed there."""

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
    text = resources.files(__package__).joinpath("data/paper_tables.csv").read_text("utf-8")
    _, *rows = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    return tuple(
        Entry._make([*row[:3], *(Decimal(cell) if cell else None for cell in row[3:])])
        for row in rows
    )


def entry(problem: str, algorithm: str | None) -> Entry | None:
    """The paper's entry for an algorithm on a problem, if it has one."""
    return next((e for e in entries() if (e.problem, e.algorithm) == (problem, algorithm)), None)
