"""Plots of how runs progress."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter

from sfabc_jax._results.result import History
from sfabc_jax.plot._axes import Style, axes, clear_legend, finish, line_style, literal, only
from sfabc_jax.stats._measures import first_successes
from sfabc_jax.stats._runs import (
    SUCCESS_TOLERANCE,
    Optimum,
    checked,
    errors,
    grouped,
    present,
    require,
    sign,
)

ERROR_FLOOR = 1e-8
_FIELDS = ("cycle", "evaluations", "f", "violation", "epsilon", "delta")


def convergence(
    history: History | pd.DataFrame | None,
    *,
    f_star: float | None = None,
    band: tuple[float, float] = (0.25, 0.75),
    maximize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The median of the best f so far on one problem, with a quantile band, for each method.

    A run ranks last until it is feasible, so the median starts once half the runs are, and the
    band once both its quantiles are. The legend counts the runs that end feasible.

    Args:
        history: `result.history`, or a DataFrame of histories.
        f_star: If given, plot the error on a log scale, with errors below 1e-8 drawn at 1e-8.
        band: The band's two quantiles, where 0 is the best run.
        maximize: Whether a larger f is better, for a history with no `maximize` column.
        ax: The axes to draw on.
    """
    records = _records(history, maximize)
    title, levels = only(records, "problem"), _levels(band)
    if f_star is None:
        loss, direction = sign(records) * records["f"], sign(records)[0]
    else:
        loss, direction = errors(records, f_star).clip(lower=ERROR_FLOOR), 1.0
    records["loss"] = loss.where(records["feasible"], np.inf)

    ax, lines = axes(ax), []
    for index, (name, group) in enumerate(_series(records)):
        evaluations, values = _aligned(group, "evaluations", "loss")
        count = f"{np.isfinite(values[:, -1]).sum()}/{len(values)} feasible"
        label = f"{name} ({count})" if name else count
        quantiles = direction * _quantiles(values, levels)
        lines.append(_banded(ax, evaluations, quantiles, label, line_style(index)))
    if f_star is not None and any(np.isfinite(line.get_ydata()).any() for line in lines):
        ax.set_yscale("log")
    ax.set_xlim(0, records["evaluations"].max())
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(alpha=0.3)
    clear_legend(ax, lines)
    ylabel = "best $f$" if f_star is None else "error of the best $f$"
    return finish(ax, title=title, xlabel="evaluations", ylabel=ylabel)


def violation(
    history: History | pd.DataFrame | None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    ax: Axes | None = None,
) -> Axes:
    """The least violation so far, with the tolerances ε and δ, for one method on one problem.

    Lines are medians over runs. The scale is logarithmic, but linear near 0.

    Args:
        history: `result.history`, or a DataFrame of histories.
        band: The two quantiles of the band about the violation.
        ax: The axes to draw on.
    """
    records = _records(history)
    require(records, _FIELDS)
    only(records, "setting")
    title = ", ".join(filter(None, [only(records, "problem"), only(records, "method")]))
    levels = _levels(band)
    ax, lines = axes(ax), []
    labels = {"violation": "least violation", "epsilon": r"$\varepsilon$", "delta": r"$\delta$"}
    for index, (column, label) in enumerate(labels.items()):
        cycles, values = _aligned(records, "cycle", column)
        quantiles = _quantiles(values, levels if column == "violation" else [0.5] * 3)
        lines.append(_banded(ax, cycles, quantiles, label, line_style(index)))
    ax.set_yscale("symlog", linthresh=1e-6)
    ax.set_ylim(bottom=-3e-7)
    ax.grid(alpha=0.3)
    clear_legend(ax, lines)
    return finish(ax, title=title, xlabel="cycle", ylabel="violation and tolerances")


def solved(
    history: History | pd.DataFrame | None,
    *,
    f_star: Optimum | None = None,
    tolerance: float = SUCCESS_TOLERANCE,
    maximize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The share of each method's runs that have succeeded against evaluations, over all problems.

    Args:
        history: `result.history`, a DataFrame of histories, or one of runs stopped by `target`.
        f_star: The best-known f, as in `stats.success`.
        tolerance: The largest error of a feasible run that counts as a success.
        maximize: Whether a larger f is better, for a history with no `maximize` column.
        ax: The axes to draw on.
    """
    records = _records(history, maximize)
    if f_star is None and (records["problem"] == "").all():
        raise ValueError("this history names no problem: pass its best-known value as f_star")
    outcomes = first_successes(records, [], f_star, tolerance)
    end = max(records["evaluations"].max(), 1) * 1.1
    start = max(np.nanmin([outcomes["evaluations"].min(), end / 5]), 1) / 2

    ax, lines = axes(ax), []
    for index, (name, group) in enumerate(_series(outcomes)):
        times = np.sort(group["evaluations"].dropna())
        shares = np.append(np.arange(times.size + 1), times.size) / len(group)
        count = f"{times.size}/{len(group)} solved"
        label = f"{name} ({count})" if name else count
        lines += ax.step(
            [start, *times, end], shares, where="post", label=label, **line_style(index)
        )
    ax.set(xscale="log", xlim=(start, end), ylim=(-0.02, 1.02))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if end < 300 * start else (1,)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.3)
    ax.set_yticks(np.linspace(0, 1, 6))
    clear_legend(ax, lines)
    return finish(ax, xlabel="evaluations", ylabel=f"runs solved to {tolerance:g}")


def _records(history: History | pd.DataFrame | None, maximize: bool = False) -> pd.DataFrame:
    """Either form of a history, as a checked table."""
    if history is None:
        raise ValueError("there is no history: ask for one, as in solve(..., history=100)")
    table: pd.DataFrame = history
    if all(hasattr(history, name) for name in _FIELDS) and not isinstance(history, pd.DataFrame):
        fields = {name: np.asarray(getattr(history, name)) for name in _FIELDS}
        if fields["f"].ndim > 2:
            raise ValueError(f"a history has the shape (runs, records), got {fields['f'].shape}")
        table = pd.DataFrame({name: field.ravel() for name, field in fields.items()})
        table["run"] = np.arange(fields["f"].size) // fields["f"].shape[-1]
    require(table, ["evaluations"])
    defaults = {"problem": "", "run": 0, "maximize": maximize}
    return checked(table.assign(**{k: v for k, v in defaults.items() if k not in table}))


def _series(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The label and the rows of each line."""
    keys = present(table, ["method", "setting"])
    for key, group in grouped(table, keys) if keys else [((), table)]:
        parts = (f"setting {v}" if k == "setting" else v for k, v in zip(keys, key, strict=True))
        yield ", ".join(map(literal, parts)), group


def _aligned(records: pd.DataFrame, clock: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Common times, and each run's latest value at each: runs spend evaluations unevenly."""
    records = records.sort_values(clock, kind="stable")
    runs = grouped(records, ["run"])
    times = np.unique(records[clock].groupby(runs.cumcount()).max())
    values = [
        run[column].to_numpy()[np.searchsorted(run[clock], times, side="right") - 1]
        for _, run in runs
    ]
    return times, np.array(values, float)


def _levels(band: tuple[float, float]) -> list[float]:
    if len(band) != 2 or not 0 <= band[0] <= band[1] <= 1:
        raise ValueError(f"band must be two rising quantiles from 0 to 1, got {band}")
    return [band[0], 0.5, band[1]]


def _quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Quantiles over runs, each some run's own value, and NaN where that is not finite."""
    values = np.where(np.isnan(values), np.inf, values)
    quantiles = np.quantile(values, levels, axis=0, method="inverted_cdf")
    return np.where(np.isfinite(quantiles), quantiles, np.nan)


def _banded(ax: Axes, x: np.ndarray, quantiles: np.ndarray, label: str, style: Style) -> Line2D:
    low, median, high = quantiles
    ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    return ax.plot(x, median, label=label, **style)[0]
