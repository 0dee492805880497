"""How the time of an evaluation grows with runs, colony size and variables, on one core.

python scripts/benchmarks/benchmark_scaling.py docs/scaling.png
"""

import sys

import jax
from _timing import machine, rates, start_jax
from matplotlib.figure import Figure

import sfabc_jax as sf

BASE = {"runs": 30, "sources": 20, "variables": 10}
AXES = {
    "runs": (1, 3, 10, 30, 300, 3000),
    "sources": (10, 20, 100, 500, 2500),
    "variables": (2, 10, 30, 100, 300, 1000),
}


def nanoseconds(runs: int, sources: int, variables: int) -> float:
    """For a sphere with one linear constraint."""
    problem = sf.Problem(
        lambda x: (x**2).sum(), [-5] * variables, [5] * variables, ineq=lambda x: 1 - x.sum()
    )
    cycles = min(max(30_000_000 // (runs * sources * variables), 100), 5800)
    method, key = sf.SFABC(sn=sources, mcn=cycles, limit=145), jax.random.key(0)
    return 1e9 / rates(lambda: sf.solve(problem, key, method, runs=runs).evaluations, repeats=3)[0]


if __name__ == "__main__":
    start_jax()
    print(machine())
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for ax, (name, values) in zip(panels, AXES.items(), strict=True):
        times = [nanoseconds(**BASE | {name: value}) for value in values]
        print(name, *(f"{v}: {t:.0f} ns" for v, t in zip(values, times, strict=True)), sep="  ")
        ax.loglog(values, times, "o-")
        ax.set(xlabel=name, xticks=values, xticklabels=values)
        ax.tick_params(axis="x", which="minor", bottom=False)
        ax.grid(alpha=0.3)
    panels[0].set_ylabel("nanoseconds an evaluation")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=130)
