"""`sfabc problems`: the built-in problems."""

import argparse

import problems_jax
from problems_jax._internals import SUITES, constraint_counts

_ROW = "{:<16} {:<12} {:>9} {:>12} {:>10} {:>18}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--suite", choices=list(SUITES), help="list only this suite")


def run(args: argparse.Namespace) -> int:
    _print_row("problem", "suite", "variables", "inequalities", "equalities", "best-known f", "")
    for suite in [args.suite] if args.suite else SUITES:
        for entry in SUITES[suite]:
            info, counts = problems_jax.info(entry.name), constraint_counts(entry.name)
            title = info.title + " (needs --data)" * bool(entry.read)
            _print_row(info.name, suite, info.dimension, *counts, f"{info.f_star:.12g}", title)
    return 0


def _print_row(*cells: object) -> None:
    print(_ROW.format(*cells).rstrip())
