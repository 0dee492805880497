"""`sfabc benchmark`: compile time and evaluations a second on the user's device."""

import argparse
import statistics
import time

import jax
import numpy as np

from problems_jax import Problem
from sfabc_jax._cli import options
from sfabc_jax._loop.job import make_job
from sfabc_jax._methods import METHODS, as_method
from sfabc_jax._methods.base import Method
from sfabc_jax._results.space import working_float
from sfabc_jax._solve import solve_all
from sfabc_jax._studies import inputs

_PROBLEMS = ["g01", "g07", "g13"]
_ROW = "{:<20} {:>8} {:>10} {:>9} {:>15}"
_REPEATS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_problems(parser, " ".join(_PROBLEMS))
    add("--method", default="sfabc", help=f"one of {', '.join(METHODS)} (default: sfabc)")
    add(
        "--runs",
        nargs="+",
        action="extend",
        type=options.whole(1),
        metavar="N",
        help="the batch sizes to time (default: 30, and 3000 too on an accelerator)",
    )
    add("--max-evaluations", type=options.whole(1), metavar="N", help="each run's budget")
    add(
        "--together",
        action="store_true",
        help="time all the problems as one solve_all: by default the paper's whole protocol",
    )
    options.add_float32(parser)


def run(args: argparse.Namespace) -> int:
    jax.config.update("jax_enable_compilation_cache", False)  # or compiling would not be timed
    default = ["cec2006"] if args.together else _PROBLEMS
    problems, method = (
        options.load_problems(args.problems or default, args.data),
        as_method(args.method),
    )
    device, key = jax.devices()[0], jax.random.key(0)
    sizes = dict.fromkeys(
        args.runs or ([30] if device.platform == "cpu" or args.together else [30, 3000])
    )
    for name, problem in problems.items():
        inputs.check_job(name, make_job(problem, key, method), max(sizes))
    print(
        f"{args.method} in {working_float()} on {jax.device_count()} x {device.device_kind}, "
        f"jax {jax.__version__}. Each solve is the median of {_REPEATS}."
    )
    print(_ROW.format("problem", "runs", "compile s", "solve s", "evaluations/s"))
    groups = {name: [problem] for name, problem in problems.items()}
    if args.together:
        groups = {f"{len(problems)} together": list(problems.values())}
    for name, group in groups.items():
        for runs in sizes:
            compiling, solving, evaluations = _time(group, method, runs, args.max_evaluations)
            figures = f"{compiling:.2f}", f"{solving:.3f}", f"{evaluations / solving:,.0f}"
            print(_ROW.format(name, runs, *figures), flush=True)
    return 0


def _time(
    problems: list[Problem], method: Method, runs: int, budget: int | None
) -> tuple[float, float, int]:
    """Compiling, with tracing, is what the first call takes more than the later ones."""
    key, seconds = jax.random.key(0), []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        results = jax.block_until_ready(
            solve_all(problems, key, method, runs=runs, max_evaluations=budget)
        )
        seconds.append(time.perf_counter() - start)
    solving = statistics.median(seconds[1:])
    evaluations = np.sum([result.evaluations for result in results], dtype=np.int64)
    return seconds[0] - solving, solving, int(evaluations)
