"""How many runs to work on at once, and whether a request can fit at all."""

import math
import os
from pathlib import Path

import jax

from sfabc_jax._methods.base import Method

# Numbers in one array of points. A CPU is fastest while a cycle's arrays stay in its L2 cache;
# an accelerator wants all the work that it has room for.
_CPU_NUMBERS = 2**14
_ACCELERATOR_NUMBERS = 2**24
_ARRAYS_IN_A_CYCLE = 12


def chunk_sizes(method: Method, rows: int) -> tuple[int, int]:
    """The most runs at once on a CPU and on an accelerator, for points of `rows` numbers."""
    numbers = method.sn * (rows + 4)
    largest = max(numbers, method._extra_numbers(rows))
    on_cpu = (3 if method._builds_models else 1) * _CPU_NUMBERS // numbers
    return max(on_cpu, 1), max(_ACCELERATOR_NUMBERS // largest, 1)


def check_fits(runs: int, method: Method, rows: int, records: int, itemsize: int) -> None:
    sn, extra = method.sn, method._extra_numbers(rows)
    kept = runs * (2 * sn * (rows + 3) + extra + 6 * records)
    # The results exist twice while they are put in order.
    needed = itemsize * (2 * kept + _ARRAYS_IN_A_CYCLE * max(sn * rows, extra))
    if needed > (room := available_bytes()):
        raise MemoryError(
            f"{runs:,} runs of {sn:,} sources need about {needed / 1e9:,.1f} GB, and there is "
            f"{room / 1e9:,.1f} GB. Ask for fewer runs or less history at a time."
        )


def available_bytes() -> float:
    """On all devices together."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    return host_bytes() * jax.process_count()


def host_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        host = min(host, int(limit))
    return host
