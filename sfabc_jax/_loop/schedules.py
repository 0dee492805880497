"""Warns when the typed parameters of ε or δ need more cycles than a run has."""

import numpy as np

from problems_jax._internals import Floats, is_traced
from sfabc_jax._loop.checks import warn
from sfabc_jax._methods.base import Method
from sfabc_jax._methods.sfabc import SFABC

_NEGLIGIBLE = 1e-4  # of the first ε


@np.errstate(all="ignore")
def warn_if_unfinished(
    method: Method, mcn: Floats, max_evaluations: Floats, counts: tuple[int, int]
) -> None:
    """`counts` are the inequalities and equalities. Any number may be an array of settings."""
    if not isinstance(method, SFABC) or is_traced((method, mcn, max_evaluations)):
        return
    cycles = np.asarray(method._cycles(counts[1] > 0, max_evaluations) if mcn is None else mcn)

    def report(name: str, cause: str, unfinished: Floats, needed: Floats) -> None:
        unfinished, needed, given = np.broadcast_arrays(unfinished, np.ceil(needed), cycles)
        if unfinished.any():
            share = f" in {unfinished.sum()} of {unfinished.size} settings" * (unfinished.size > 1)
            warn(
                f"the schedule of {name} cannot finish{share}: with this {cause} it takes "
                f"{needed[unfinished][0]:,.0f} cycles, and the run has {given[unfinished][0]:,}, "
                f"so the colony ends on a looser problem than yours. Leave {cause} out, and it "
                "follows the budget."
            )

    if method.delta is True and method.dec is not None and counts[1]:
        needed = 1 + np.log(method.delta0 / np.asarray(method.tolerance)) / np.log(method.dec)
        report("δ", "dec", (needed > cycles) & (method.tolerance > 0), needed)
    if method.epsilon is True and method.gc is not None and any(counts):
        left = (1 - cycles / method.gc) ** method.cp
        report("ε", "gc", (method.gc > cycles) & (left > _NEGLIGIBLE), method.gc)
