"""Plots of how soon runs reach their targets."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter
from numpy.typing import ArrayLike

from sfabc_jax import stats
from sfabc_jax.plot._axes import Style, axes, finish, line_style, lines_of, literal
from sfabc_jax.plot._legends import clear_legend
from sfabc_jax.stats._ecdf import named_problems
from sfabc_jax.stats._measures import first_successes
from sfabc_jax.stats._results import Histories, as_histories
from sfabc_jax.stats._runs import SUCCESS_TOLERANCE, Optimum


def solved(
    history: Histories,
    *,
    f_star: Optimum | None = None,
    tolerance: float = SUCCESS_TOLERANCE,
    maximize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The share of each method's runs that have succeeded against evaluations, over all problems.

    Args:
        history: Results with a history, a table of histories, or one of runs stopped by `target`.
        f_star: The best-known f, as in `stats.success`.
        tolerance: The largest error of a feasible run that counts as a success.
        maximize: Whether a larger f is better, for a history with no `maximize` column.
        ax: The axes to draw on.
    """
    records = named_problems(as_histories(history, maximize), f_star)
    if records["evaluations"].isna().any():
        raise ValueError("column 'evaluations' has missing values")
    outcomes = first_successes(records, [], f_star, tolerance)
    end = max(records["evaluations"].max(), 1) * 1.1
    start = max(np.nanmin([outcomes["evaluations"].min(), end / 5]), 1) / 2

    ax, lines = axes(ax), []
    for index, (name, group) in enumerate(lines_of(outcomes)):
        times = np.sort(group["evaluations"].dropna())
        shares = np.append(np.arange(times.size + 1), times.size) / len(group)
        count = f"{times.size}/{len(group)} solved"
        label = f"{name} ({count})" if name else count
        lines += ax.step(
            [start, *times, end], shares, where="post", label=label, **line_style(index)
        )
    _share_axes(ax, lines, start, end)
    return finish(ax, xlabel="evaluations", ylabel=f"runs solved to {tolerance:g}")


def ecdf(
    history: Histories,
    *,
    f_star: Optimum | None = None,
    targets: ArrayLike | None = None,
    per_variable: bool = False,
    dimension: int | Mapping[str, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of targets reached against evaluations, over all runs and problems, as in COCO.

    A cross marks where a method's longest run ends. The arguments are those of `stats.ecdf`, and
    `ax`, the axes to draw on.
    """
    curves = stats.ecdf(
        history, f_star=f_star, targets=targets, per_variable=per_variable, dimension=dimension
    )
    spent = curves["evaluations"][curves["evaluations"] > 0]
    start, end = (spent.min() / 1.5, spent.max() * 1.3) if len(spent) else (1, 10)
    ax, lines = axes(ax), []
    for index, (name, curve) in enumerate(curves.groupby("method", sort=False)):
        x, y = [start, *curve["evaluations"]], [0, *curve["share"]]
        style: Style = line_style(index) | {"marker": "x", "markevery": [len(curve)]}
        lines += ax.step(x, y, where="post", label=literal(name) or "all runs", **style)
    _share_axes(ax, lines, start, end)
    xlabel = "evaluations / variables" if per_variable else "evaluations"
    return finish(ax, xlabel=xlabel, ylabel="targets reached")


def _share_axes(ax: Axes, lines: list[Line2D], start: float, end: float) -> None:
    ax.set(xscale="log", xlim=(start, end), ylim=(-0.02, 1.02))
    ax.xaxis.set_major_formatter(
        lambda x, _: f"{x:g}" if x < 1 else EngFormatter(sep="").format_eng(x)
    )
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if end < 300 * start else (1,)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.3)
    ax.set_yticks(np.linspace(0, 1, 6))
    clear_legend(ax, lines)
