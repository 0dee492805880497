"""Runs on the CEC 2020 real-world problems beside the three winners, and the competition's score.

The measures are those of the organisers' guidelines and ranking code (Kumar et al., 2020).
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import problems_jax
from problems_jax._internals import records
from sfabc_jax._studies.protocols import published, ranking
from sfabc_jax._studies.protocols.ranking import Median, tie_width
from sfabc_jax.stats._runs import grouped

SHARES = {"best": 0.5, "mean": 0.3, "median": 0.2}
# These ran an earlier version of the problem, whose least f is lower.
OTHER_PROBLEM = {("rc28", "SASS"), ("rc28", "sCMAgES")}


class Standing(NamedTuple):
    """Where some methods stand among the winners. Each `*_v` is the mean violation beside an f.

    Attributes:
        figures: a row for each `problem` and `method`, the winners included, with the `best`,
            `median` and `mean` of all its runs and its `feasible_rate`. Ours add `runs`, `worst`,
            `std` and, if the runs have `g` and `h`, the organisers' `c`.
        verdicts: a row for each `problem` and `method` of ours. Its median is "ahead" of, "tied"
            with or "behind" that of the `winner` whose median is best (`verdict`), and its best
            run may be feasible and `below_listed`, the listed best value.
        scores: for each `method` of ours, a row for each `entrant` of a competition between it and
            the winners: the `score` (lower is better), its three parts, its `rank`, and
            `score_with_ties`, in which values that tie count as equal.
    """

    figures: pd.DataFrame
    verdicts: pd.DataFrame
    scores: pd.DataFrame


def standing(runs: pd.DataFrame) -> Standing:
    """Compares runs, as `ranking.figures` takes them, with the winners' on the same problems."""
    ours = ranking.figures(runs)
    _check_names(ours)
    theirs = winners()[winners()["problem"].isin(ours["problem"])]
    scores = [
        score(pd.concat([own, theirs[theirs["problem"].isin(own["problem"])]])).assign(method=name)
        for (name,), own in grouped(ours, ["method"])
    ]
    return Standing(
        pd.concat([ours, theirs]).sort_values("problem", kind="stable", ignore_index=True),
        pd.DataFrame(_verdict(row, theirs) for _, row in ours.iterrows()),
        pd.concat(scores).set_index("method").reset_index(),
    )


@functools.cache
def winners() -> pd.DataFrame:
    """The published figures of SASS, COLSHADE and sCMAgES."""
    table = pd.DataFrame(published.rows("cec2020_winners.csv"), dtype=object)
    return table.astype(dict.fromkeys(table.columns[2:], float))


def score(figures: pd.DataFrame) -> pd.DataFrame:
    """The performance measure of each method in `figures`, from 0 to 1, best first.

    The weights are scaled to sum to 1 over the problems that are there.
    """
    table = figures.pivot(index="problem", columns="method")
    weights = np.array([records.weight(name) for name in table.index], float)
    weights /= weights.sum()

    def parts(ties: bool) -> pd.DataFrame:
        pairs = {name: (table[name], table[f"{name}_v"]) for name in SHARES}
        found = {name: weights @ _normalised(*pair, ties) for name, pair in pairs.items()}
        return pd.DataFrame(found, table["best"].columns.rename("entrant"))

    scores, shares = parts(ties=False), list(SHARES.values())
    scores["score"] = scores @ shares
    scores["rank"] = scores["score"].rank(method="min").astype(int)
    scores["score_with_ties"] = parts(ties=True) @ shares
    return scores.sort_values("score", kind="stable").reset_index()


@np.errstate(invalid="ignore")
def _normalised(f: pd.DataFrame, v: pd.DataFrame, ties: bool) -> NDArray[np.float64]:
    """For (problem, method): 0 at a problem's best value and 1 at its worst.

    An infeasible entry's value is the worst feasible f, or 0, plus its violation.
    """
    f, v = f.astype(float), v.astype(float)
    worst_feasible = f.where(v == 0).max(axis=1).fillna(0)
    values = f.where(v == 0, v.add(worst_feasible, axis=0)).to_numpy()
    values = np.where(np.isfinite(values), values, np.nan)
    least = np.nanmin(values, axis=1, keepdims=True)
    gaps = values - least
    if ties:
        gaps[gaps <= tie_width(least)] = 0
    widest = np.nanmax(gaps, axis=1, keepdims=True)
    return np.nan_to_num(gaps / np.where(widest > 0, widest, 1), nan=1)


def _check_names(figures: pd.DataFrame) -> None:
    if unknown := sorted({*figures["problem"]} - {*records.NAMES}):
        raise ValueError(f"{unknown[0]!r} is not one of the CEC 2020 problems, rc01 to rc57")
    if taken := sorted({*figures["method"]} & {*winners()["method"]}):
        raise ValueError(f"{taken[0]!r} is the name of a winner: give the method another")


def _verdict(ours: pd.Series, theirs: pd.DataFrame) -> dict[str, object]:
    problem = ours["problem"]
    rivals = theirs[theirs["problem"] == problem]
    rivals = rivals[[(problem, name) not in OTHER_PROBLEM for name in rivals["method"]]]
    winner = rivals.sort_values(["median_v", "median"]).iloc[0]
    verdict = ranking.verdict(*(Median(row["median"], row["median_v"]) for row in (ours, winner)))
    listed = problems_jax.info(problem).f_star
    assert listed is not None
    return {
        **ours[["problem", "method", "median", "median_v"]],
        "winner": winner["method"],
        "winner_median": winner["median"],
        "winner_median_v": winner["median_v"],
        "verdict": verdict,
        "below_listed": bool(ours["best_v"] == 0 and ours["best"] < listed - tie_width(listed)),
    }
