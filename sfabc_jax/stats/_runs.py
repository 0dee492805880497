"""What a table of runs means: its columns, and which of two runs is better."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

import problems_jax

Columns = str | Sequence[str]
Optimum = float | Mapping[str, float]

EQUALITY_TOLERANCE = 1e-4
SUCCESS_TOLERANCE = 1e-4
# Without this, a rank test finds a winner in the round-off of runs that reached one optimum.
TIE_DIGITS = 12


def require(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse anything but a DataFrame with rows and with these columns."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(table).__name__}")
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"the table has no column {missing[0]!r}; it has {list(table.columns)}")
    if table.empty:
        raise ValueError("the table has no rows")


def checked(runs: pd.DataFrame) -> pd.DataFrame:
    """A checked copy, indexed from 0, with boolean `feasible` and `maximize` columns."""
    require(runs, ["problem", "f", "violation"])
    for name in present(runs, ["problem", "method", "checkpoint"]):
        if runs[name].isna().any():
            raise ValueError(
                f"column {name!r} has missing values. Fill it in each table before joining them. "
                "pandas.read_csv also turns a name such as 'NA' into one unless it is given "
                "keep_default_na=False: use stats.read_csv"
            )
    runs = runs.reset_index(drop=True).astype({"f": float, "violation": float})
    feasible, maximize = runs["violation"] == 0, pd.Series(False, index=runs.index)
    if "feasible" in runs:
        stated = _flags(runs["feasible"].dropna())
        feasible[stated.index] = stated
    if "maximize" in runs:
        stated = _flags(runs["maximize"].dropna())
        # A row that does not say, such as an outside optimiser's, follows its problem's others.
        maximize = runs["problem"].isin(runs["problem"][stated.index[stated]])
        maximize[stated.index] = stated
    return runs.assign(feasible=feasible & np.isfinite(runs["f"]), maximize=maximize)


def _flags(column: pd.Series) -> pd.Series:
    if column.dtype != bool and not column.isin([True, False]).all():
        raise ValueError(f"column {column.name!r} must hold only True and False")
    return column.astype(bool)


def present(table: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name in table]


def listed(columns: Columns) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


def grouped(table: pd.DataFrame, columns: list[str]) -> "pd.api.typing.DataFrameGroupBy":
    """Groups in order of first appearance, with no row left out."""
    return table.groupby(columns, sort=False, dropna=False, observed=True)


def sign(runs: pd.DataFrame) -> np.ndarray:
    """The factor that makes a smaller f better."""
    return np.where(runs["maximize"], -1.0, 1.0)


def best_known(name: str) -> float | None:
    """A packaged problem's best-known f, and None for any other name."""
    try:
        return problems_jax.info(name).f_star
    except ValueError:
        return None


def dimension_of(problem: str, given: int | Mapping[str, int] | None) -> int:
    """A problem's number of variables: the one given, or else a packaged problem's."""
    if (found := given.get(problem) if isinstance(given, Mapping) else given) is not None:
        if not found >= 1:
            raise ValueError(f"dimension must be at least 1, got {found}")
        return int(found)
    try:
        return problems_jax.get(problem)._variables.size
    except ValueError:
        raise ValueError(
            f"the number of variables of problem {problem!r} is not known: pass it as dimension"
        ) from None


def errors(runs: pd.DataFrame, f_star: Optimum | None) -> pd.Series:
    """How much worse each f is than its problem's best-known value."""
    if f_star is not None and not isinstance(f_star, Mapping | pd.Series):
        return sign(runs) * (runs["f"] - float(f_star))
    given = {} if f_star is None else dict(f_star)
    optima = {n: given[n] if n in given else best_known(str(n)) for n in runs["problem"].unique()}
    if unknown := [name for name, value in optima.items() if value is None]:
        raise ValueError(
            f"no best-known value for problem {unknown[0]!r}: pass f_star={{{unknown[0]!r}: ...}}"
        )
    return sign(runs) * (runs["f"] - runs["problem"].map(optima).astype(float))


def run_ranks(runs: pd.DataFrame) -> pd.Series:
    """`stats.ranks` of a table."""
    table = checked(runs)
    value = np.where(table["feasible"], sign(table) * table["f"], table["violation"])
    value[np.isnan(value) | ~np.isfinite(table["f"])] = np.inf
    table["value"] = [float(f"{number:.{TIE_DIGITS}g}") for number in value]

    contest = present(table, ["problem", "checkpoint"])
    feasible = grouped(table, contest)["feasible"]
    place = grouped(table, [*contest, "feasible"])["value"].rank()
    place += feasible.transform("sum").where(~table["feasible"], 0)
    rank = (place - 0.5) / feasible.transform("size")
    return pd.Series(rank.to_numpy(), index=runs.index, name="rank")


def response(runs: pd.DataFrame, column: str) -> pd.Series:
    """A number for every run that is safe to average: its rank, or a column's value."""
    if column == "rank" and column not in runs:
        return run_ranks(runs)
    require(runs, [column])
    if column == "f" and not runs["feasible"].all():
        raise ValueError(
            f"{(~runs['feasible']).sum()} of {len(runs)} runs are infeasible, so f cannot be "
            "averaged: use 'rank', which puts them last"
        )
    values = runs[column].astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"column {column!r} has values that are not finite: use 'rank'")
    return values
