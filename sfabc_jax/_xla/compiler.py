"""Compiles a lowered program with options, those of the CPU's backend among them."""

from typing import Any

from jax.stages import Compiled, Lowered

from sfabc_jax._xla.options import BACKEND_FLAGS, Options, known


def compile_with(lowered: Lowered, options: Options) -> Compiled:
    """Any option that cannot be passed to this release of XLA is left out."""
    arguments = getattr(getattr(lowered, "_lowering", None), "compile_args", {})
    if BACKEND_FLAGS in options and "backend" in arguments:
        arguments["backend"] = _FlaggingClient(arguments["backend"], options[BACKEND_FLAGS])
    return lowered.compile(known(options))


class _FlaggingClient:
    """Stands in for the client of one program, and adds flags of the backend to its options.

    XLA keeps those in a map, which `compiler_options` cannot fill, and `XLA_FLAGS` would change
    every program of the process. But two protocol buffers merge when they are concatenated.
    """

    def __init__(self, client: Any, flags: tuple[str, ...]) -> None:
        self._client, self._flags = client, flags

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def __reduce__(self) -> tuple[Any, ...]:  # a stored program needs only the client
        return next, (iter([self._client]),)

    def compile_and_load(self, *args: Any, compile_options: Any, **others: Any) -> Any:
        pairs = (flag.encode().partition(b"=") for flag in self._flags)
        entries = b"".join(_field(500, _field(1, key) + _field(2, v)) for key, _, v in pairs)
        # CompileOptions.executable_build_options.debug_options.xla_backend_extra_options
        merged = compile_options.SerializeAsString() + _field(3, _field(3, entries))
        flagged = compile_options.ParseFromString(merged)
        return self._client.compile_and_load(*args, compile_options=flagged, **others)


def _field(number: int, data: bytes) -> bytes:
    """A string or a message, as protocol buffers write it."""
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
