"""Compares `tune` with a Sobol sweep that makes five times as many runs, for docs/findings.md.

For each seed both choose a setting of SF-ABC on half of the first CEC 2006 problems. The two
choices and the paper's setting then meet on a fresh key. The other half is held out.
"""

import argparse
import warnings

import jax
import pandas as pd
from scipy.stats import ttest_1samp

import problems_jax as pj
import sfabc_jax as sf

SAMPLES, RUNS, LOG = 128, 8, ["cp", "limit"]


def wins(first: pd.DataFrame, second: pd.DataFrame) -> float:
    """The chance that a run of the first beats one of the second on the same problem."""
    ranks = sf.stats.ranks(pd.concat([first, second], ignore_index=True))
    return 0.5 + ranks[len(first) :].mean() - ranks[: len(first)].mean()


def trial(seed: int, names: list[str], held_out: list[str], evaluations: int) -> dict[str, float]:
    key, fresh = jax.random.key(seed), jax.random.key(1000 + seed)
    cycles = evaluations // 40
    ranges = {"cp": (1, 100), "gc": (0, cycles), "mr": (0.2, 1), "limit": (5, cycles // 2)}
    shared = {"max_evaluations": evaluations, "progress": False}

    max_runs = len(names) * SAMPLES * RUNS // 5
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is printed
        tuning = sf.tune(
            names, key, ranges, max_runs=max_runs, validate=held_out, log=LOG, **shared
        )
    print(f"Seed {seed}. {tuning}", flush=True)

    runs = sf.sweep(
        names, key, ranges, design="sobol", samples=SAMPLES, runs=RUNS, log=LOG, **shared
    )
    leader = sf.stats.ranks(runs).groupby(runs["setting"]).mean().idxmin()
    best = runs.loc[runs["setting"] == leader, list(ranges)].iloc[0].to_dict()
    tuned, swept, paper = (
        sf.sweep(names, fresh, [setting], **shared) for setting in (tuning.setting, best, {})
    )
    return {
        "tune against sweep": wins(tuned, swept),
        "tune against paper": wins(tuned, paper),
        "sweep against paper": wins(swept, paper),
        "tune against paper, held out": tuning.comparison["wins"].iloc[-1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=8)
    parser.add_argument("--evaluations", type=int, default=5000)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Dealt in turn, so that both halves have the same share of problems with equalities.
    problems = sorted(pj.suite("cec2006")[: options.problems], key=lambda p: p.eq is not None)
    names, held_out = ([p.name for p in problems[first::2]] for first in (0, 1))
    print(f"Tuned on {', '.join(names)}. Held out: {', '.join(held_out)}.\n")
    rows = []
    for seed in range(options.seeds):
        rows.append(trial(seed, names, held_out, options.evaluations))
        print(pd.Series(rows[-1]).round(3).to_string(), end="\n\n", flush=True)
    for name, chances in pd.DataFrame(rows).items():
        low, high = ttest_1samp(chances, 0.5).confidence_interval()
        print(f"{name}: {chances.mean():.3f} (95% interval over seeds {low:.3f} to {high:.3f})")


if __name__ == "__main__":
    main()
