"""The critical-difference diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sfabc_jax import stats
from sfabc_jax.plot._axes import OWN_AXES, axes, finish, literal
from sfabc_jax.stats._results import Runs


def critical_difference(
    runs: Runs, *, between: str = "method", alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Each method's mean rank, with a bar across each group that Nemenyi's test cannot separate.

    The arguments are those of `stats.nemenyi`, and `ax`, the axes to draw on.
    """
    pairs = stats.nemenyi(runs, between=between, alpha=alpha)
    leader = pairs.iloc[: pairs["b"].nunique(dropna=False)]  # the best against each of the others
    names = [leader["a"].iloc[0], *leader["b"]]
    ranks = np.array([leader["rank_a"].iloc[0], *leader["rank_b"]])
    critical, count = pairs["critical_difference"].iloc[0], len(names)
    last = np.searchsorted(ranks, ranks + critical) - 1
    groups = [(i, j) for i, j in enumerate(last) if j > i and (i == 0 or j > last[i - 1])]

    ax = axes(ax)
    depths = 0.6 * np.arange(1, len(groups) + 1)
    rows = 0.6 * len(groups) + 1 + np.arange(count)
    right = max(count, 1 + critical)
    for rank, row in zip(ranks, rows, strict=True):
        ax.plot([rank, rank, 0.9], [0, row, row], color="0.45", linewidth=0.8)
    ax.scatter(ranks, rows, s=14, color="C0", zorder=3)
    for (first, end), depth in zip(groups, depths, strict=True):
        ax.plot(ranks[[first, end]], [depth] * 2, "k", linewidth=3.5, solid_capstyle="round")
    foot = rows[-1] + 1.2
    ax.plot([1, 1 + critical], [foot] * 2, color="C3", marker="|", linewidth=1.2)
    ax.text(
        1, foot + 0.35, f"critical difference {critical:.2f} at {alpha:g}", va="top", size="small"
    )

    ax.set_yticks(rows, [f"{literal(n)} ({r:.2f})" for n, r in zip(names, ranks, strict=True)])
    ax.set(xlim=(0.9, right + 0.1), ylim=(foot + 1.2, 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set(ticks_position="top", label_position="top")
    ax.tick_params(axis="y", length=0)
    finish(ax, xlabel="mean rank (lower is better)")
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.spines["top"].set_visible(True)
    if ax in OWN_AXES:
        ax.figure.figure.set_figheight(0.7 + 0.22 * (foot + 1.2))
    return ax
