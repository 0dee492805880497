"""Lets a compiled program on a CPU call a function that is chosen when it runs.

`jax.pure_callback` ties a program to one function of one process, so that it cannot be kept on
disk. Here the program holds only the name of a handler, and is given the function's number as an
input. The structures below are the leading fields of those in XLA's `ffi/api/c_api.h`.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p

import jax
import numpy as np

from sfabc_jax._xla.options import JAXLIB

IS_AVAILABLE = JAXLIB < (0, 13)  # a release that moved a field would crash the process

_TARGET = "sfabc_jax_callback"
_METADATA = 1  # the kind of extension with which XLA asks a new handler for its version
_numbers = itertools.count()
_thread = threading.local()
_served: dict[int, Callable[[int, int], None]] = {}


def call(number: jax.Array, argument: jax.Array, result: jax.ShapeDtypeStruct) -> jax.Array:
    """Traced: the function that `serving` has given this number, at the argument."""
    return jax.ffi.ffi_call(_TARGET, result)(number, argument)


@contextlib.contextmanager
def serving(
    function: Callable[[np.ndarray], np.ndarray],
    argument: jax.ShapeDtypeStruct,
    result: jax.ShapeDtypeStruct,
) -> Iterator[np.int32]:
    """Gives the function's number. An error of the function is raised when the block ends.

    Run the program on another thread than the main one, where Ctrl-C could be lost in a callback.
    """
    _register()
    number, errors = next(_numbers) % 2**31, []
    memory = [ctypes.c_char * (array.size * array.dtype.itemsize) for array in (argument, result)]

    def serve(source: int, target: int) -> None:
        given = np.ndarray(argument.shape, argument.dtype, memory[0].from_address(source))
        output = np.ndarray(result.shape, result.dtype, memory[1].from_address(target))
        try:
            output[...] = function(given)
        except BaseException as error:
            errors.append(error)
            output[...] = np.nan

    _served[number] = serve
    try:
        yield np.int32(number)
    finally:
        del _served[number]
    if errors:
        raise errors[0]


def _structure(*, header: bool = True, **fields: type) -> type[ctypes.Structure]:
    leading = {"struct_size": c_size_t, "extension": c_void_p} if header else {}
    return type("Structure", (ctypes.Structure,), {"_fields_": [*(leading | fields).items()]})


_Version = _structure(major=c_int, minor=c_int)
_Buffer = _structure(dtype=c_int, data=c_void_p)
_Buffers = _structure(size=c_int64, types=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_Frame = _structure(api=c_void_p, context=c_void_p, stage=c_int, args=_Buffers, rets=_Buffers)
_Metadata = _structure(header=False, struct_size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Extension = _structure(
    header=False, struct_size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata)
)


@ctypes.CFUNCTYPE(c_void_p, c_void_p)
def _handler(address: int) -> None:
    frame = _Frame.from_address(address)
    if (
        frame.extension
        and (extension := _Extension.from_address(frame.extension)).kind == _METADATA
    ):
        metadata = extension.metadata[0]
        metadata.version, metadata.traits = _Version(ctypes.sizeof(_Version), None, 0, 1), 0
        return
    if not hasattr(_thread, "is_held"):
        # Python would set up and tear down its state for a thread of XLA's at every call.
        _thread.is_held = ctypes.pythonapi.PyGILState_Ensure()
    arguments = frame.args.buffers
    # A call that Ctrl-C has left running finds nobody, and its result is never read.
    if serve := _served.get(ctypes.c_int32.from_address(arguments[0][0].data).value):
        serve(arguments[1][0].data, frame.rets.buffers[0][0].data)


@functools.cache
def _register() -> None:
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
