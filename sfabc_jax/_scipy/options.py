"""SciPy's seeds, and its options that `minimize` does not have."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from problems_jax._internals import check_not_forked
from sfabc_jax._black_box.staged.stages import Key
from sfabc_jax._scipy.bounds import STARTING_POINT
from sfabc_jax._xla.modes import enable_x64

P = ParamSpec("P")
T = TypeVar("T")
Seed = int | np.integer | np.random.Generator | np.random.RandomState | jax.Array | None

_NO_DERIVATIVES = "no method needs derivatives, so leave it out"
_OF_DE = {
    "strategy": "choose a method, such as method='sfabc-plus'",
    "popsize": "set the number of food sources with method=SFABC(sn=...)",
    "mutation": "a bee draws the size of its own step, so leave it out",
    "recombination": "the nearest is method=SFABC(mr=...)",
    "init": "give the first points as x0, with a row for each",
    "updating": "a block of points is always evaluated together, as with updating='deferred'",
    "disp": "print from a callback",
}
_INSTEAD = _OF_DE | {
    "options": "give a method its parameters, as in method=SFABC(sn=40)",
    "jac": _NO_DERIVATIVES,
    "hess": _NO_DERIVATIVES,
    "hessp": _NO_DERIVATIVES,
}
_ALREADY_SO = {"disp": False, "updating": "deferred", "init": "random"}


def taking_scipy_options(function: Callable[P, T]) -> Callable[P, T]:
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> T:
        if "func" in options and "fun" not in options:
            options["fun"] = options.pop("func")
        if len(args) > 1 and "bounds" in options:
            raise TypeError(f"minimize got two values for bounds. {STARTING_POINT}")
        for name, usual in _ALREADY_SO.items():
            if np.isscalar(options.get(name)) and options[name] == usual:
                del options[name]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(_refusal(unknown, known))
        return function(*args, **options)

    return wrapper


def _refusal(unknown: list[str], known: Collection[str]) -> str:
    lines = [f"minimize has no option {', '.join(unknown)}."]
    for name in unknown:
        guesses = [f"did you mean {near}?" for near in difflib.get_close_matches(name, known, 1)]
        if advice := _INSTEAD.get(name, "".join(guesses)):
            lines.append(f"  {name}: {advice}")
    if _OF_DE.keys() & unknown:
        lines.append("sfabc_jax.scipy.differential_evolution takes all of SciPy's options.")
    return "\n".join(lines)


def as_key(seed: Seed, rng: Seed) -> Key:
    """An integer gives `jax.random.key` of it. None uses NumPy's global state, as in SciPy."""
    check_not_forked()
    if seed is not None and rng is not None:
        raise TypeError("give seed or rng, not both")
    seed = rng if seed is None else seed
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return Key.of(seed)
    is_plain = isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**63
    number = int(seed) if is_plain else _drawn(seed)  # type: ignore[arg-type]
    settings = jax.config.values
    kind, offset = settings["jax_default_prng_impl"], settings["jax_random_seed_offset"]
    if kind == "threefry2x32" and not offset:  # the same key, with nothing compiled or on a device
        return Key(np.array(divmod(number, 2**32), np.uint32), kind)
    with jax.core.eval_context(), enable_x64(True):  # at once, even within a caller's `jit`
        return Key.of(jax.random.key(number))


def _drawn(seed: Any) -> int:
    source = np.random if seed is None else seed
    if source is not np.random and not isinstance(source, np.random.RandomState):
        try:
            source = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ValueError(
                "seed must be None, an integer >= 0, a NumPy Generator or RandomState, or a JAX "
                f"key, got {seed!r}"
            ) from None
    return int.from_bytes(source.bytes(7))
