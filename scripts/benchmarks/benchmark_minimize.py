"""Times `minimize` against SciPy's `differential_evolution` on cheap NumPy functions.

Usage: python scripts/benchmarks/benchmark_minimize.py [--variables N] [--evaluations N]
    [--repeats N]

The first table times whole processes, imports included, that try 7,575 points of Rosenbrock's
function in 5 variables under one constraint: with an empty cache, and then again. The second gives
the warm time for each point that a solver tries, which is mostly overhead. SciPy skips the
objective at an infeasible point, and such a point counts as tried. The solvers take turns and keep
their fastest repeat. Exits with 1 if a ratio is above its limit.
"""

import argparse
import functools
import platform
import tempfile
import time

import jax
import numpy as np
import scipy
from _timing import run_python
from scipy.optimize import NonlinearConstraint, differential_evolution

import sfabc_jax as sf

CONSTRAINT = NonlinearConstraint(lambda x: np.array([x[0] + x[1], x[0] * x[-1]]), [1, -np.inf], 2)
CASES = {
    "bounds only": {},
    "constrained": {"constraints": CONSTRAINT},
    "vectorized": {"vectorized": True, "updating": "deferred"},
}
METHODS = ("sfabc", "sfabc-plus")
LIMITS = {
    ("first", "sfabc"): 3.5,
    ("first", "sfabc-plus"): 6.5,
    ("second", "sfabc"): 2.5,
    ("second", "sfabc-plus"): 4,
}
SCRIPT = """
import sys
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution, rosen

task = {"bounds": [(-2, 2)] * 5, "constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 4)}
if sys.argv[1] == "scipy":
    result = differential_evolution(rosen, **task, maxiter=100, tol=0, polish=False, rng=0)
    assert result.nit == 100
else:
    from sfabc_jax import minimize
    assert minimize(rosen, **task, method=sys.argv[1], max_evaluations=7575, seed=0).nfev == 7575
"""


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


def process_time(solver: str, cache: str) -> float:
    return run_python(["-c", SCRIPT, solver], XDG_CACHE_HOME=cache)[0]


def whole_processes(repeats: int) -> bool:
    """Prints the table, and says whether a limit was missed."""
    best, scipys = dict.fromkeys(LIMITS, np.inf), np.inf
    for _ in range(repeats):
        for method in METHODS:
            with tempfile.TemporaryDirectory() as cache:
                scipys = min(scipys, process_time("scipy", cache))
                for turn in ("first", "second"):
                    best[turn, method] = min(best[turn, method], process_time(method, cache))
    print("| process | method | s | SciPy, s | ratio | limit |\n|---|---|---|---|---|---|")
    for (turn, method), seconds in best.items():
        figures = f"{seconds:.2f} | {scipys:.2f} | {seconds / scipys:.2f} | {LIMITS[turn, method]}"
        print(f"| {turn} | {method} | {figures} |", flush=True)
    return any(best[row] / scipys > limit for row, limit in LIMITS.items())


def warm_points(variables: int, evaluations: int, repeats: int) -> bool:
    """Likewise. Only a case that goes point by point has a limit, which is 1."""
    print("| case | method | µs a point | SciPy, µs a point | ratio |\n|---|---|---|---|---|")
    slower = False
    for case, options in CASES.items():
        task = [(-5.0, 5.0)] * variables, evaluations, options
        runs = {m: functools.partial(run_ours, m, *task) for m in METHODS}
        runs["scipy"] = functools.partial(run_scipy, *task)
        warm = dict.fromkeys(runs, np.inf)
        for _ in range(1 + repeats):  # the first compiles
            for name, run in runs.items():
                seconds, points = timed(run)
                warm[name] = min(warm[name], 1e6 * seconds / points)
        for method in METHODS:
            ratio = warm[method] / warm["scipy"]
            slower |= ratio > 1 and case != "vectorized"
            figures = f"{warm[method]:.1f} | {warm['scipy']:.1f} | {ratio:.2f}"
            print(f"| {case} | {method} | {figures} |", flush=True)
    return slower


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=10, help="for the warm time; at least 2")
    parser.add_argument("--evaluations", type=int, default=20_000, help="for the warm time")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print(f"jax {jax.__version__}, SciPy {scipy.__version__}, {platform.machine()}\n")
    missed = whole_processes(args.repeats)
    print()
    return int(warm_points(args.variables, args.evaluations, args.repeats) or missed)


if __name__ == "__main__":
    raise SystemExit(main())
