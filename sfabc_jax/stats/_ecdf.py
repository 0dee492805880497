"""The empirical distribution of the evaluations that runs need to reach many targets."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sfabc_jax.stats._groups import RUN_ID, identified, labels, setting_columns
from sfabc_jax.stats._results import Histories, as_histories
from sfabc_jax.stats._runs import Optimum, dimension_of, errors

_COCO_TARGETS = np.logspace(2, -8, 51)


def ecdf(
    history: Histories,
    *,
    f_star: Optimum | None = None,
    targets: ArrayLike | None = None,
    per_variable: bool = False,
    dimension: int | Mapping[str, int] | None = None,
) -> pd.DataFrame:
    """The share of all pairs of a run and a target that are reached within each budget.

    A run reaches a target at its first feasible record whose error is at most the target, so more
    records give a finer curve. Every problem has the same weight. Unlike COCO, this simulates no
    restarts: a curve ends where its longest run does.

    Args:
        history: Results with a history, or a table of histories.
        f_star: The best-known f, as in `success`.
        targets: The errors to reach. By default COCO's 51, from 100 down to 1e-8.
        per_variable: Divide the evaluations by each problem's number of variables.
        dimension: That number, or a mapping from problem name to it. Packaged problems have a
            default.

    Returns:
        For each `method`, one row for each step of its curve and one for its end, with
        `evaluations` and `share`. A method's settings have names such as `sfabc, cp=10`.
    """
    goals = _COCO_TARGETS if targets is None else np.ravel(np.asarray(targets, float))
    if not goals.size or not (goals >= 0).all():
        raise ValueError(f"targets must be one or more errors of at least 0, got {targets!r}")
    records = best_errors(history, f_star)
    if per_variable:
        sizes = {name: dimension_of(name, dimension) for name in records["problem"].unique()}
        records["evaluations"] = records["evaluations"] / records["problem"].map(sizes).astype(int)
    reached = goals.size - pd.Series(np.searchsorted(np.sort(goals), records["error"]))
    records["new"] = reached - reached.groupby(records[RUN_ID]).shift(fill_value=0)

    problems, curves = {*records["problem"]}, []
    for name, rows in records.groupby("method", sort=False):
        if lacking := sorted(problems - {*rows["problem"]}):
            raise ValueError(
                f"an ECDF needs every method on every problem, but {name!r} has no run on "
                f"{lacking[0]!r}"
            )
        runs = rows.groupby("problem", observed=True)[RUN_ID].transform("nunique")
        steps = (rows["new"] / runs).groupby(rows["evaluations"]).sum()
        steps = steps[(steps > 0) | (steps.index == steps.index[-1])]
        share = (steps.cumsum() / (goals.size * len(problems))).clip(upper=1).to_numpy()
        curves.append(pd.DataFrame({"method": name, "evaluations": steps.index, "share": share}))
    return pd.concat(curves, ignore_index=True)


def best_errors(history: Histories, f_star: Optimum | None) -> pd.DataFrame:
    """Each run's records in order, with the least `error` so far, which is inf until feasible.

    Each setting has a name of its own in the column `method`.
    """
    records = identified(named_problems(as_histories(history), f_star), history=True)
    if records["evaluations"].isna().any():
        raise ValueError("column 'evaluations' has missing values")
    records = records.assign(
        method=labels(records, setting_columns(records)),
        error=errors(records, f_star).where(records["feasible"], np.inf),
    ).sort_values([RUN_ID, "evaluations"], kind="stable", ignore_index=True)
    return records.assign(error=records.groupby(RUN_ID)["error"].cummin())


def named_problems(records: pd.DataFrame, f_star: Optimum | None) -> pd.DataFrame:
    """Refuses records whose best-known value cannot be looked up."""
    if f_star is None and (records["problem"] == "").all():
        raise ValueError("this history names no problem: pass its best-known value as f_star")
    return records
