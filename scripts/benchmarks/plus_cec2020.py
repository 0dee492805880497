"""SFABCPlus on the CEC 2020 real-world suite at the official budgets, beside the three winners.

    python scripts/benchmarks/plus_cec2020.py DATA RUNS.jsonl [--runs 5] [--problems rc01 ...]

DATA is the folder of the organisers' tables. Each run's point and values are appended to
RUNS.jsonl, and problems that it already holds are skipped. Unlike `sfabc reproduce`, this does the
runs one by one, so that on a CPU none waits for another's local search.
"""

import argparse
import json
from pathlib import Path

import jax
import pandas as pd

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax._studies.protocols.cec2020 import standing
from sfabc_jax.stats._measures import mean_violation

BUDGETS = {10: 100_000, 30: 200_000, 50: 400_000, 150: 800_000, 1000: 1_000_000}  # by size


def solved(problem: pj.Problem, key: jax.Array, budget: int, target: float) -> dict[str, jax.Array]:
    r = sf.solve(problem, key, "sfabc-plus", max_evaluations=budget, target=target)
    return {"x": r.x, "f": r.f, "g": r.ineq, "h": r.eq, "feasible": r.feasible} | r.effort._asdict()


def run(name: str, data: Path, seeds: range, enough: float | None) -> str:
    problem, listed = pj.get(name, data=data).replace(name=None), pj.info(name).f_star
    budget = next(b for size, b in BUDGETS.items() if len(problem.lower) <= size)
    target, lines = -1e300 if enough is None else listed - enough * abs(listed), ""
    for seed in seeds:
        found = jax.device_get(solved(problem, jax.random.key(seed), budget, target))
        values = {name: value.tolist() for name, value in found.items()}
        lines += json.dumps({"problem": name, "seed": seed} | values) + "\n"
    return lines


def report(path: Path) -> None:
    runs = pd.DataFrame(map(json.loads, path.read_text().splitlines()))
    violations = [0 if r.feasible else mean_violation(r.g, r.h) for r in runs.itertuples()]
    found = standing(runs[["problem", "f"]].assign(method="sfabc-plus", mean_violation=violations))
    ours = found.figures[found.figures["method"] == "sfabc-plus"].set_index("problem")
    share = (runs["local_search"] / (runs["local_search"] + runs["colony"])).groupby(
        runs["problem"]
    )
    print("| problem | feasible | best | median | best winner's median | verdict | searches |")
    print("|---" * 7 + "|")
    for row in found.verdicts.itertuples():
        own, mark = ours.loc[row.problem], "**" * bool(row.below_listed)
        print(
            f"| {row.problem} | {own['feasible_rate']:.0%} | {mark}{own['best']:.9g}{mark} "
            f"| {row.median:.9g} | {row.winner_median:.9g} {row.winner} | {row.verdict} "
            f"| {share.mean()[row.problem]:.0%} |"
        )
    solvable = found.verdicts[found.verdicts["problem"] != "rc51"]
    print(solvable["verdict"].value_counts().to_dict())
    print(f"feasible runs: {runs[runs['problem'] != 'rc51']['feasible'].mean():.1%}")
    print(found.scores.to_string(index=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--enough", type=float, help="stop this share below the listed best value")
    parser.add_argument("--problems", nargs="*", default=[f"rc{k:02}" for k in range(1, 58)])
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    given.out.touch()
    done = {json.loads(line)["problem"] for line in given.out.read_text().splitlines()}
    for name in (name for name in given.problems if name not in done):
        lines = run(name, given.data, range(given.seed, given.seed + given.runs), given.enough)
        with given.out.open("a") as file:
            file.write(lines)
    report(given.out)


if __name__ == "__main__":
    main()
