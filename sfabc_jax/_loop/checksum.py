"""64 bits by which a state knows the problem that its values are of.

A checksum is (runs or 1, 2) words. Those of a problem's parts add up to the problem's.
"""

import enum
import hashlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from problems_jax import Problem
from problems_jax._internals import Floats, Traced, TracedProblem, UntraceableError, numpy_for
from sfabc_jax._results.space import Space

_PLAIN = (bool, int, float, complex, str, enum.Enum, np.dtype)


def of_problem(problem: Problem, space: Space) -> np.ndarray:
    """(2,), on the host. A black box has 0, as its states do."""

    def shared(leaf: Floats) -> Floats:
        if isinstance(leaf, jax.Array) and not _is_numeric(leaf):
            return leaf[None]
        return np.asarray(leaf, jax.typeof(leaf).dtype)[None]

    try:
        traced = jax.tree.map(shared, problem._tracing()[0])
    except UntraceableError:
        return np.zeros(2, np.uint32)
    box = space.box(*map(space.variables.flatten, (problem.lower, problem.upper)))
    return (of_box(*map(shared, box)) + of_functions(traced))[0]


def of_box(lower: Floats, upper: Floats) -> Floats:
    """Variables that are appended and fixed at 0, as in a bucket, leave it as it is."""
    return _of_array(lower, "lower") + _of_array(upper, "upper")


def of_functions(problem: TracedProblem) -> Floats:
    """Whose leaves lead with runs, or 1. What a callback does on the host cannot be seen."""
    parts = [_of_array(leaf, f"args {index}") for index, leaf in enumerate(problem.args)]
    for role, function in enumerate(problem.functions):
        parts += [_of_array(leaf, f"{role} {i}") for i, leaf in enumerate(_constants(function))]
    code = b"".join(_of_jaxpr(function.code.jaxpr) for function in problem.functions)
    return sum(parts, _two_words(code)[None])


def _constants(function: Traced) -> list[Floats]:
    """The same whether they are compiled in or, under a caller's `jit`, traced."""
    moving = iter(function.closed_over)
    return [next(moving) if const is None else const[None] for const in function.code.consts]


def _of_array(array: Floats, place: str) -> Floats:
    xp, words = numpy_for(array), _as_words(array)
    words = words.reshape(len(words), 1, words.size // len(words))
    salt = _two_words(place.encode())[None, :, None]
    position = _mixed(xp.arange(words.shape[2], dtype=np.uint32)[None, None] + salt)
    return (_mixed(words + position) - _mixed(position)).sum(2, dtype=np.uint32)


def _as_words(array: Floats) -> Floats:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.dtype.kind == "c":
        array = numpy_for(array).stack([array.real, array.imag], -1)
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    if numpy_for(array) is np:
        return np.ascontiguousarray(array).view(np.uint32)
    return lax.bitcast_convert_type(array, jnp.uint32)


def _mixed(words: Floats) -> Floats:
    """MurmurHash3's finaliser: each bit changes half of the others."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def _two_words(data: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.blake2b(data, digest_size=8).digest(), "<u4")


def _of_jaxpr(jaxpr: Jaxpr) -> bytes:
    """The same in every process, which a trace's fingerprint is not."""
    made = [*jaxpr.constvars, *jaxpr.invars, *(out for eqn in jaxpr.eqns for out in eqn.outvars)]
    numbers = {variable: number for number, variable in enumerate(made)}

    def read(atoms: list[Var | Literal]) -> list[object]:
        return [np.asarray(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms]

    equations = [
        (eqn.primitive.name, read(eqn.invars), sorted(eqn.params.items())) for eqn in jaxpr.eqns
    ]
    return hashlib.blake2b(b";".join(_as_bytes([equations, read(jaxpr.outvars)]))).digest()


def _as_bytes(value: object) -> Iterator[bytes]:
    if isinstance(value, ClosedJaxpr):
        yield _of_jaxpr(value.jaxpr)
        yield from _as_bytes([np.asarray(c) if _is_numeric(c) else None for c in value.consts])
    elif isinstance(value, Jaxpr):
        yield _of_jaxpr(value)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _as_bytes(item)
    elif isinstance(value, np.ndarray | np.generic):
        yield value.tobytes()
    elif isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif function := getattr(value, "callback_func", None):
        yield getattr(function, "__qualname__", "").encode()


def _is_numeric(const: object) -> bool:
    if isinstance(const, jax.core.Tracer):
        return False
    return not jax.dtypes.issubdtype(jax.typeof(const).dtype, jax.dtypes.extended)
