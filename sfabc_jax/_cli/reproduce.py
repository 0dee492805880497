"""`sfabc reproduce`: the paper's experiments, or the official protocol of a CEC competition."""

import argparse
import functools
import importlib

from problems_jax._internals import SUITES
from sfabc_jax._cli import options, runtime
from sfabc_jax._methods import METHODS, as_method
from sfabc_jax._studies.protocols.rules import PROTOCOLS, Rules


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problems(parser, "the protocol's suite")
    parser.add_argument(
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"of {', '.join(METHODS)} (default: sfabc constrained-abc; sfabc-plus for cec2017 "
        "and cec2020)",
    )
    parser.add_argument(
        "--protocol",
        choices=list(PROTOCOLS),
        default="paper",
        help=". ".join(f"{name}: {rules.summary}" for name, rules in PROTOCOLS.items()),
    )
    parser.add_argument(
        "--dimensions",
        nargs="+",
        action="extend",
        type=options.whole(2),
        metavar="N",
        help="the numbers of variables of c01 to c28 (default: 10 30 for cec2017, else 10)",
    )
    parser.add_argument(
        "--instance",
        type=options.whole(0),
        metavar="I",
        help="the seed of their shifts and rotations, if there is no --data (default: 0)",
    )
    parser.add_argument("--runs", type=options.whole(1), metavar="N", help="of each method")
    options.add_study(parser)


def run(args: argparse.Namespace) -> int:
    from sfabc_jax._studies import hosts
    from sfabc_jax._studies.protocols.execution import carry_out
    from sfabc_jax._studies.protocols.protocol import Protocol
    from sfabc_jax._studies.study import opened

    rules = PROTOCOLS[args.protocol]
    with runtime.resumable():
        methods = {name: as_method(name) for name in args.methods or rules.methods}
        if not runtime.join_hosts(args):
            runtime.run_on_calling_threads()
        protocol = Protocol(
            options.load_problems(_problem_names(args, rules), args.data),
            methods,
            args.runs or rules.runs,
            args.seed,
            args.max_evaluations or rules.max_evaluations,
            args.protocol,
        )
        protocol.check()
        out = args.out or options.default_folder("reproduce", protocol.settings)
        options.announce(args, out)
        # pandas, SciPy and Matplotlib load while the last problems are being solved.
        load = functools.partial(
            importlib.import_module, f"sfabc_jax._studies.protocols.{rules.report}"
        )
        with opened("reproduce", protocol.settings, out) as study:
            with study.working(len(protocol.pairs) * protocol.runs, not args.quiet):
                carry_out(protocol, study, meanwhile=load)
            if hosts.is_writer():
                from sfabc_jax._studies.protocols.results import StudyResults

                results, report = StudyResults(protocol, study), load()
                study.write(results.data_files)
                study.write(functools.partial(report.files, results))
                print(report.text(results))
                print(f"The results are in {out}: open {out / 'report.html'}")
    return 0


def _problem_names(args: argparse.Namespace, rules: Rules) -> list[str]:
    """What was asked for, with each of c01 to c28 in each dimension."""
    scalable, specs = SUITES["cec2017"], args.problems or [rules.suite]
    names = [name for spec in specs for name in (scalable if spec == "cec2017" else [spec])]
    if (args.dimensions or args.instance is not None) and not {*names} & {*scalable}:
        raise ValueError("--dimensions and --instance are for c01 to c28, and none of them is run")
    if args.data and args.instance is not None:
        raise ValueError("give --data, for the organisers' instances, or --instance, but not both")
    drawn = "" if args.instance is None else f"-i{args.instance}"
    endings = [f"-d{n}{drawn}" for n in dict.fromkeys(args.dimensions or rules.dimensions)]
    return [name + ending for name in names for ending in (endings if name in scalable else [""])]
