"""`sfabc reproduce`: the paper's experiments, or the official CEC 2006 protocol."""

import argparse
import functools
import importlib

from sfabc_jax._cli import options, runtime
from sfabc_jax._methods import METHODS, as_method

_METHODS = ["sfabc", "constrained-abc"]
_RUNS = {"paper": 30, "cec2006": 25}
_BUDGETS = {"paper": None, "cec2006": 500_000}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problems(parser, "cec2006")
    parser.add_argument(
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"of {', '.join(METHODS)} (default: {' '.join(_METHODS)})",
    )
    parser.add_argument(
        "--protocol",
        choices=list(_RUNS),
        default="paper",
        help="paper: 30 runs with the paper's settings (the default). cec2006: 25 runs of 500,000 "
        "evaluations, with errors at checkpoints and evaluations to success",
    )
    parser.add_argument("--runs", type=options.whole(1), metavar="N", help="of each method")
    options.add_study(parser)


def run(args: argparse.Namespace) -> int:
    from sfabc_jax._studies import hosts
    from sfabc_jax._studies.execution import carry_out
    from sfabc_jax._studies.protocol import Protocol
    from sfabc_jax._studies.study import opened

    with runtime.resumable():
        methods = {name: as_method(name) for name in args.methods or _METHODS}
        if not runtime.join_hosts(args):
            runtime.run_on_calling_threads()
        protocol = Protocol(
            options.load_problems(args.problems or ["cec2006"]),
            methods,
            args.runs or _RUNS[args.protocol],
            args.seed,
            args.max_evaluations or _BUDGETS[args.protocol],
            official=args.protocol == "cec2006",
        )
        protocol.check()
        out = args.out or options.default_folder("reproduce", protocol.settings)
        options.announce(args, out)
        # pandas, SciPy and Matplotlib load while the last problems are being solved.
        load = functools.partial(importlib.import_module, "sfabc_jax._studies.outcome")
        with opened("reproduce", protocol.settings, out) as study:
            with study.working(len(protocol.pairs) * protocol.runs, not args.quiet):
                carry_out(protocol, study, meanwhile=load)
            if hosts.is_writer():
                outcome = load().Outcome(protocol, study)
                study.write(outcome.data_files)
                study.write(outcome.report_files)
                print(outcome.text())
                print(f"The results are in {out}: open {out / 'report.html'}")
    return 0
