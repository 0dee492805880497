"""`sfabc problems`: the built-in problems."""

import argparse

import problems_jax
from problems_jax._internals import SUITES, constraint_counts, needs_data

_ROW = "{:<16} {:<12} {:>9} {:>12} {:>10} {:>18}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--suite", choices=list(SUITES), help="list only this suite")


def run(args: argparse.Namespace) -> int:
    _print_row("problem", "suite", "variables", "inequalities", "equalities", "best-known f", "")
    for suite in [args.suite] if args.suite else SUITES:
        for name in SUITES[suite]:
            info = problems_jax.info(name)
            best = "-" if info.f_star is None else f"{info.f_star:.12g}"
            title = info.title + " (needs --data)" * needs_data(name)
            _print_row(name, suite, info.dimension, *constraint_counts(name), best, title)
    return 0


def _print_row(*cells: object) -> None:
    print(_ROW.format(*cells).rstrip())
