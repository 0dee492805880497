"""One process that calls an objective, as its parent sees it. It runs `worker_script.py`."""

import contextlib
import math
import multiprocessing
import os
import pickle
import random
import runpy
import signal
import time
from pathlib import Path

import numpy as np

from sfabc_jax._black_box.user_function import UserFunction
from sfabc_jax._results.space import working_float

_SCRIPT = str(Path(__file__).with_name("worker_script.py"))
_THREAD_LIMITS = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
# How each kind of generator is pickled as a new one, with a seed that it draws.
_RESEEDED = {
    np.random.Generator: lambda rng: (np.random.default_rng, (rng.integers(2**32, size=4),)),
    np.random.RandomState: lambda rng: (np.random.RandomState, (list(rng.bytes(16)),)),
    random.Random: lambda rng: (random.Random, (rng.getrandbits(128),)),
}


class Lost(Exception):
    """A call will never return. The message says why."""


class RemoteTraceback(Exception):
    """Shows where in the worker an exception was raised."""


def pickled(objective: UserFunction, *, reseed: bool = False) -> bytes:
    from joblib.externals.loky.backend.reduction import dumps  # which takes lambdas and closures

    try:
        return bytes(dumps((objective.wrapped, objective.args), _RESEEDED if reseed else None))
    except Exception as error:
        raise TypeError(
            f"the objective or its args cannot be sent to other processes: {error}. Open such "
            "resources within the objective, or use threads: workers=ThreadPoolExecutor().map."
        ) from error


def environment_for(threads: int) -> dict[str, str]:
    """Gives a worker its share of the cores, unless the user has set one, and JAX's precision."""
    limits = {name: os.environ.get(name, str(threads)) for name in _THREAD_LIMITS}
    return limits | {"JAX_ENABLE_X64": str(working_float() == np.float64)}


class Worker:
    def __init__(self, objective: bytes, environment: dict[str, str]) -> None:
        # loky's processes neither fork this one nor import the caller's script.
        from joblib.externals.loky.backend.process import LokyProcess

        self.pipe, theirs = multiprocessing.Pipe()
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        self.process = LokyProcess(
            target=runpy.run_path,
            args=(_SCRIPT, {"PIPES": (theirs, lifeline)}, "__worker__"),
            env=environment,
        )
        with theirs, lifeline:
            self.process.start()
        self._unsent: bytes | None = objective
        self._timeout = self.due = math.inf
        self.is_ready = False

    def get_ready(self) -> bool:
        """Takes it a step through its start, without waiting. None of that counts as a call."""
        if not self.is_ready and self.has_news():
            try:
                self.receive()
            except Lost as cause:
                raise RuntimeError(f"the objective could not be loaded: {cause}") from None
            if self._unsent is None:
                self.is_ready = True
            else:
                self._send(self._unsent)
                self._unsent = None
        return self.is_ready

    def call(self, x: object, timeout: float) -> None:
        from joblib.externals.loky.backend.reduction import dumps

        self._send(bytes(dumps(x)))
        self._timeout, self.due = timeout, time.monotonic() + timeout

    def has_news(self) -> bool:
        """Whether `receive` would not wait."""
        return self.pipe.poll() or not self.process.is_alive() or time.monotonic() >= self.due

    def receive(self) -> object:
        """The objective's output. Raises its exception, or `Lost`."""
        if self.process.is_alive() and not self.pipe.poll():
            raise Lost(f"it took longer than the timeout of {self._timeout:g} s")
        message = None
        with contextlib.suppress(EOFError, OSError):
            message = self.pipe.recv_bytes() if self.pipe.poll() else None
        if message is None:
            self.process.join(1)
            raise Lost(f"its worker died {_how(self.process.exitcode)}")
        output, traceback = pickle.loads(message)
        if traceback is not None:
            raise output from RemoteTraceback(f"in a worker:\n\n{traceback}")
        return output

    def kill(self) -> None:
        """Ends it and the programs that it has started."""
        self._lifeline.close()
        self.pipe.close()
        if self.process.is_alive():
            os.kill(self.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self.process.join()

    def _send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # it has died, as `receive` will say
            self.pipe.send_bytes(message)


def _how(code: int | None) -> str:
    if code is not None and code < 0:
        return f"of signal {-code} ({signal.strsignal(-code)})"
    return f"with exit code {code}"
