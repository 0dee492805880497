"""Compiles and runs programs on every core. XLA releases the GIL for both; tracing holds it."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Semaphore
from typing import NamedTuple

from jax.stages import Compiled

_MOST_COMPILES = 4  # at once, since each takes some hundred MB


class Batch(NamedTuple):
    """A program, and the work to do with it once it is compiled."""

    compile: Callable[[], Compiled]
    uses: Sequence[Callable[[Compiled], None]]


def count_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_order(batches: Iterable[Batch]) -> None:
    for batch in batches:
        compiled = batch.compile()
        for use in batch.uses:
            use(compiled)


def on_all_cores(batches: Iterable[Batch], meanwhile: Callable[[], object]) -> None:
    """The calling thread draws the batches, which traces them, and then calls `meanwhile`."""
    pool, compiling = ThreadPoolExecutor(count_cores()), Semaphore(_MOST_COMPILES)

    def start(batch: Batch) -> list[Future[None]]:
        with compiling:
            compiled = batch.compile()
        return [pool.submit(use, compiled) for use in batch.uses]

    try:
        started = [pool.submit(start, batch) for batch in batches]
        meanwhile()
        for uses in started:
            for use in uses.result():
                use.result()
    finally:
        pool.shutdown(cancel_futures=True)
