"""`sfabc reproduce`: the paper's experiments, or the official protocol of CEC 2006 or CEC 2020."""

import argparse
import functools
import importlib
from typing import NamedTuple

from sfabc_jax._cli import options, runtime
from sfabc_jax._methods import METHODS, as_method


class _Defaults(NamedTuple):
    suite: str
    methods: tuple[str, ...]
    runs: int
    max_evaluations: int | None = None


_PROTOCOLS = {
    "paper": _Defaults("cec2006", ("sfabc", "constrained-abc"), 30),
    "cec2006": _Defaults("cec2006", ("sfabc", "constrained-abc"), 25, 500_000),
    "cec2020": _Defaults("cec2020", ("sfabc-plus",), 25),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problems(parser, "the protocol's suite")
    parser.add_argument(
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"of {', '.join(METHODS)} (default: sfabc constrained-abc; sfabc-plus for cec2020)",
    )
    parser.add_argument(
        "--protocol",
        choices=list(_PROTOCOLS),
        default="paper",
        help="paper: 30 runs with the paper's settings (the default). cec2006: 25 runs of 500,000 "
        "evaluations, with errors at checkpoints and evaluations to success. cec2020: 25 runs on "
        "the real-world problems, beside that competition's winners",
    )
    parser.add_argument("--runs", type=options.whole(1), metavar="N", help="of each method")
    options.add_study(parser)


def run(args: argparse.Namespace) -> int:
    from sfabc_jax._studies import hosts
    from sfabc_jax._studies.protocols.execution import carry_out
    from sfabc_jax._studies.protocols.protocol import Protocol
    from sfabc_jax._studies.study import opened

    defaults = _PROTOCOLS[args.protocol]
    with runtime.resumable():
        methods = {name: as_method(name) for name in args.methods or defaults.methods}
        if not runtime.join_hosts(args):
            runtime.run_on_calling_threads()
        protocol = Protocol(
            options.load_problems(args.problems or [defaults.suite], args.data),
            methods,
            args.runs or defaults.runs,
            args.seed,
            args.max_evaluations or defaults.max_evaluations,
            args.protocol,
        )
        protocol.check()
        out = args.out or options.default_folder("reproduce", protocol.settings)
        options.announce(args, out)
        # pandas, SciPy and Matplotlib load while the last problems are being solved.
        load = functools.partial(importlib.import_module, "sfabc_jax._studies.protocols.outcome")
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
