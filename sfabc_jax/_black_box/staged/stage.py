"""A function of packed pytrees, compiled for the CPU as quickly and as seldom as can be."""

import contextlib
import functools
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from problems_jax._internals import PyTree, check_not_forked
from sfabc_jax._black_box.staged import keeping
from sfabc_jax._black_box.staged.packing import Layout, Packed, layout_of, repack
from sfabc_jax._xla import one_kernel
from sfabc_jax._xla.modes import enable_x64, own_modes
from sfabc_jax._xla.options import light_options

T = TypeVar("T")
Shape = tuple[int, int]

_NO_TABLE = np.empty((0, 0))
_compiling = threading.Semaphore(4)


class Program(NamedTuple):
    compiled: Future[Compiled]
    layout: Layout  # of the output


class Stage:
    """Wraps `function(tree, *static) -> tree`, which may also take an array as `table=`."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        # A new thread is outside the caller's `jit`, mesh and default device.
        self._program = functools.lru_cache(maxsize=256)(
            lambda *inputs: _in_a_thread(self._load_or_trace, *inputs).result()
        )

    def __call__(self, packed: Packed, *static: Hashable, table: np.ndarray = _NO_TABLE) -> Packed:
        check_not_forked()
        program = self._program(packed.layout, static, table.shape)
        compiled = program.compiled.result()
        data = np.concatenate([packed.data, table.ravel()]) if table.size else packed.data
        config: Any = jax.config
        is_checking = config.jax_debug_nans or config.jax_debug_infs or config.jax_disable_jit
        with _plain_settings() if is_checking else enable_x64(True):  # the former is slower
            return Packed(np.asarray(compiled(data)), program.layout)

    def prepare(self, layout: Layout, *static: Hashable, table: Shape = (0, 0)) -> Layout:
        """Starts to compile for such inputs, and gives the output's layout.

        XLA lets go of the GIL, so one stage is compiled while the next is traced.
        """
        return self._program(layout, static, table).layout

    def _load_or_trace(self, layout: Layout, static: tuple[Hashable, ...], table: Shape) -> Program:
        device, outputs = _near_python(), []
        name = keeping.name_for(layout, self._function.__name__, static, table, device)
        if name and (kept := keeping.load(name, device)):
            return Program(_in_a_thread(lambda: kept[0]), kept[1])

        def stage(data: jax.Array) -> jax.Array:
            source = Packed(data, layout)  # type: ignore[arg-type]
            given = {"table": data[layout.size :].reshape(table)} if any(table) else {}
            before = source.unpack()
            after = self._function(before, *static, **given)
            outputs.append(layout_of(after))
            return repack(after, before, source)

        def compile_and_keep() -> Compiled:
            with _compiling:
                compiled = lowered.compile(options)
            if name:
                keeping.keep(name, compiled, outputs[0])
            return compiled

        # What comes out of JAX's own cache serialises without its code, so a new name misses that.
        stage.__name__ = self._function.__name__ + (f"_{secrets.token_hex(8)}" if name else "")
        example = jax.device_put(np.zeros(layout.size + table[0] * table[1]), device)
        jitted, options = jax.jit(stage), light_options(1)  # which rounds as `solve` does
        whole = one_kernel.lower(jitted, example)
        lowered, options = (
            (whole, options | one_kernel.OPTIONS) if whole else (jitted.lower(example), options)
        )
        return Program(_in_a_thread(compile_and_keep), outputs[0])


def _in_a_thread(function: Callable[..., T], *args: object) -> Future[T]:
    future: Future[T] = Future()

    def work() -> None:
        try:
            with _plain_settings():
                future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="sfabc-jax stage", daemon=False).start()
    return future


@contextlib.contextmanager
def _plain_settings() -> Iterator[None]:
    """The checks that a user has switched on are meant for the user's code."""
    with enable_x64(True), own_modes(), jax.disable_jit(False), jax.check_tracer_leaks(False):
        yield


@functools.cache
def _near_python() -> jax.Device:
    """A CPU that works on the calling thread.

    JAX's own hands each call to another thread, which takes longer than many a stage, and only a
    global setting changes that. An accelerator's round trip would be longer still.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):  # jaxlib does not promise to keep this
        return jax.local_devices(backend="cpu")[0]
