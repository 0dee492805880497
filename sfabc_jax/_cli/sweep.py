"""`sfabc sweep`: many settings of a method's parameters."""

import argparse
from collections.abc import Callable, Iterable

import jax
import numpy as np

from sfabc_jax._cli import options, runtime
from sfabc_jax._methods import METHODS, as_method
from sfabc_jax._methods.base import Method, Range, check_size
from sfabc_jax._studies import inputs
from sfabc_jax._studies.design import DESIGNS, spread

_LEVELS = Range(2, 1_000_000)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_problems(parser, None)
    add(
        "--vary",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=VALUES",
        help="for a grid, a list (cp=1,10,100) or LOW:HIGH:COUNT (gc=0:2000:5); for the other "
        "designs, LOW:HIGH. A range may end in :log",
    )
    add("--design", choices=DESIGNS, default="grid", help="how to choose settings (default: grid)")
    add(
        "--samples", type=options.whole(2), metavar="N", help="for sobol and saltelli (default: 64)"
    )
    add("--method", default="sfabc", help=f"one of {', '.join(METHODS)} (default: sfabc)")
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="the method's other parameters, such as sn=40 smart_flight=false",
    )
    add("--runs", type=options.whole(1), default=30, metavar="N", help="a setting (default: 30)")
    options.add_study(parser)


def run(args: argparse.Namespace) -> int:
    with runtime.resumable():
        fixed, varied = _assignments("--set", args.set), _assignments("--vary", args.vary)
        for name in fixed.keys() & varied.keys():
            raise ValueError(f"{name} is in both --set and --vary")
        method = _method(args.method, fixed)
        parameters = {name: _values(name, text, args.design) for name, text in varied.items()}
        log = [n for n, text in varied.items() if text.endswith(":log") and args.design != "grid"]
        if not runtime.join_hosts(args):
            runtime.one_device_a_core()
        problems = options.load_problems(args.problems, args.data)
        choices = {
            "runs": args.runs,
            "design": args.design,
            "samples": args.samples,
            "log": log,
            "max_evaluations": args.max_evaluations,
        }
        out = args.out or options.default_folder(
            "sweep",
            [
                {name: inputs.describe_problem(name, p) for name, p in problems.items()},
                [args.method, inputs.describe_method(method), args.seed, args.float32],
                [parameters, choices],
            ],
        )
        options.announce(args, out)

        from sfabc_jax._studies.sweeps import sweep

        key = jax.random.key(args.seed)
        table = sweep(
            problems, key, parameters, method, **choices, out=out, progress=not args.quiet
        )
        if jax.process_index() == 0:
            from sfabc_jax._studies.report.sweep import sweep_text

            print(sweep_text(table, list(parameters)))
            print(f"The results are in {out}: open {out / 'report.html'}")
    return 0


def _assignments(flag: str, words: Iterable[str]) -> dict[str, str]:
    found = {}
    for word in words:
        name, _, text = word.partition("=")
        if not name or not text:
            raise ValueError(f"{flag} takes NAME=VALUE, got {word!r}")
        if name in found:
            raise ValueError(f"{flag} names {name} twice")
        found[name] = text
    return found


def _method(name: str, fixed: dict[str, str]) -> Method:
    kind: Callable[..., Method] = type(as_method(name))
    values: dict[str, float] = {}
    for parameter, text in fixed.items():
        if parameter not in vars(kind()):
            raise ValueError(f"{name} has no {parameter!r}. It has {', '.join(vars(kind()))}")
        flags = {"true": True, "false": False}
        values[parameter] = (
            flags[text.lower()] if text.lower() in flags else _number(parameter, text)
        )
    return kind(**values)


def _values(name: str, text: str, design: str) -> list[float]:
    if design == "grid" and ":" not in text:
        return [_number(name, part) for part in text.split(",")]
    parts = text.removesuffix(":log").split(":")
    form = "LOW:HIGH:COUNT" if design == "grid" else "LOW:HIGH"
    if len(parts) != len(form.split(":")):
        raise ValueError(f"the design {design} takes {name}={form}, or {form}:log, got {text!r}")
    low, high, *count = (_number(name, part) for part in parts)
    if not count:
        return [low, high]
    shares = np.linspace(0, 1, check_size(f"{name}'s count", count[0], _LEVELS))
    inner = spread(name, low, high, shares, text.endswith(":log"))[1:-1]
    return [low, *(float(f"{value:.14g}") for value in inner), high]  # 10, not 10.000000000000002


def _number(name: str, text: str) -> float:
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{name} must be a finite number, got {text!r}")
