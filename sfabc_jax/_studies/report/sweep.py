"""The report of `sfabc sweep`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfabc_jax import plot, stats
from sfabc_jax._studies import tables
from sfabc_jax._studies.report import page
from sfabc_jax._studies.tables import Table
from sfabc_jax.stats._runs import checked, grouped

_SHOWN = 10
_INDICES = [order + end for order in ("first", "total") for end in ("", "_low", "_high")]
_RANK = (
    "A run's rank is the share of its problem's runs that are better, with infeasible runs last, "
    "so lower is better and 0.5 is average."
)
_CHOSEN = "The leader of many settings is partly lucky: confirm it with another seed."


@page.default_style()
def sweep_report(
    runs: pd.DataFrame, parameters: Sequence[str], manifest: Mapping[str, object]
) -> dict[str, str]:
    """`report.html` and `tables/*.{csv,md,tex}` for a sweep over these parameters."""
    runs, names = checked(runs), list(parameters)
    if "method" in runs and runs.pop("method").nunique() > 1:
        raise ValueError("a sweep's report covers one method")
    runs["rank"] = stats.ranks(runs)
    found = _setting_tables(runs, names)
    settings, problems = (page.counted(runs[k].nunique(), k) for k in ("setting", "problem"))
    scope = (
        f"{page.counted(len(runs), 'run')} of {settings} of {', '.join(names)} on {problems}; "
        f"{runs['feasible'].sum():,} ended feasible. {_RANK}"
    )
    parts = [page.paragraph(scope), *map(page.section, _headlines(found))]

    parts.append(page.heading("Which parameters matter"))
    try:
        indices = stats.sobol(runs, names)
    except ValueError as reason:  # A plain sample has none, and still deserves its report.
        parts.append(page.paragraph(f"There are no sensitivity indices. {reason}."))
        indices = None
    else:
        found["sensitivity"] = _sensitivity(indices)
        words = "Each heat map shows the two parameters with the largest total index."
        parts.append(page.paragraph(words))
    keys = ["problem"]
    own = {} if indices is None else dict(iter(grouped(indices, keys)))
    parts += [page.picture(_figure(rows, names, own.get(key))) for key, rows in grouped(runs, keys)]
    parts += [page.section(found["sensitivity"])] if "sensitivity" in found else []
    parts.append(page.manifest_section(manifest))
    return {"report.html": page.page("sfabc sweep", parts)} | tables.files(found)


def sweep_text(runs: pd.DataFrame, parameters: Sequence[str]) -> str:
    """What `sfabc sweep` prints."""
    runs = checked(runs)
    found = _setting_tables(runs.assign(rank=stats.ranks(runs)), list(parameters))
    return "\n".join([*map(tables.to_text, _headlines(found)), tables.wrapped(_RANK)])


def _headlines(found: dict[str, Table]) -> list[Table]:
    shown = found["settings"].frame.head(_SHOWN)
    leaders = replace(found["settings"], frame=shown, title="Leading settings over all problems")
    return [leaders, found["best-settings"]]


def _setting_tables(runs: pd.DataFrame, names: list[str]) -> dict[str, Table]:
    setting = ["setting", *names]
    measures = {"runs": ("rank", "size"), "feasible": ("feasible", "sum"), "rank": ("rank", "mean")}
    overall = grouped(runs, setting).agg(**measures).reset_index()
    each = stats.summary(runs, by=["problem", *setting]).drop(columns="least_violation")
    each["rank"] = grouped(runs, ["problem", *setting])["rank"].mean().to_numpy()
    best = each.loc[grouped(each, ["problem"])["rank"].idxmin()].drop(
        columns=["best", "mean", "worst", "std"]
    )

    formats = dict.fromkeys(names, ".6g") | {"rank": ".3f", "std": ".2e"}
    note = "Statistics of f cover the feasible runs; the mean rank covers all."
    ordered = overall.sort_values("rank", kind="stable")
    return {
        "settings": Table(ordered, "Settings by mean rank over all problems", _CHOSEN, formats),
        "best-settings": Table(best, "The best setting for each problem", note, formats),
        "summary": Table(each, "Every setting on every problem", note, formats),
    }


def _sensitivity(indices: pd.DataFrame) -> Table:
    note = (
        "Shares of the variance in mean rank between settings, with 95% bootstrap intervals: first "
        "is a parameter's own, and total adds its interactions. Noise is the share that comes from "
        "having few runs; a total no larger than it is no evidence of an effect."
    )
    return Table(indices, "Sobol indices", note, dict.fromkeys([*_INDICES, "noise"], ".3f"))


def _figure(runs: pd.DataFrame, names: list[str], indices: pd.DataFrame | None) -> Axes:
    figure = Figure(figsize=(9.5, 3.4))
    if indices is not None:
        plot.sensitivity(indices, ax=figure.add_axes((0.07, 0.24, 0.38, 0.66)))
        names = indices.sort_values("total", ascending=False, kind="stable")["parameter"].tolist()
    left = 0.14 if indices is None else 0.59
    return plot.heatmap(runs, *names[:2], ax=figure.add_axes((left, 0.24, 0.37, 0.66)))
