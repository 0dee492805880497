"""Runs the installed SciPy's tests of `differential_evolution`, with only that function replaced.

Usage: python scripts/benchmarks/scipy_tests.py [--seeds N] [--reseed N] [--only TEXT ...]

It takes the tests that use the public function and not SciPy's solver class. Each call that they
make is then repeated by both solvers with N other seeds, to compare the median value reached and
the calls of the objective and the nonlinear constraints. Calls that a callback or `maxiter` cuts
short are left out of that. Exits with 1 if a test fails, or if the geometric mean of calls is above
SciPy's.

Some tests ask one short run to find a global minimum, which is a matter of chance. `--reseed N`
runs them again with N other seeds in place of theirs, and counts how often each solver passes.
"""

import argparse
import copy
import inspect
import warnings

import numpy as np
import scipy
from scipy import optimize
from scipy.optimize.tests import test__differential_evolution as suite

from sfabc_jax.scipy import differential_evolution

CASES = suite.TestDifferentialEvolutionSolver
TIE = 1e-8  # relative, and absolute below 1


def public_tests() -> list[str]:
    sources = {n: inspect.getsource(f) for n, f in vars(CASES).items() if n.startswith("test_")}
    return [
        name
        for name, source in sources.items()
        if ("differential_evolution(" in source or "differential_evolution," in source)
        and "DifferentialEvolutionSolver" not in source
        and "_solver" not in source
    ]


def run_test(name: str, solver=differential_evolution) -> tuple[str | None, list[dict]]:
    """Why it failed, if it did, and the arguments of the calls that returned."""
    calls = []

    def recording(*args, **options):
        result = solver(*args, **options)
        calls.append(inspect.signature(differential_evolution).bind(*args, **options).arguments)
        return result

    suite.differential_evolution, case = recording, CASES()
    case.setup_method()
    try:
        getattr(case, name)()
    except BaseException as error:  # pytest's own failures are no `Exception`
        if isinstance(error, KeyboardInterrupt):
            raise
        return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}", calls
    finally:
        case.teardown_method()
    return None, calls


def reseeded(solver, seed: int):
    """Each call gets a stream of its own, as it would from a test's different seeds."""
    rng = np.random.default_rng(seed)

    def solve(*args, seed=None, **options):
        return solver(*args, **options | {"rng": rng})

    return solve


def print_chances(names: list[str], seeds: int) -> None:
    print(f"\n| test | passed, of {seeds} | with SciPy's solver |\n|---|---|---|")
    for name in names:
        ours, theirs = (
            sum(run_test(name, reseeded(solver, seed))[0] is None for seed in range(seeds))
            for solver in (differential_evolution, optimize.differential_evolution)
        )
        print(f"| {name} | {ours} | {theirs} |", flush=True)


def measure(solver, call: dict, seed: int) -> tuple[float, int]:
    """The value reached, or inf if the point is infeasible, and the points given to functions."""
    points = 0

    def counted(function):
        def wrapper(x, *args):
            nonlocal points
            points += x.size // len(x)
            return function(x, *args)

        return wrapper

    given = call.get("constraints", ())
    constraints = [copy.copy(c) for c in (given if np.iterable(given) else [given])]
    for constraint in constraints:
        if isinstance(constraint, optimize.NonlinearConstraint):
            constraint.fun = counted(constraint.fun)
    options = {name: value for name, value in call.items() if name != "seed"}
    result = solver(
        **options | {"func": counted(call["func"]), "constraints": constraints, "rng": seed}
    )
    return np.inf if result.get("maxcv", 0) > 0 else float(np.squeeze(result.fun)), points


def distinct(calls: list[dict]) -> list[dict]:
    """Those that run until they converge, and differ in more than their seeds."""
    whole = (c for c in calls if "callback" not in c and c.get("maxiter", 1000) >= 1000)
    unseeded = ({k: v for k, v in c.items() if k not in ("rng", "seed")} for c in whole)
    return list({repr(call): call for call in unseeded}.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="0 runs only the tests")
    parser.add_argument("--reseed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="the tests whose names hold one")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [name for name in public_tests() if any(text in name for text in args.only)]
    outcomes = {name: run_test(name) for name in names}
    failures = {name: fault for name, (fault, _) in outcomes.items() if fault}
    print(
        f"SciPy {scipy.__version__}: {len(outcomes) - len(failures)} of {len(outcomes)} tests pass"
    )
    for name, fault in failures.items():
        print(f"  {name}: {fault}")
    if args.reseed:
        print_chances(names, args.reseed)
    if not args.seeds:
        return int(bool(failures))
    print("\n| test | f | SciPy's f | verdict | calls | SciPy's calls |\n|---|---|---|---|---|---|")
    ratios, verdicts = [], []
    for name, (_, calls) in outcomes.items():
        for call in distinct(calls):
            (f, spent), (their_f, theirs) = (
                np.median([measure(solver, call, seed) for seed in range(args.seeds)], axis=0)
                for solver in (differential_evolution, optimize.differential_evolution)
            )
            is_tie = f == their_f or abs(f - their_f) <= TIE * max(1, min(abs(f), abs(their_f)))
            verdicts.append("tie" if is_tie else "better" if f < their_f else "worse")
            ratios.append(spent / theirs)
            row = (
                name,
                f"{f:.10g}",
                f"{their_f:.10g}",
                verdicts[-1],
                f"{spent:.0f}",
                f"{theirs:.0f}",
            )
            print("|", " | ".join(row), "|", flush=True)
    mean = np.exp(np.log(ratios).mean())
    counts = ", ".join(f"{verdicts.count(word)} {word}" for word in ("better", "tie", "worse"))
    print(f"\n{counts}. Calls, as a geometric mean: {mean:.2f} of SciPy's")
    return int(bool(failures) or mean > 1)


if __name__ == "__main__":
    raise SystemExit(main())
