"""Compares `tune` with a Sobol sweep that makes five times as many runs, for docs/findings.md.

For each seed both choose a setting of SF-ABC on eight CEC 2006 problems. The two choices and the
paper's setting then meet on a fresh key. Eight more problems are held out.
"""

import argparse
import warnings

import jax
import pandas as pd
from scipy.stats import ttest_1samp

import problems_jax as pj
import sfabc_jax as sf

EVALUATIONS = 20_000  # 500 cycles
RANGES = {"cp": (1, 100), "gc": (0, 500), "mr": (0.2, 1), "limit": (5, 250)}
SHARED = {"log": ["cp", "limit"], "max_evaluations": EVALUATIONS, "progress": False}
SAMPLES, RUNS = 128, 8
# Dealt in turn, so that both halves have the same number of problems with equalities.
NAMES = [p.name for p in sorted(pj.suite("cec2006")[:16], key=lambda p: p.eq is not None)]
TUNED, HELD_OUT = NAMES[::2], NAMES[1::2]


def best_of_sweep(key: jax.Array) -> dict[str, float]:
    runs = sf.sweep(TUNED, key, RANGES, design="sobol", samples=SAMPLES, runs=RUNS, **SHARED)
    best = sf.stats.ranks(runs).groupby(runs["setting"]).mean().idxmin()
    return runs.loc[runs["setting"] == best, list(RANGES)].iloc[0].to_dict()


def wins(first: pd.DataFrame, second: pd.DataFrame) -> float:
    """The chance that a run of the first beats one of the second on the same problem."""
    ranks = sf.stats.ranks(pd.concat([first, second], ignore_index=True))
    return 0.5 + ranks[len(first) :].mean() - ranks[: len(first)].mean()


def trial(seed: int) -> dict[str, object]:
    key, fresh = jax.random.key(seed), jax.random.key(1000 + seed)
    max_runs = len(TUNED) * SAMPLES * RUNS // 5
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is printed
        tuning = sf.tune(TUNED, key, RANGES, max_runs=max_runs, validate=HELD_OUT, **SHARED)
    print(f"Seed {seed}. {tuning}\n{tuning.comparison.round(3).to_string()}\n", flush=True)
    tuned, swept, paper = (
        sf.sweep(TUNED, fresh, [setting], max_evaluations=EVALUATIONS, progress=False)
        for setting in (tuning.setting, best_of_sweep(key), {})
    )
    return tuning.setting | {
        "tune against sweep": wins(tuned, swept),
        "tune against paper": wins(tuned, paper),
        "sweep against paper": wins(swept, paper),
        "tune against paper, held out": tuning.comparison["wins"].iloc[-1],
        "verdict, held out": tuning.comparison["verdict"].iloc[-1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    jax.config.update("jax_enable_x64", True)
    print(f"Tuned on {', '.join(TUNED)}. Held out: {', '.join(HELD_OUT)}.\n")
    table = pd.DataFrame(map(trial, seeds))
    print(table.round(3).to_string(), end="\n\n")
    for name, chances in table.filter(like="against").items():
        low, high = ttest_1samp(chances, 0.5).confidence_interval()
        print(f"{name}: {chances.mean():.3f} (95% interval over seeds {low:.3f} to {high:.3f})")


if __name__ == "__main__":
    main()
