"""Speed against pagmo's C++ bee_colony, in float64. Run it on a quiet machine: about 8 minutes.

pip install ".[benchmark]"
python scripts/benchmarks/benchmark.py [process] [first] [pagmo] [batching] [cores]
"""

import argparse
import functools
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import pygmo
from _timing import CORES, machine, rates, run_python, start_jax

import problems_jax as pj
import sfabc_jax as sf

RUNS, PAGMO_EVALUATIONS = 30, 240_000
SAMPLE = ("g01", "g06", "g07", "g13")
OUR_SCRIPT = """
import jax, problems_jax as pj, sfabc_jax as sf
assert sf.solve(pj.get("g07"), jax.random.key(0), "{}", runs=30).feasible.all()
"""
PAGMO_SCRIPT = """
import pygmo
problem = pygmo.unconstrain(pygmo.cec2006(7), "weighted", [1e3] * 8)
for seed in range(30):
    colony = pygmo.algorithm(pygmo.bee_colony(gen=6000, limit=145, seed=seed))
    colony.evolve(pygmo.population(problem, 20, seed=seed))
"""


def pagmo_run(name: str) -> int:
    constrained = pygmo.problem(pygmo.cec2006(int(name[1:])))
    problem = pygmo.unconstrain(constrained, "weighted", [1e3] * constrained.get_nc())
    colony = pygmo.algorithm(pygmo.bee_colony(gen=6000, limit=145, seed=0))
    return colony.evolve(pygmo.population(problem, 20, seed=0)).problem.get_fevals()


def our_runs(name: str, runs: int = RUNS, cycles: int | None = None) -> jax.Array:
    return sf.solve(pj.get(name), jax.random.key(0), runs=runs, cycles=cycles).evaluations


def against_pagmo() -> None:
    print("\nOne core, warm: millions of evaluations a second\nproblem  sfabc  pagmo  ratio")
    ratios = []
    for name in (problem.name for problem in pj.suite("cec2006")):
        ours, theirs = rates(functools.partial(our_runs, name), functools.partial(pagmo_run, name))
        ratios.append(ours / theirs)
        print(f"{name:7} {ours / 1e6:6.1f} {theirs / 1e6:6.2f} {ours / theirs:6.1f}", flush=True)
    print(f"geometric mean {geometric_mean(ratios):.2f}, lowest {min(ratios):.2f}")


def batching() -> None:
    print("\nAgainst solve(runs=30): evaluations a second")
    print("problem  vmap(keys)  vmap(cp, gc, dec)  runs=3000")
    for name in SAMPLE:
        print(
            f"{name:7} {{:11.2f}} {{:18.2f}} {{:10.2f}}".format(*batching_ratios(name)), flush=True
        )


def batching_ratios(name: str) -> list[float]:
    problem, key = pj.get(name), jax.random.key(0)

    def with_parameters(cp: jax.Array, gc: jax.Array, dec: jax.Array) -> jax.Array:
        return sf.solve(problem, key, sf.SFABC(cp=cp, gc=gc, dec=dec)).evaluations

    over_keys = jax.jit(jax.vmap(lambda key: sf.solve(problem, key).evaluations))
    over_parameters = jax.jit(jax.vmap(with_parameters))
    grid = [jnp.linspace(*ends, RUNS) for ends in ((1, 100), (500, 2000), (1.0025, 1.005))]
    own, *mapped = rates(
        lambda: our_runs(name),
        lambda: over_keys(jax.random.split(key, RUNS)),
        lambda: over_parameters(*grid),
    )
    # The same work on both sides, since the shortest of several short timings would flatter.
    few, many = rates(
        lambda: [our_runs(name, 30, 1000) for _ in range(100)],
        lambda: our_runs(name, 3000, 1000),
        repeats=1,
    )
    return [rate / own for rate in mapped] + [many / few]


def sample_rate(name: str, runs: int) -> float:
    return rates(lambda: our_runs(name, runs), repeats=1)[0]


def cores() -> None:
    print("\nTwo cores against one, warm, a device a core\nproblem  runs=30  runs=120")
    os.sched_setaffinity(0, CORES)
    spawn = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, start_jax, (1,)) as one,
        ProcessPoolExecutor(1, spawn, start_jax, (2,)) as two,
    ):

        def gain(name: str, runs: int, turns: int) -> float:
            speeds = [
                [pool.submit(sample_rate, name, runs).result() for pool in (one, two)]
                for _ in range(turns)
            ]
            on_one, on_two = map(max, zip(*speeds, strict=True))
            return on_two / on_one

        for name in SAMPLE:
            print(f"{name:7} {gain(name, 30, 8):8.2f} {gain(name, 120, 3):9.2f}", flush=True)
    os.sched_setaffinity(0, CORES[:1])


def first_answer() -> None:
    print("\nWhole processes on two cores, 30 runs of g07, no cache: the shortest of 3")
    os.sched_setaffinity(0, CORES[:2])
    scripts = {"pagmo": PAGMO_SCRIPT} | {m: OUR_SCRIPT.format(m) for m in ("sfabc", "sfabc-plus")}
    turns = [
        {
            name: run_python(["-c", script], JAX_ENABLE_X64="1")[0]
            for name, script in scripts.items()
        }
        for _ in range(3)
    ]
    best = {name: min(turn[name] for turn in turns) for name in scripts}
    for name, seconds in best.items():
        print(f"{name:10} {seconds:5.2f} s {seconds / best['pagmo']:5.2f}")
    os.sched_setaffinity(0, CORES[:1])


def process() -> None:
    names = [problem.name for problem in pj.suite("cec2006")]
    speeds = rates(*(functools.partial(pagmo_run, name) for name in names), repeats=3)
    p = sum(RUNS * PAGMO_EVALUATIONS / speed for speed in speeds)
    print(f"\nThe whole of `sfabc reproduce --methods sfabc` on two cores. P = {p:.1f} s")
    os.sched_setaffinity(0, CORES[:2])
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "filled"):
            command = ["reproduce", "--methods", "sfabc", "--out", f"{folder}/{cache}"]
            seconds, peak = run_python(["-m", "sfabc_jax", *command], XDG_CACHE_HOME=folder)
            print(f"{cache:6} cache: {seconds:5.1f} s, {seconds / p:.2f} P, peak {peak:.2f} GB")
    os.sched_setaffinity(0, CORES[:1])


# `process` is first because a child's peak memory starts from its parent's.
SECTIONS = {
    "process": process,
    "first": first_answer,
    "pagmo": against_pagmo,
    "batching": batching,
    "cores": cores,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    start_jax()
    print(machine())
    for section, measure in SECTIONS.items():
        if section in chosen:
            measure()
