"""The bar that `progress=True` shows."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from sfabc_jax._results.result import Result

_LAYOUT = "{percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


@contextlib.contextmanager
def bar(shown: bool, problems: int) -> Iterator[Callable[[list[Result]], None]]:
    """Gives a function to call with the results so far."""
    if not shown:
        yield lambda results: None
        return
    from tqdm import tqdm

    def show(results: list[Result]) -> None:
        if problems == 1:
            meter.set_postfix_str(_best(results), refresh=False)
        meter.update(min(np.mean([_share(result) for result in results]), 1) - meter.n)

    with tqdm(total=1, bar_format=_LAYOUT) as meter:
        yield show
        meter.update(1 - meter.n)


def _share(result: Result) -> float:
    """Of its plan that the slowest run has done."""
    colony = result.state._colony
    by_cycles = np.divide(colony.cycle, colony.mcn)
    return np.maximum(by_cycles, np.divide(colony.evaluations, colony.budget)).min()


def _best(shares: list[Result]) -> str:
    f, violation = np.hstack([[np.ravel(share.f), np.ravel(share.violation)] for share in shares])
    top = np.lexsort((shares[0].state._space.sign * f, violation))[0]
    return f"f={f[top]:.8g}" + f", violation={violation[top]:.3g}" * bool(violation[top])
