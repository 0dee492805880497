"""The settings of the whole process, which a library must leave alone and a command need not."""

import argparse
import atexit
import contextlib
import functools
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax._src import compilation_cache

from sfabc_jax._studies.workers import count_cores
from sfabc_jax._xla import cache

INTERRUPTED = 130

_ENTRY = "-cache"  # how the names of JAX's files end


def keep_compile_cache() -> None:
    """Where JAX has been told to, or else in the user's cache folder, or else not at all."""
    given = jax.config.values
    unset = given["jax_compilation_cache_dir"] is None and given["jax_enable_compilation_cache"]
    if unset and (folder := cache.folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        cache.trim(folder.glob("*" + _ENTRY))
        atexit.register(lambda: cache.trim(folder.glob("*" + _ENTRY)))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache.*Errno")
    _drop_damaged_entries()


@functools.cache
def _drop_damaged_entries() -> None:
    """JAX writes an entry in place and never replaces it, so one that was cut short would stay."""
    read = getattr(compilation_cache, "get_executable_and_time", None)

    def read_or_drop(key: str, *args: object, **options: object) -> object:
        try:
            return read(key, *args, **options)  # type: ignore[misc]
        except Exception:
            Path(jax.config.values["jax_compilation_cache_dir"], key + _ENTRY).unlink(True)
            return None, None

    if read is not None:
        vars(compilation_cache)["get_executable_and_time"] = read_or_drop


def run_on_calling_threads() -> None:
    """Lets each thread run its own program on the one CPU device, at the same time."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def one_device_a_core() -> None:
    """One CPU device barely uses a second core on arrays this small."""
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not chosen:
        with contextlib.suppress(RuntimeError):  # too late, if a caller of `main` has used JAX
            jax.config.update("jax_num_cpu_devices", count_cores())


def join_hosts(args: argparse.Namespace) -> bool:
    """Joins the other processes of the job, if the arguments say that there are any."""
    explicit = (args.coordinator, args.processes, args.process_id)
    if explicit == (None, None, None) and not args.distributed:
        return False
    options = {}
    if explicit != (None, None, None):
        if None in explicit:
            raise ValueError("--coordinator, --processes and --process-id go together")
        host, _, port = args.coordinator.rpartition(":")
        if not host or not port.isdigit() or not 0 < int(port) < 2**16:
            raise ValueError(f"--coordinator must be HOST:PORT, got {args.coordinator!r}")
        if args.process_id >= args.processes:
            raise ValueError(f"--process-id must be below --processes, got {args.process_id}")
        options = {
            "coordinator_address": args.coordinator,
            # Left to itself, JAX listens on every interface.
            "coordinator_bind_address": os.environ.get(
                "JAX_COORDINATOR_BIND_ADDRESS", args.coordinator
            ),
            "num_processes": args.processes,
            "process_id": args.process_id,
            "cluster_detection_method": "deactivate",
        }
    if "jax_enable_preemption_service" in jax.config.values:  # jax 0.7 has no such switch
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    # Only process 0 fills the cache, and jax 0.12 hangs if hosts come by a program differently.
    jax.config.update("jax_enable_compilation_cache", False)
    one_device_a_core()
    jax.distributed.initialize(**options)
    return True


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Ctrl-C ends the process at once, which a study's folder is built to survive.

    A KeyboardInterrupt would wait for every thread's compile, and is lost if it falls within one
    of JAX's garbage-collection callbacks.
    """

    def leave(*_: object) -> None:
        with contextlib.suppress(OSError):
            os.write(2, b"\nsfabc: interrupted. Run the same command to carry on.\n")
        os._exit(INTERRUPTED)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
