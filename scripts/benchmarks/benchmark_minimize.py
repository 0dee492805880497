"""Times `minimize` against SciPy's `differential_evolution` on a cheap NumPy function.

Usage: python scripts/benchmarks/benchmark_minimize.py [--help]

The figure is the warm time for each point that a solver tries, so it is mostly overhead. SciPy
skips the objective at an infeasible point, and such a point counts as tried. The solvers take
turns and keep their fastest repeat. Exits with 1 if a point-by-point case is slower than SciPy.
"""

import argparse
import functools
import platform
import time

import jax
import numpy as np
import scipy
from scipy.optimize import NonlinearConstraint, differential_evolution

import sfabc_jax as sf

CONSTRAINT = NonlinearConstraint(lambda x: np.array([x[0] + x[1], x[0] * x[-1]]), [1, -np.inf], 2)
CASES = {
    "bounds only": {},
    "constrained": {"constraints": CONSTRAINT},
    "vectorized": {"vectorized": True, "updating": "deferred"},
}
METHODS = ("sfabc", "sfabc-plus")


def sphere(x):
    return (x * x).sum(0)


def run_scipy(bounds: list, evaluations: int, options: dict) -> int:
    population = 15 * len(bounds)  # its default
    result = differential_evolution(
        sphere, bounds, maxiter=evaluations // population, tol=0, polish=False, rng=0, **options
    )
    return (result.nit + 1) * population


def run_ours(method: str, bounds: list, evaluations: int, options: dict) -> int:
    return sf.minimize(
        sphere, bounds, method=method, max_evaluations=evaluations, seed=0, **options
    ).nfev


def timed(run) -> tuple[float, int]:
    start = time.perf_counter()
    points = run()
    return time.perf_counter() - start, points


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=10, help="at least 2")
    parser.add_argument("--evaluations", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    print(f"jax {jax.__version__}, SciPy {scipy.__version__}, {platform.machine()}\n")
    print("| case | method | first call, s | µs a point | SciPy, µs a point | ratio |")
    print("|---|---|---|---|---|---|")
    slower = False
    for case, options in CASES.items():
        task = [(-5.0, 5.0)] * args.variables, args.evaluations, options
        runs = {m: functools.partial(run_ours, m, *task) for m in METHODS}
        runs["scipy"] = functools.partial(run_scipy, *task)
        first = {name: timed(run)[0] for name, run in runs.items()}
        warm = dict.fromkeys(runs, np.inf)
        for _ in range(args.repeats):
            for name, run in runs.items():
                seconds, points = timed(run)
                warm[name] = min(warm[name], 1e6 * seconds / points)
        for method in METHODS:
            ratio = warm[method] / warm["scipy"]
            slower |= ratio > 1 and case != "vectorized"
            print(
                f"| {case} | {method} | {first[method]:.1f} | {warm[method]:.1f} "
                f"| {warm['scipy']:.1f} | {ratio:.2f} |"
            )
    return int(slower)


if __name__ == "__main__":
    raise SystemExit(main())
