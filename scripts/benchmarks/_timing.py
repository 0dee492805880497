"""What the benchmarks share. They pin themselves to cores, which needs Linux."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

CORES = sorted(os.sched_getaffinity(0))


def start_jax(cores: int = 1) -> None:
    """float64 on that many cores. Call it before JAX is used."""
    os.sched_setaffinity(0, CORES[:cores])
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")


def machine() -> str:
    import jax

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.machine()
    )
    return f"{model}, {len(CORES)} cores, Python {platform.python_version()}, jax {jax.__version__}"


def best_times(*calls: Callable[[], Any], repeats: int = 5) -> list[tuple[float, Any]]:
    """Each call's shortest warm time and its output. They take turns, so that noise hits all."""
    import jax

    outputs = [jax.block_until_ready(call()) for call in calls]
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats):
        for call, taken in zip(calls, times, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(call())
            taken.append(time.perf_counter() - start)
    return [(min(taken), output) for taken, output in zip(times, outputs, strict=True)]


def rates(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Evaluations a second of calls that return their counts of evaluations."""
    import numpy as np

    return [np.sum(count) / seconds for seconds, count in best_times(*calls, repeats=repeats)]


def run_python(arguments: list[str], **settings: str) -> tuple[float, float]:
    """A process's seconds, and its peak memory in GB. It inherits no choice of a cache."""
    env = {name: value for name, value in os.environ.items() if "_CACHE_DIR" not in name}
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments],
        env=env | settings,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
