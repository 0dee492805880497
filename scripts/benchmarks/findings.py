"""Makes the tables and pictures of docs/findings.md, and the README's picture.

Each finished piece of the computation is kept in --results, and is not computed again.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import ttest_1samp

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax import plot, stats

SEED = 0
RUNS = 30
RECORDS = 50
SAMPLES, RUNS_A_SETTING = 32, 4
# δ reaches 1e-4 before the last cycle everywhere in these ranges.
RANGES = {
    "mr": (0.2, 1),
    "limit": (30, 700),
    "cp": (1, 100),
    "gc": (0, 3000),
    "delta0": (0.005, 5),
    "dec": (1.00299, 1.03),
}
LOG = ("limit", "cp", "delta0", "dec")
PARTS = ("smart flight", "ε", "δ")
PROBLEMS = pj.suite("cec2006")
# Figures list the problems without equalities first.
ROWS = [p.name for p in PROBLEMS if p.eq is None] + [p.name for p in PROBLEMS if p.eq is not None]
WITH_EQUALITIES = [p.name for p in PROBLEMS if p.eq is not None]


def kept(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        print("computing", path, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        compute().to_csv(unfinished := path.with_suffix(".part"), index=False)
        unfinished.replace(path)
    return pd.read_csv(path)


def records(problem: sf.Problem, result: sf.Result) -> pd.DataFrame:
    fields = {name: np.ravel(field) for name, field in result.history._asdict().items()}
    run = np.repeat(np.arange(RUNS), RECORDS)
    return pd.DataFrame({"problem": problem.name, "run": run} | fields)


def histories(flight: bool, epsilon: bool, delta: bool, limit: int = 145) -> pd.DataFrame:
    """Numbers switch ε and δ off, so that only `flight` needs a new program."""
    method = sf.SFABC(
        smart_flight=flight,
        gc=1160 if epsilon else 0,
        delta0=1 if delta else 1e-4,
        dec=1.00299,
        limit=limit,
    )
    results = sf.solve_all(PROBLEMS, jax.random.key(SEED), method, runs=RUNS, history=RECORDS)
    return pd.concat(map(records, PROBLEMS, results))


def saltelli(problem: sf.Problem) -> pd.DataFrame:
    names = list(RANGES) if problem.name in WITH_EQUALITIES else list(RANGES)[:4]
    return sf.sweep(
        problem,
        jax.random.key(SEED),
        {name: RANGES[name] for name in names},
        design="saltelli",
        samples=SAMPLES,
        log=[name for name in LOG if name in names],
        runs=RUNS_A_SETTING,
        progress=False,
    )


def successes_tied(runs: pd.DataFrame) -> pd.DataFrame:
    """All runs within 1e-4 of f* tie, so that further digits cannot pass for an effect."""
    enough = runs["problem"].map({p.name: pj.info(p.name).f_star + 1e-4 for p in PROBLEMS})
    feasible = runs["violation"] == 0
    success = feasible & (runs["f"] <= enough)
    return runs.assign(f=runs["f"].mask(success, enough), feasible=feasible, success=success)


def ablation(folder: Path) -> pd.DataFrame:
    tables = []
    for parts in product((True, False), repeat=3):
        switches = dict(zip(PARTS, parts, strict=True))
        path = folder / f"ablation-{''.join(str(int(on)) for on in parts)}.csv"
        method = " + ".join(part for part in PARTS if switches[part]) or "none"
        tables.append(kept(path, partial(histories, *parts)).assign(method=method, **switches))
    unscouted = kept(folder / "no-scouts.csv", partial(histories, False, True, True, limit=10**6))
    tables.append(unscouted.assign(method="ε + δ, no scouts", **dict.fromkeys(PARTS, False)))
    return pd.concat(tables, ignore_index=True)


def mean_of_runs(values: pd.Series) -> dict[str, float]:
    """The mean, its 95% t interval, and the p-value of its being 0."""
    if np.ptp(values) < 1e-12:
        return dict.fromkeys(["mean", "low", "high"], values.mean()) | {"p": 1.0}
    test = ttest_1samp(values, 0)
    low, high = test.confidence_interval()
    return {"mean": values.mean(), "low": low, "high": high, "p": test.pvalue}


def effects(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean rank without a part less that with it. Runs with one key are paired."""
    factorial = runs[runs["method"] != "ε + δ, no scouts"]
    pair = runs[runs["method"].isin([" + ".join(PARTS), "ε + δ, no scouts"])]
    contests = {
        "smart flight, against random scouts": (factorial, "smart flight"),
        "smart flight, against no scouts": (pair, "smart flight"),
        "ε": (factorial, "ε"),
        "δ": (factorial[factorial["problem"].isin(WITH_EQUALITIES)], "δ"),
    }
    rows = []
    for label, (table, part) in contests.items():
        ranks = table.assign(rank=stats.ranks(table)).pivot_table("rank", ["problem", "run"], part)
        for problem, gains in (ranks[False] - ranks[True]).groupby("problem"):
            rows.append({"part": label, "problem": problem} | mean_of_runs(gains))
    table = pd.DataFrame(rows)
    return table.assign(clear=stats.holm(table["p"]) <= 0.05)


def rates(runs: pd.DataFrame) -> pd.DataFrame:
    def percent(group: pd.DataFrame, column: str) -> str:
        by_run = 100 * group.groupby("run")[column].mean()
        return "{mean:.0f} ({low:.0f}–{high:.0f})".format(**mean_of_runs(by_run))

    kinds = np.where(runs["problem"].isin(WITH_EQUALITIES), "equalities", "inequalities only")
    table: dict[str, dict[str, str]] = {}
    for (method, kind), group in runs.groupby(["method", kinds], sort=False):
        for column in ("feasible", "success"):
            table.setdefault(method, {})[f"{kind}: {column}"] = percent(group, column)
    return pd.DataFrame(table).T


def sensitivity(runs: pd.DataFrame) -> pd.DataFrame:
    """One problem's indices, with the third of each range that has the best mean rank."""
    names = [name for name in RANGES if name in runs]
    runs = successes_tied(runs)
    spread = runs.assign(rank=stats.ranks(runs)).query("block in ['A', 'B']")
    thirds = (pd.qcut(spread[name], 3, labels=["low", "middle", "high"]) for name in names)
    best = [spread.groupby(third, observed=True)["rank"].mean().idxmin() for third in thirds]
    indices = stats.sobol(runs, names).drop(columns="method")
    return indices.assign(best=best, clear=indices["total_low"] > indices["noise"])


def problem_panels(titles: list[str], label: str) -> tuple[plt.Figure, dict[str, plt.Axes]]:
    figure, axes = plt.subplots(1, len(titles), figsize=(11, 5.6), sharex=True, sharey=True)
    for ax, title in zip(axes, titles, strict=True):
        ax.axhspan(len(ROWS) - len(WITH_EQUALITIES) - 0.5, len(ROWS), color="0.95", zorder=0)
        ax.set_title(title, fontsize="medium")
        ax.grid(axis="y", alpha=0.25)
    axes[0].set_yticks(range(len(ROWS)), ROWS)
    axes[0].set_ylim(len(ROWS) - 0.5, -0.5)
    figure.supxlabel(label, fontsize="medium")
    return figure, dict(zip(titles, axes, strict=True))


def draw_effects(table: pd.DataFrame) -> plt.Figure:
    label = "chance that a run with the part beats one without (blue: helps, red: hurts)"
    figure, axes = problem_panels(list(table["part"].unique()), label)
    for row in table.itertuples():
        ax, y = axes[row.part], ROWS.index(row.problem)
        colour = "0.6" if not row.clear else "C0" if row.mean > 0 else "C3"
        ax.plot([0.5 + row.low, 0.5 + row.high], [y, y], color=colour)
        ax.plot(0.5 + row.mean, y, "o", color=colour, markersize=5)
    for ax in axes.values():
        ax.axvline(0.5, color="black", linewidth=0.6)
        ax.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "0.25", "0.5", "0.75", "1"])
    return figure


def draw_indices(table: pd.DataFrame) -> plt.Figure:
    label = "total Sobol index (red: noise; the best third of the range is ◀ low, ● middle, ▶ high)"
    figure, axes = problem_panels(list(RANGES), label)
    for row in table.itertuples():
        ax, y = axes[row.parameter], ROWS.index(row.problem)
        colour = "C0" if row.clear else "0.7"
        marker = {"low": "<", "middle": "o", "high": ">"}[row.best] if row.clear else "."
        ax.plot([row.total_low, row.total_high], [y, y], color=colour)
        ax.plot(min(row.total, 1.5), y, marker, color=colour)
        ax.plot(row.noise, y, "|", color="C3", markersize=8)
        ax.set_xlim(-0.05, 1.55)
    return figure


def draw_progress(history: pd.DataFrame) -> plt.Figure:
    names = {
        "smart flight + ε + δ": "SF-ABC",
        "ε + δ": "random scouts",
        "smart flight + δ": "no ε",
        "smart flight + ε": "no δ",
        "smart flight": "no ε, no δ",
    }
    history = pd.concat(history[history["method"] == m].assign(method=n) for m, n in names.items())
    equalities = history["problem"].isin(WITH_EQUALITIES)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4))
    plot.solved(history[~equalities & ~history["method"].str.contains("δ")], ax=left)
    plot.solved(history[equalities], ax=right)
    left.set_title("inequalities only")
    right.set_title("with equalities")
    return figure


def draw_overview(folder: Path) -> plt.Figure:
    key, g07, g24 = jax.random.key(SEED), pj.get("g07"), pj.get("g24")

    def race() -> pd.DataFrame:
        solve = partial(sf.solve, g07, key, runs=RUNS, history=RECORDS)
        methods = ("sfabc", "constrained-abc")
        return pd.concat(records(g07, solve(name)).assign(method=name) for name in methods)

    grid = {"cp": [1, 2, 5, 10, 20, 46], "gc": [100, 300, 600, 1160, 2000, 3000]}
    sweep = partial(sf.sweep, "g13", key, grid, runs=RUNS, progress=False)
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), width_ratios=[1, 1.1, 1])
    plot.colony(g24, sf.solve(g24, key, cycles=2).state, ax=axes[0])
    plot.convergence(kept(folder / "race.csv", race), f_star=pj.info("g07").f_star, ax=axes[1])
    plot.heatmap(kept(folder / "grid.csv", sweep), "cp", "gc", ax=axes[2])
    titles = ["g24: the colony after two cycles", "g07: median and quartiles", "g13: a sweep of ε"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("results/findings"))
    parser.add_argument("--pictures", type=Path, default=Path(__file__).parents[2] / "docs")
    options = parser.parse_args()
    folder = options.results
    options.pictures.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    plt.rcParams["figure.constrained_layout.use"] = True

    history = ablation(folder)
    runs = successes_tied(history.groupby(["method", "problem", "run"], sort=False).tail(1))
    gains = effects(runs)
    indices = pd.concat(
        sensitivity(kept(folder / f"saltelli-{p.name}.csv", partial(saltelli, p))) for p in PROBLEMS
    )
    gains.to_csv(folder / "effects.csv", index=False)
    indices.to_csv(folder / "indices.csv", index=False)

    tables = {
        "Per cent of runs": rates(runs),
        "Feasible runs": runs.pivot_table("feasible", "problem", "method", "sum", sort=False),
        "Successful runs": runs.pivot_table("success", "problem", "method", "sum", sort=False),
        "Effects that survive Holm's correction": gains[gains["clear"]],
        "Total indices above the noise": indices[indices["clear"]],
    }
    for title, table in tables.items():
        print(f"\n{title}\n{table.round(2).to_string()}")
    figures = {
        "findings-ablation": draw_effects(gains),
        "findings-progress": draw_progress(history),
        "findings-sobol": draw_indices(indices),
        "overview": draw_overview(folder),
    }
    for name, figure in figures.items():
        figure.savefig(options.pictures / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
