"""The arguments that several subcommands share."""

import argparse
import contextlib
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import jax

import problems_jax
from problems_jax import Problem
from problems_jax._internals import SUITES
from sfabc_jax._cli.problem_files import blaming_user, is_built_in, load_problem
from sfabc_jax._loop.job import COUNT
from sfabc_jax._results.space import working_float
from sfabc_jax._studies import inputs


def whole(low: int, high: float = COUNT.high) -> Callable[[str], int]:
    """An argument type that also takes 5e5 and 500_000."""

    def read(text: str) -> int:
        with contextlib.suppress(ValueError):
            if low <= (value := float(text)) <= high and value.is_integer():
                return int(value)
        raise argparse.ArgumentTypeError(f"must be a whole number in [{low}, {high}], got {text!r}")

    return read


def add_problems(parser: argparse.ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "--problems",
        nargs="+",
        action="extend",
        required=default is None,
        metavar="PROBLEM",
        help="built-in names, suites, file.py or module:name"
        + (f" (default: {default})" if default else ""),
    )
    add_data(parser)


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=_folder,
        metavar="FOLDER",
        help="the organisers' files: for rc34 to rc43 and rc51 to rc57, or for c01 to c28",
    )


def add_float32(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--float32", action="store_true", help="compute in float32, not float64")


def add_study(parser: argparse.ArgumentParser) -> None:
    """For the commands that are long jobs."""
    add = parser.add_argument
    add("--seed", type=whole(0, 2**32 - 1), default=0, help="of jax.random.key (default: 0)")
    add("--max-evaluations", type=whole(1), metavar="N", help="each run's budget")
    add_float32(parser)
    add(
        "--out",
        type=_folder,
        metavar="DIR",
        help="where results go, and an interrupted job carries on "
        "(default: a folder under results/, named after the settings)",
    )
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("several hosts (run the same command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0, which writes")
    add("--processes", type=whole(1), metavar="N", help="how many there are")
    add("--process-id", type=whole(0), metavar="I", help="this one's number, from 0")
    add("--distributed", action="store_true", help="let JAX find those three, as on Slurm or TPUs")


def load_problems(
    specs: Iterable[str], data: Path | None = None, first: int = 0
) -> dict[str, Problem]:
    problems = []
    for spec in specs:
        if spec in SUITES:
            problems += problems_jax.suite(spec, data=data)
        elif is_built_in(spec):
            problems.append(problems_jax.get(spec, data=data))
        else:
            problems.append(problem := load_problem(spec))
            with blaming_user(spec):
                point = jax.ShapeDtypeStruct((problem._variables.size,), working_float())
                jax.eval_shape(problem._values, point)
    return inputs.named(problems, first)


def default_folder(command: str, settings: object) -> Path:
    """The same settings meet the same folder, and other settings never do."""
    return Path("results") / f"{command}-{inputs.digest(json.dumps(settings))[-8:]}"


def announce(args: argparse.Namespace, out: Path) -> None:
    """Says so if the folder holds an earlier start."""
    if args.quiet or jax.process_index() != 0:
        return
    if (out / "report.html").exists():
        print(f"{out} holds a finished study, whose files are kept.", file=sys.stderr)
    elif (out / "manifest.json").exists():
        print(f"{out} holds an unfinished study.", file=sys.stderr)


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("must not be empty")
    return Path(text).expanduser()
