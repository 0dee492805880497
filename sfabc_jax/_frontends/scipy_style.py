"""SciPy's conventions for seeds, callbacks and results, and its options that do not apply."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import numpy as np

from sfabc_jax._compat import enable_x64
from sfabc_jax._frontends.black_box import UNCALLED
from sfabc_jax._frontends.constraints import Sides
from sfabc_jax._results.result import Result, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

P = ParamSpec("P")
T = TypeVar("T")

_STOPS = "stop with stall=, target= or max_evaluations="
_INSTEAD = {
    "strategy": "choose a method, such as method='sfabc-plus'",
    "popsize": "set the number of food sources with method=SFABC(sn=...)",
    "mutation": "a bee draws the size of its own step, so leave it out",
    "recombination": "the nearest is method=SFABC(mr=...)",
    "tol": _STOPS,
    "atol": _STOPS,
    "polish": "method='sfabc-plus' has a local search",
    "init": "give the first points as x0, with a row for each",
    "updating": "a block of points is always evaluated together, as with updating='deferred'",
    "disp": "print from a callback",
    "options": "give a method its parameters, as in method=SFABC(sn=40)",
    "jac": "no method needs derivatives, so leave it out",
}
_ALREADY_SO = {"polish": False, "disp": False, "updating": "deferred", "init": "random"}


def taking_scipy_options(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> T:
        if "func" in options and "fun" not in options:
            options["fun"] = options.pop("func")
        for name in [name for name in options if name in _INSTEAD]:
            value = options.pop(name)
            if not (np.isscalar(value) and value == _ALREADY_SO.get(name)):
                raise TypeError(f"minimize has no option {name}: {_INSTEAD[name]}")
        return function(*args, **options)

    return wrapper


def as_key(seed: Any, rng: Any) -> jax.Array:
    """An integer gives `jax.random.key` of it. None uses NumPy's global state, as in SciPy."""
    if seed is not None and rng is not None:
        raise TypeError("give seed or rng, not both")
    seed = rng if seed is None else seed
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if not (isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**63):
        source = np.random if seed is None else seed
        if source is not np.random and not isinstance(source, np.random.RandomState):
            try:
                source = np.random.default_rng(seed)
            except (TypeError, ValueError):
                raise ValueError(
                    "seed must be None, an integer >= 0, a NumPy Generator or RandomState, or a "
                    f"JAX key, got {seed!r}"
                ) from None
        seed = int.from_bytes(source.bytes(7))
    with enable_x64(True):
        return jax.random.key(int(seed))


def as_callback(callback: Any) -> Callable[["OptimizeResult"], bool]:
    """A function of the result so far that says whether to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-in functions have no signature
        parameters = inspect.signature(lambda x: None).parameters
    by_name = set(parameters) == {"intermediate_result"}
    takes_two = len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters.values())

    def wants_to_stop(result: "OptimizeResult") -> bool:
        result.convergence = _convergence(result.population_energies)
        try:
            if by_name:
                return bool(callback(intermediate_result=result))
            return bool(callback(result.x, result.convergence) if takes_two else callback(result.x))
        except StopIteration:
            return True

    return wants_to_stop


def _convergence(energies: np.ndarray) -> float:
    """Above 1 once the sources' values vary by less than 1%, SciPy's default `tol`."""
    with np.errstate(all="ignore"):
        eps = np.finfo(float).eps
        spread = energies.std() / (abs(energies.mean()) + eps)
    return float(0.01 / (spread + eps)) if np.isfinite(spread) else 0.0


def as_optimize_result(
    result: Result, sides: Sides, nfev: int, unfinished: str | None = None
) -> "OptimizeResult":
    """From a result in NumPy arrays. `unfinished` says why the run has not reached its end."""
    from scipy.optimize import OptimizeResult

    status, constr = Status(int(result.status)), sides.violations(result.ineq, result.eq)
    if unfinished and result.feasible:
        status = Status.PAUSED
    maxcv = float(np.concatenate([[0.0], *constr]).max())
    return OptimizeResult(
        x=np.array(result.x),
        fun=_with_infinities(result.f)[()],
        success=bool(result.feasible) and not unfinished,
        status=int(status),
        message=unfinished or status.message,
        nfev=nfev,
        nit=int(result.state.cycle),
        feasible=bool(result.feasible),
        violation=float(result.violation),
        constr=constr,
        constr_violation=maxcv,
        maxcv=maxcv,
        ineq=np.array(result.ineq),
        eq=np.array(result.eq),
        population=np.array(result.state.sources),
        population_energies=_with_infinities(result.state.f),
    )


def _with_infinities(f: Any) -> np.ndarray:
    return np.where(abs(f) == UNCALLED, np.copysign(np.inf, f), f)
