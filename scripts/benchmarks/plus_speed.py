"""Times a default `solve(runs=30)` of SFABCPlus against SFABC on the CEC 2006 suite.

    python scripts/benchmarks/plus_speed.py [PROBLEM ...]

It uses one core: run it on a quiet machine. Compile time includes tracing, and warm time is the
best of three.
"""

import sys
import time

import jax
import numpy as np
from _timing import machine, start_jax

import problems_jax as pj
import sfabc_jax as sf


def seconds(problem: pj.Problem, method: str) -> tuple[float, float]:
    key, start = jax.random.key(0), time.perf_counter()
    program = jax.jit(lambda key: sf.solve(problem, key, method, runs=30)).lower(key).compile()
    marks = [start, time.perf_counter()]
    for _ in range(3):
        jax.block_until_ready(program(key))
        marks.append(time.perf_counter())
    compiling, *warm = np.diff(marks)
    return compiling, min(warm)


def main(names: list[str]) -> None:
    start_jax()
    jax.config.update("jax_enable_compilation_cache", False)
    print(machine(), end="\n\n")
    print("| problem | SFABC compile, s | warm, s | SFABCPlus compile, s | warm, s |")
    print("|---|---|---|---|---|")
    ratios = []
    for problem in [pj.get(name) for name in names] or pj.suite("cec2006"):
        paper, plus = seconds(problem, "sfabc"), seconds(problem, "sfabc-plus")
        ratios.append(np.divide(plus, paper))
        print("|", problem.name, *(f"| {time:.2f}" for time in paper + plus), "|", flush=True)
    compiling, warm = np.exp(np.log(ratios).mean(0))
    print(f"\nSFABCPlus / SFABC, geometric means: compile {compiling:.1f}×, warm {warm:.1f}×")


if __name__ == "__main__":
    main(sys.argv[1:])
