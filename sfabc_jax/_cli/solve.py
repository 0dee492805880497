"""`sfabc solve`: one problem's best point. Exits with 0 if it is feasible, and with 1 if not."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from problems_jax import Problem
from sfabc_jax import Result, Status
from sfabc_jax._black_box.values import best_first
from sfabc_jax._cli import runtime, solving, tracing
from sfabc_jax._cli.options import add_data, whole
from sfabc_jax._cli.problem_files import blaming_user, is_built_in, load_problem
from sfabc_jax._cli.solving import Stops
from sfabc_jax._methods import METHODS, as_method
from sfabc_jax._methods.base import Method
from sfabc_jax._results.space import Space

JSON_VERSION = 1

_FROZEN = (
    "compiling the functions, so their Python side effects happen only while they are traced. "
    "--black-box calls them at every point."
)
_INTERRUPTED = "Interrupted: this is the best point so far."

Report = dict[str, Any]  # as JSON


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a built-in name, file.py, file.py:name or module:name")
    add("--method", default="sfabc", help=f"{', '.join(METHODS)} (default: sfabc)")
    add("--seed", type=whole(0, 2**32 - 1), default=0, help="of jax.random.key (default: 0)")
    add("--runs", type=whole(1), metavar="N", help="report the best of N independent runs")
    add("--max-evaluations", type=whole(1), metavar="N", help="each run's budget")
    add("--target", type=float, metavar="F", help="stop at a feasible point this good")
    add("--stall", type=whole(1), metavar="N", help="stop after N cycles without progress")
    add("--black-box", action="store_true", help="call the functions at every point, uncompiled")
    add("--prices", action="store_true", help="print the limits that bind, and their shadow prices")
    add("--json", action="store_true", help="print the result as JSON")
    add_data(parser)


def run(args: argparse.Namespace) -> int:
    method, key = as_method(args.method), jax.random.key(args.seed)
    stops = Stops(max_evaluations=args.max_evaluations, target=args.target, stall=args.stall)
    results: list[Result] = []
    prices, interrupted = None, False
    with _output_to_stderr():
        problem = load_problem(args.problem, args.data)
        try:
            with blaming_user(args.problem):
                called, black_box = _as_called(args, problem)
                solver = solving.point_by_point if black_box else solving.compiled
                for result in solver(called, key, method, args.runs, stops):
                    results.append(result)
                if args.prices:
                    from sfabc_jax._cli import prices as pricing  # chex is slow to import

                    best = _best(problem, results)
                    x = problem._variables.flatten(best.x)
                    prices = pricing.find(called, x, len(best.ineq), bool(best.feasible), black_box)
        except KeyboardInterrupt:
            if not results:
                raise
            interrupted = True
        except Exception:
            for result in results:
                x = problem._variables.labelled(problem._variables.flatten(result.x))
                x = jax.tree.map(lambda a: a.tolist() if isinstance(a, np.ndarray) else a, x)
                _say(f"best so far: f = {result.f}, violation = {result.violation}, x = {x}")
            raise
    report = {"version": JSON_VERSION, "problem": problem.name, "method": method._name}
    report |= {"seed": args.seed, "compiled": not black_box, "interrupted": interrupted}
    report |= _findings(problem, method, results)
    report |= {"message": _INTERRUPTED} if interrupted else {}
    if args.json:
        print(json.dumps(report | {"prices": prices}, indent=2, allow_nan=False))
    else:
        print(_as_text(report, _best(problem, results)))
        if prices is not None:
            print(f"\n{pricing.as_text(prices)}")
    return runtime.INTERRUPTED if interrupted else 0 if report["feasible"] else 1


def _as_called(args: argparse.Namespace, problem: Problem) -> tuple[Problem, bool]:
    """The problem as its functions see it, and whether they are called as a black box."""
    if args.black_box or is_built_in(args.problem):
        return problem, args.black_box
    if (obstacle := tracing.obstacle(problem)) is None:
        _say(_FROZEN)
        return problem, False
    _say(f"{obstacle}, so they are called point by point, as a black box.")
    return problem if obstacle == tracing.UNTRACEABLE else tracing.with_indices(problem), True


def _best(problem: Problem, results: list[Result]) -> Result:
    sign = Space.of(problem).sign
    return results[best_first([r.violation for r in results], [sign * r.f for r in results])[0]]


def _findings(problem: Problem, method: Method, results: list[Result]) -> Report:
    best, names = _best(problem, results), problem._variables.names
    x = problem._variables.flatten(best.x)
    tolerance = method.tolerance if problem.eq_tolerance is None else problem.eq_tolerance
    return {
        "runs": len(results),
        "feasible_runs": sum(bool(result.feasible) for result in results),
        "evaluations": sum(int(result.evaluations) for result in results),
        "status": Status(int(best.status)).name,
        "message": best.message,
        "feasible": bool(best.feasible),
        "variables": names,
        "x": _plain(x),
        **{name: _plain(getattr(best, name)) for name in ("f", "violation", "ineq", "eq")},
        "eq_tolerance": np.full(len(best.eq), tolerance).tolist(),
        "categories": {
            names[index]: kind.names[int(x[index])] for index, kind in problem._variables.categories
        },
    }


def _plain(values: ArrayLike) -> object:
    """JSON has no NaN or infinity."""
    return np.where(np.isfinite(values), np.asarray(values, object), None).tolist()  # type: ignore[call-overload]


def _as_text(report: Report, best: Result) -> str:
    def number(value: Any, violated: bool = False) -> str:
        return f"{float(value): }{'  violated' * bool(violated)}"

    runs = f", {report['feasible_runs']} of {report['runs']} runs feasible" * (report["runs"] > 1)
    rows = {"f": number(best.f), "violation": number(best.violation)}
    rows |= dict(zip(report["variables"], map(number, report["x"]), strict=True))
    rows |= {name: f" {value}" for name, value in report["categories"].items()}
    rows |= {f"ineq[{i}]": number(g, not g <= 0) for i, g in enumerate(best.ineq)}
    for i, (h, tolerance) in enumerate(zip(best.eq, report["eq_tolerance"], strict=True)):
        rows[f"eq[{i}]"] = number(h, not abs(h) <= tolerance)
    width = max(map(len, rows))
    return "\n".join(
        [
            f"{report['problem']}: {report['method']}, {report['evaluations']:,} evaluations{runs}",
            report["message"],
            "",
            *(f"{name:{width}}  {value}" for name, value in rows.items()),
        ]
    )


def _say(message: str) -> None:
    print(f"sfabc: {message}", file=sys.stderr)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keeps what the user's code prints out of the result, its subprocesses' output too."""
    sys.stdout.flush()
    stdout, saved = sys.stdout, os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        jax.effects_barrier()
        stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
