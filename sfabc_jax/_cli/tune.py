"""`sfabc tune`: races settings of a method's parameters, and validates the winner."""

import argparse

import jax

from sfabc_jax._cli import options, parameters, runtime
from sfabc_jax._studies import inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_problems(parser, None)
    add(
        "--validate",
        nargs="+",
        action="extend",
        metavar="PROBLEM",
        help="problems that the race never sees, on which to compare the winner",
    )
    parameters.add_arguments(parser, "LOW:HIGH or LOW:HIGH:log, such as cp=1:100:log mr=0.2:1")
    add(
        "--max-runs",
        type=options.whole(1),
        required=True,
        metavar="N",
        help="the most runs that the race may make, over all settings and problems",
    )
    add(
        "--samples",
        type=options.whole(2),
        metavar="N",
        help="the settings that start the race (default: as many as --max-runs allows)",
    )
    add(
        "--validation-runs",
        type=options.whole(1),
        default=30,
        metavar="N",
        help="of the winner and of the method as given, on each problem (default: 30)",
    )
    options.add_study(parser)


def run(args: argparse.Namespace) -> int:
    with runtime.resumable():
        method, varied, log = parameters.read(args, "sobol")
        if not runtime.join_hosts(args):
            runtime.one_device_a_core()
        problems = options.load_problems(args.problems, args.data)
        held_out = {}
        if args.validate:
            held_out = options.load_problems(args.validate, args.data, first=len(problems))
        names = ("max_runs", "samples", "validation_runs", "max_evaluations")
        choices = {name: getattr(args, name) for name in names}
        choices["log"] = log
        out = args.out or options.default_folder(
            "tune",
            [
                {name: inputs.describe_problem(name, p) for name, p in problems.items()},
                {name: inputs.describe_problem(name, p) for name, p in held_out.items()},
                [args.method, inputs.describe_method(method), args.seed, args.float32],
                [varied, choices],
            ],
        )
        options.announce(args, out)

        from sfabc_jax._studies.tuning.tune import tune

        key, progress = jax.random.key(args.seed), not args.quiet
        tuning = tune(
            problems, key, varied, method, validate=held_out, **choices, out=out, progress=progress
        )
        if jax.process_index() == 0:
            print(tuning)
            print(f"The results are in {out}: open {out / 'report.html'}")
    return 0
