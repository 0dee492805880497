"""The tables and sentences that report the CEC 2020 protocol."""

import pandas as pd

from sfabc_jax._studies.protocols.competition import OTHER_PROBLEM, Standing
from sfabc_jax._studies.tables import Table, to_text, wrapped

SOURCE = (
    "The winners' figures are those that the organisers ranked: Kumar, Wu, Ali, Mallipeddi, "
    "Suganthan and Das, CEC 2020 competition on real-world constrained optimisation."
)
_ORDER = (
    "Runs are sorted feasible first by f, then by v: the mean violation over all constraints, in "
    "which an equality that is missed by more than 0.0001 counts in full."
)
_TIES = "Values tie within 1e-6 relative or 1e-8 absolute."
_PICKS = ("best", "median", "mean", "worst", "std")


def text(standing: Standing) -> str:
    """What `sfabc reproduce` prints."""
    found = tables(standing)
    parts = [to_text(found[name]) for name in ("winners", "score")]
    return "\n".join([*parts, wrapped(SOURCE, *sentences(standing))])


def tables(standing: Standing) -> dict[str, Table]:
    return {"score": _score(standing), "winners": _beside(standing), "outcomes": _own(standing)}


def sentences(standing: Standing) -> list[str]:
    """For each method: its place, and how its medians compare."""
    found = []
    for method, rows in standing.verdicts.groupby("method", sort=False):
        scores = standing.scores[standing.scores["method"] == method].set_index("entrant")
        own = standing.figures[standing.figures["method"] == method]
        feasible = round((own["feasible_rate"] * own["runs"]).sum())
        counts = rows["verdict"].value_counts().reindex(["ahead", "tied"], fill_value=0)
        behind, below = (
            rows.loc[chosen, "problem"]
            for chosen in (rows["verdict"] == "behind", rows["below_listed"])
        )
        found.append(
            f"{method} ranks {scores.loc[method, 'rank']} of 4 with the three winners, at a score "
            f"of {scores.loc[method, 'score']:.4f}. {feasible:,} of its {own['runs'].sum():,.0f} "
            f"runs are feasible. Against the best winner's median it is ahead on "
            f"{counts['ahead']}, tied on {counts['tied']} and behind on {_listed(behind)}. Its "
            f"best run is below the listed best value on {_listed(below)}."
        )
    return found


def _listed(problems: pd.Series) -> str:
    return f"{len(problems)} ({', '.join(problems)})" if len(problems) else "none"


def _score(standing: Standing) -> Table:
    note = (
        "Each method competes alone with the three winners, and lower is better. On each problem "
        "the entrants' values are scaled from 0 to 1, and larger problems weigh more. The score is "
        "0.5 best + 0.3 mean + 0.2 median. It magnifies differences in the last digit, which "
        f"score_with_ties leaves out. {_TIES} The published scores had eight entrants, and differ."
    )
    formats = dict.fromkeys(["best", "mean", "median", "score", "score_with_ties"], ".4f")
    return Table(standing.scores, "The competition's score", note, formats)


def _beside(standing: Standing) -> Table:
    keys = ["problem", "method"]
    notes = dict.fromkeys(OTHER_PROBLEM, "old problem") | {
        (row.problem, row.method): row.verdict for row in standing.verdicts.itertuples()
    }
    frame = standing.figures[[*keys, "feasible_rate", "best", "best_v", "median", "median_v"]]
    frame = frame.assign(note=[notes.get(key, "") for key in frame[keys].itertuples(index=False)])
    note = (
        f"{_ORDER} The note compares our median with the best of the winners' medians. {_TIES}"
        + " SASS and sCMAgES ran an earlier rc28, so COLSHADE is compared there; the score counts "
        "all three, as the organisers did." * (frame["problem"] == "rc28").any().item()
    )
    return Table(frame, "Beside the winners of CEC 2020", note, _formats())


def _own(standing: Standing) -> Table:
    ours = standing.figures.dropna(subset="runs").astype({"runs": int})
    figures = [name + part for name in _PICKS for part in ("", "_v")]
    frame = ours.filter(["problem", "method", "runs", "feasible_rate", *figures, "c"])
    note = (
        f"{_ORDER} The mean and std cover all runs, as the guidelines ask. c counts the "
        "constraints that the median run violates by more than 1, by 0.01 to 1, and by less."
    )
    return Table(frame, "Outcomes in the guidelines' form", note, _formats() | {"std": ".2e"})


def _formats() -> dict[str, str]:
    return {f"{name}_v": ".3g" for name in _PICKS} | {"feasible_rate": ".2f"}
