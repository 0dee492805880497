"""Runs on the CEC 2017 problems beside published medians."""

import functools
from decimal import Decimal
from typing import NamedTuple

import pandas as pd

from problems_jax._internals import instance_named
from sfabc_jax._studies.protocols import published, ranking
from sfabc_jax._studies.protocols.ranking import Median

UNPUBLISHED = "no rival"


class Standing(NamedTuple):
    """Where some methods stand among the published ones. Each `*_v` is a mean violation.

    Attributes:
        figures: `ranking.figures` of the runs.
        verdicts: a row for each `problem` and `method`. Its `verdict` is "behind" if any published
            median is better than its own, "ahead" if its own is better than all, and else "tied".
            The `rival` is the best of those that decide it.
    """

    figures: pd.DataFrame
    verdicts: pd.DataFrame


def standing(runs: pd.DataFrame) -> Standing:
    """Compares runs, as `ranking.figures` takes them, with the published ones."""
    figures = ranking.figures(runs)
    return Standing(figures, pd.DataFrame(_verdict(row) for _, row in figures.iterrows()))


@functools.cache
def medians() -> pd.DataFrame:
    """The published medians, best first. They are Decimals, which remember their printed digits."""
    table = pd.DataFrame(published.rows("cec2017_medians.csv"))
    table = table.astype({"problem": int, "dimension": int, "feasible_percent": float})
    table = table.assign(
        median=table["median"].map(Decimal),
        median_v=table["median_v"].map(Decimal),
        second_hand=table["second_hand"] == "yes",
    )
    return table.sort_values(["median_v", "median"], kind="stable", ignore_index=True)


def medians_of(problem: str) -> pd.DataFrame:
    """Those of the organisers' instance with this problem's number and dimension."""
    if (instance := instance_named(problem)) is None:
        raise ValueError(f"{problem!r} is not the full name of a CEC 2017 problem, as 'c01-d10' is")
    table = medians()
    return table[(table["problem"] == instance.number) & (table["dimension"] == instance.dimension)]


def _verdict(ours: pd.Series) -> dict[str, object]:
    row = {**ours[["problem", "method", "feasible_rate", "median", "median_v"]]}
    rivals = medians_of(ours["problem"])
    if rivals.empty:
        return row | {"verdict": UNPUBLISHED}
    own = Median(ours["median"], ours["median_v"])
    verdicts = [
        ranking.verdict(own, Median(float(f), float(v)), Median(_rounding(f), _rounding(v)))
        for f, v in zip(rivals["median"], rivals["median_v"], strict=True)
    ]
    verdict = min(verdicts, key=["behind", "tied", "ahead"].index)
    rival = rivals.iloc[verdicts.index(verdict)]
    return row | {
        "rival": rival["method"],
        "rival_median": rival["median"],
        "rival_median_v": rival["median_v"],
        "figure": "second-hand" if rival["second_hand"] else "its own",
        "verdict": verdict,
    }


def _rounding(printed: Decimal) -> float:
    """A printed 0 means less than 1e-8, not less than a half."""
    return published.half_last_digit(printed) if printed else 0.0
