"""Spreads the calls of an objective over processes, or over a map of the user's."""

import contextlib
import functools
import multiprocessing
import numbers
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import jax
import numpy as np

from sfabc_jax._results.space import working_float

# Evaluates the points, and hands each one's position and value to the second argument.
Spread = Callable[[list[np.ndarray], Callable[[int, Any], None]], None]

_IMPORTABLE = (
    "Workers import the objective: define it at the top level of a file, and call minimize under "
    '`if __name__ == "__main__":`. Or give a map as workers, such as ThreadPoolExecutor().map.'
)


class WithArgs(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.function(x, *self.args)


def check_workers(workers: Any) -> None:
    whole = isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) >= 1)
    if not whole and not callable(workers):
        raise ValueError(
            f"workers must be a count >= 1, -1 for all cores, or a map, got {workers!r}"
        )


@contextlib.contextmanager
def spreading(objective: WithArgs, workers: Any) -> Iterator[Spread | None]:
    if callable(workers):
        yield functools.partial(_through_map, workers, objective)
    elif workers == 1:
        yield None
    else:
        try:
            pickle.dumps(objective)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"the objective or its args cannot be pickled. {_IMPORTABLE}"
            ) from error
        # Forking a process that has JAX's threads can deadlock.
        context = multiprocessing.get_context("spawn")
        count = _cores() if workers == -1 else int(workers)
        pool = ProcessPoolExecutor(
            count, context, _adopt, (objective, working_float() == np.float64)
        )
        try:
            yield functools.partial(_through_pool, pool)
            pool.shutdown()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _through_map(
    map_: Callable[..., Any], objective: WithArgs, points: list[np.ndarray], keep: Any
) -> None:
    count = 0
    for count, value in enumerate(map_(objective, points), 1):
        if count <= len(points):
            keep(count - 1, value)
    if count != len(points):
        raise ValueError(
            f"the map given as workers returned {count} values for {len(points)} points"
        )


def _through_pool(pool: ProcessPoolExecutor, points: list[np.ndarray], keep: Any) -> None:
    futures: list[Future[Any]] = []
    try:
        futures.extend(pool.submit(_call_adopted, x) for x in points)
        for future in futures:
            future.result()
    except BrokenProcessPool as error:
        error.add_note(_IMPORTABLE)
        raise
    finally:
        for position, future in enumerate(futures):
            if future.done() and future.exception() is None:
                keep(position, future.result())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_adopted: list[WithArgs] = []  # in a worker: the objective, sent once since its args may be large


def _adopt(objective: WithArgs, x64: bool) -> None:
    jax.config.update("jax_enable_x64", x64)
    _adopted.append(objective)


def _call_adopted(x: np.ndarray) -> Any:
    return _adopted[0](x)
