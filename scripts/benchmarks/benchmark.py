"""The speed page's main figures, each as a ratio to a peer in the same run, in float64.

    pip install ".[benchmark]"
    python scripts/benchmarks/benchmark.py [ROW ...] [--repeats N] [--earlier FOLDER]

Run it on a quiet Linux machine. It uses two cores, and caches of its own.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from statistics import geometric_mean

import _scripts
import jax
import pygmo
from _timing import CORES, machine, rates, run_python, start_jax

import problems_jax as pj
import sfabc_jax as sf

RUNS, EVALUATIONS = 30, 240_000
NAMES = [problem.name for problem in pj.suite("cec2006")]
Figures = Iterator[tuple[str, float, str]]  # what was measured, the ratio, and its two sides


def against(peer: str, turns: dict[str, str], repeats: int) -> Figures:
    """Whole processes. The scripts run in turn with one cache, which is empty for the first."""
    theirs, ours = [], {name: [] for name in turns}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            theirs.append(run_python(["-c", peer])[0])
            for name, script in turns.items():
                ours[name].append(run_python(["-c", script], SFABC_JAX_CACHE_DIR=cache)[0])
    for name, seconds in ours.items():
        yield name, min(seconds) / min(theirs), f"{min(seconds):.2f} s, {min(theirs):.2f} s"


def script(args: argparse.Namespace) -> Figures:
    """Time of the README's first example, against SciPy's differential evolution"""
    first, edited = map(_scripts.SOLVE.format, _scripts.OBJECTIVES)
    turns = {"first run": first, "again": first, "objective edited": edited}
    return against(_scripts.SCIPY_SOLVE.format(_scripts.OBJECTIVES[0]), turns, args.repeats)


def minimize(args: argparse.Namespace) -> Figures:
    """Time of `minimize` with sfabc-plus, against SciPy's differential evolution"""
    turns = dict.fromkeys(("first run", "again"), _scripts.MINIMIZE)
    return against(_scripts.SCIPY_MINIMIZE, turns, args.repeats)


def g07(args: argparse.Namespace) -> Figures:
    """Time of 30 runs of g07, against pagmo"""
    for method in ("sfabc", "sfabc-plus"):
        turns = {f"{method}, {turn}": _scripts.G07.format(method) for turn in ("first", "again")}
        yield from against(_scripts.PAGMO_G07, turns, args.repeats)


def reproduce(args: argparse.Namespace) -> Figures:
    """Time of `sfabc reproduce --methods sfabc`, in P: pagmo's for the same work on one core"""
    speeds = rates(*(functools.partial(pagmo_run, name) for name in NAMES), repeats=2)
    p = sum(RUNS * EVALUATIONS / speed for speed in speeds)
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "filled"):
            command = ["reproduce", "--methods", "sfabc", "--out", f"{folder}/{cache}"]
            seconds, peak = run_python(["-m", "sfabc_jax", *command], XDG_CACHE_HOME=folder)
            yield f"{cache} cache", seconds / p, f"{seconds:.1f} s, {p:.1f} s; peak {peak:.2f} GB"


def cores(args: argparse.Namespace) -> Figures:
    """Warm speed of two cores against one, for 240 runs of g07"""
    one, two = (warm_times(_scripts.BATCHES, count) for count in (1, 2))
    for name, slow, fast in zip(("solve", "sweep"), one, two, strict=True):
        yield name, slow / fast, f"{fast:.2f} s, {slow:.2f} s"


def plus(args: argparse.Namespace) -> Figures:
    """Warm speed of 30 runs of SFABCPlus on two cores, against the checkout in --earlier"""
    if args.earlier:
        before, now = warm_times(_scripts.PLUS, 2, args.earlier), warm_times(_scripts.PLUS, 2)
        for name, old, new in zip(("g01", "g07", "g13"), before, now, strict=True):
            yield name, old / new, f"{new:.2f} s, {old:.2f} s"
        yield "geometric mean", geometric_mean(before) / geometric_mean(now), ""


def pagmo(args: argparse.Namespace) -> Figures:
    """Warm speed of 30 runs of SFABC against pagmo, on one core"""
    # Threads keep the cores that they began with, so this row comes last and starts JAX.
    start_jax(1)
    ratios = []
    for name in NAMES:
        calls = functools.partial(our_runs, name), functools.partial(pagmo_run, name)
        ours, theirs = rates(*calls, repeats=args.repeats)
        ratios.append(ours / theirs)
        yield name, ours / theirs, f"{ours / 1e6:.1f}, {theirs / 1e6:.2f} million a second"
    yield "geometric mean", geometric_mean(ratios), f"lowest {min(ratios):.1f}"


def pagmo_run(name: str) -> int:
    constrained = pygmo.problem(pygmo.cec2006(int(name[1:])))
    problem = pygmo.unconstrain(constrained, "weighted", [1e3] * constrained.get_nc())
    colony = pygmo.algorithm(pygmo.bee_colony(gen=6000, limit=145, seed=0))
    return colony.evolve(pygmo.population(problem, 20, seed=0)).problem.get_fevals()


def our_runs(name: str) -> jax.Array:
    return sf.solve(pj.get(name), jax.random.key(0), runs=RUNS).evaluations


def warm_times(script: str, cores: int, checkout: str | None = None) -> list[float]:
    """What the script prints, in a process that has this many cores."""
    pinned = f"import os; os.sched_setaffinity(0, {CORES[:cores]})\n{script}"
    env = os.environ | ({"PYTHONPATH": os.path.abspath(checkout)} if checkout else {})
    printed = subprocess.check_output([sys.executable, "-c", pinned], cwd=checkout, env=env)
    return [float(line) for line in printed.split()]


ROWS = {row.__name__: row for row in (script, minimize, g07, reproduce, cores, plus, pagmo)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; by default all")
    parser.add_argument("--repeats", type=int, default=2, help="each side keeps its shortest time")
    parser.add_argument("--earlier", metavar="FOLDER", help="another checkout, for the row `plus`")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()!r}")
    os.sched_setaffinity(0, CORES[:2])
    print(machine())
    for name, row in ROWS.items():
        if name in (args.rows or ROWS):
            print(f"\n{row.__doc__}")
            for label, ratio, sides in row(args):
                print(f"  {label:20} {ratio:6.2f}   {sides}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["SFABC_JAX_CACHE_DIR"]:
        main()
