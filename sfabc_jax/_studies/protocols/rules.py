"""The protocols that `sfabc reproduce` knows, and all that differs between them."""

from collections.abc import Callable
from typing import NamedTuple

import problems_jax
from problems_jax._internals import instance_named, is_reserved, records


class Rules(NamedTuple):
    """One protocol.

    Attributes:
        summary: for the command's help.
        report: the module of this package with its `text` and `files`. It is named rather than
            imported, so that pandas and Matplotlib can load while the runs are going.
        suite: the default problems, as `methods`, `runs` and `dimensions` are the other defaults.
        max_evaluations: the budget of every problem, if they all have the same.
        budget: a problem's own budget, by its name. None leaves it to the method.
        covers: whether a problem, by its name, can be judged. If not, `refusal` says why.
        checkpoints: the evaluations at which the runs are also read. If there are any, so is each
            run's first success.
        keeps_constraints: whether the report needs each run's g and h.
    """

    summary: str
    report: str
    suite: str
    methods: tuple[str, ...]
    runs: int
    dimensions: tuple[int, ...] = (10,)
    max_evaluations: int | None = None
    budget: Callable[[str], int | None] = lambda name: None
    covers: Callable[[str], bool] = lambda name: True
    refusal: str = ""
    checkpoints: tuple[int, ...] = ()
    keeps_constraints: bool = True


def _has_optimum(name: str) -> bool:
    return is_reserved(name) and problems_jax.info(name).f_star is not None


def _cec2017_budget(name: str) -> int | None:
    instance = instance_named(name)
    return instance.budget if instance else None


PROTOCOLS = {
    "paper": Rules(
        summary="30 runs with the paper's settings (the default)",
        report="paper_report",
        suite="cec2006",
        methods=("sfabc", "constrained-abc"),
        runs=30,
        keeps_constraints=False,
    ),
    "cec2006": Rules(
        summary="25 runs of 500,000 evaluations, with errors at checkpoints and evaluations to "
        "success",
        report="cec2006_report",
        suite="cec2006",
        methods=("sfabc", "constrained-abc"),
        runs=25,
        max_evaluations=500_000,
        covers=_has_optimum,
        refusal="the CEC 2006 protocol needs a best-known f, and {name} has none",
        checkpoints=(5_000, 50_000, 500_000),
    ),
    "cec2017": Rules(
        summary="25 runs of 20,000 evaluations a variable, beside published medians",
        report="cec2017_report",
        suite="cec2017",
        methods=("sfabc-plus",),
        runs=25,
        dimensions=(10, 30),
        budget=_cec2017_budget,
        covers=lambda name: instance_named(name) is not None,
        refusal="the CEC 2017 protocol is for c01 to c28, not for {name}",
    ),
    "cec2020": Rules(
        summary="25 runs on the real-world problems, beside that competition's winners",
        report="cec2020_report",
        suite="cec2020",
        methods=("sfabc-plus",),
        runs=25,
        budget=records.budget,
        covers=lambda name: name in records.NAMES,
        refusal="the CEC 2020 protocol is for rc01 to rc57, not for {name}",
    ),
}
