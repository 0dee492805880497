"""The settings of the whole process, which a library must leave alone and a command need not."""

import argparse
import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax

from sfabc_jax._xla.threads import count_cores

INTERRUPTED = 130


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
        # Left to itself, JAX listens on every interface.
        listening = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", args.coordinator)
        if args.process_id == 0:
            _check_can_listen(listening)
        options = {
            "coordinator_address": args.coordinator,
            "coordinator_bind_address": listening,
            "num_processes": args.processes,
            "process_id": args.process_id,
            "cluster_detection_method": "deactivate",
        }
    if "jax_enable_preemption_service" in jax.config.values:  # jax 0.7 has no such switch
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    # Only process 0 fills the cache, and jax 0.12 hangs if hosts come by a program differently.
    jax.config.update("jax_enable_compilation_cache", False)
    one_device_a_core()
    on_sigterm = signal.getsignal(signal.SIGTERM)
    jax.distributed.initialize(**options)
    if on_sigterm is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, on_sigterm)  # that service has taken it, in jax 0.7
    return True


def _check_can_listen(address: str) -> None:
    """JAX would crash the process."""
    host, _, port = address.rpartition(":")
    try:
        family, *_, place = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OSError(f"the coordinator cannot listen on {address}: {reason}") from error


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
