"""Spreads the calls of an objective over processes, or over a map of the user's."""

import contextlib
import functools
import itertools
import numbers
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

import jax
import numpy as np

from sfabc_jax._black_box.call import Call
from sfabc_jax._results.space import working_float

Keep = Callable[[int, object], None]  # takes a point's position and its value
Spread = Callable[[list[np.ndarray], Keep], None]
Map = Callable[[Call, list[np.ndarray]], Iterable[object]]


def check_workers(workers: object) -> None:
    whole = isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) >= 1)
    if not whole and not callable(workers):
        raise ValueError(
            f"workers must be a count >= 1, -1 for all cores, or a map, got {workers!r}"
        )


@contextlib.contextmanager
def spreading(objective: Call, workers: int | Map) -> Iterator[Spread | None]:
    if callable(workers):
        yield functools.partial(_through_map, workers, objective)
    elif workers == 1:
        yield None
    else:
        # loky neither forks nor imports the caller's script, and it can send lambdas and closures.
        from joblib.externals import loky

        count = loky.cpu_count() if workers == -1 else int(workers)
        parcel = _pickled(objective), working_float() == np.float64
        pool = loky.ProcessPoolExecutor(count, initializer=_receive, initargs=parcel)
        try:
            yield functools.partial(_through_pool, pool, 2 * count)
            pool.shutdown()
        finally:
            pool.shutdown(kill_workers=True)  # Ctrl-C does not wait for a long simulation


def _pickled(objective: Call) -> bytes:
    from joblib.externals.loky.backend.reduction import dumps

    try:
        return bytes(dumps(objective))
    except Exception as error:
        raise TypeError(
            f"the objective or its args cannot be sent to other processes: {error}. Open such "
            "resources within the objective, or use threads: workers=ThreadPoolExecutor().map."
        ) from error


def _through_map(map_: Map, objective: Call, points: list[np.ndarray], keep: Keep) -> None:
    count = 0
    for count, value in enumerate(map_(objective, points), 1):
        if count <= len(points):
            keep(count - 1, value)
    if count != len(points):
        raise ValueError(
            f"the map given as workers returned {count} values for {len(points)} points"
        )


def _through_pool(pool: Executor, at_once: int, points: list[np.ndarray], keep: Keep) -> None:
    """loky cannot stop its workers cleanly while calls wait outside its queue, so none does."""
    waiting = enumerate(points)
    out: dict[Future[object], int] = {}
    try:
        while True:
            for position, x in itertools.islice(waiting, at_once - len(out)):
                out[pool.submit(_call_received, x)] = position
            if not out:
                return
            finished, _ = wait(out, return_when=FIRST_COMPLETED)
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                keep(out.pop(future), future.result())
    finally:
        deadline = time.monotonic() + 1
        while not all(f.running() or f.done() for f in out) and time.monotonic() < deadline:
            time.sleep(0.001)


_received: list[bytes] = []  # in a worker: the objective, sent once since its args may be large


def _receive(objective: bytes, x64: bool) -> None:
    jax.config.update("jax_enable_x64", x64)
    _received.append(objective)


@functools.cache
def _objective() -> Call:
    """Unpickled at the first call, from where an error finds its way to the caller."""
    return pickle.loads(_received[0])


def _call_received(x: np.ndarray) -> object:
    return _objective()(x)
