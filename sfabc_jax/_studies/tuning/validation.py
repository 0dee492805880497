"""Compares a race's winner with the method as given, on runs that did not choose it."""

from collections.abc import Collection

import pandas as pd

from sfabc_jax import stats

TUNED, HELD_OUT = "tuned on", "held out"
BETTER, WORSE, UNCLEAR = "better", "worse", "no better"

_CONFIDENCE = 0.95


def compare(winner: pd.DataFrame, given: pd.DataFrame, held_out: Collection[str]) -> pd.DataFrame:
    """One row for the problems that were tuned on, and one for any that were held out."""
    runs = pd.concat([winner, given], keys=["winner", "given"], names=["side", None])
    runs = runs.reset_index("side").reset_index(drop=True)
    ranks = runs.assign(rank=stats.ranks(runs)).pivot_table("rank", ["problem", "run"], "side")
    # Between two equal samples, this has the mean of Mann and Whitney's U / n².
    wins = (0.5 + ranks["given"] - ranks["winner"]).unstack("problem")
    is_held_out = wins.columns.isin(list(held_out))
    groups = {TUNED: wins.loc[:, ~is_held_out], HELD_OUT: wins.loc[:, is_held_out]}
    return pd.DataFrame(_row(name, group) for name, group in groups.items() if not group.empty)


def verdict(comparison: pd.DataFrame) -> str:
    """The comparison in sentences."""
    places = {TUNED: "that it was tuned on, with fresh keys", HELD_OUT: "held out"}
    sentences = [
        f"On the {row.count} problem{'s' * (row.count != 1)} {places[row.problems]}, the winner is "
        f"{row.verdict} than the method as given: it wins {row.wins:.0%} of pairs of runs "
        f"({_CONFIDENCE:.0%} interval {row.low:.0%} to {row.high:.0%})."
        for row in comparison.itertuples()
    ]
    if HELD_OUT not in set(comparison["problems"]):
        sentences.append("No problem was held out, so it may be worse on others.")
    return " ".join(sentences)


def _row(problems: str, wins: pd.DataFrame) -> dict[str, object]:
    """The runs with one number share a key, so each number gives one observation."""
    from scipy.stats import t

    by_run, by_problem = wins.mean(axis="columns"), wins.mean().round(12)
    mean = round(by_run.mean(), 12)
    margin = t.ppf(0.5 + _CONFIDENCE / 2, len(by_run) - 1) * by_run.sem()
    low, high = max(mean - margin, 0.0), min(mean + margin, 1.0)
    return {
        "problems": problems,
        "count": len(by_problem),
        "ahead": (by_problem > 0.5).sum(),
        "behind": (by_problem < 0.5).sum(),
        "wins": mean,
        "low": low,
        "high": high,
        "verdict": BETTER if low > 0.5 else WORSE if high < 0.5 else UNCLEAR,
    }
