"""A `method` for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sfabc_jax._black_box.user_function import Function
from sfabc_jax._scipy.bounds import read_bounds
from sfabc_jax._scipy.callbacks import as_callback
from sfabc_jax._scipy.minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult

_STALL = 200
_LIMITS = "tol", "atol", "maxiter", "max_evaluations", "max_time"


def sfabc_plus(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: "Bounds | ArrayLike | None" = None,
    callback: Callable[..., object] | None = None,
    maxfev: int | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Runs `SFABCPlus` as `scipy.optimize.minimize(fun, x0, method=sfabc_plus)`.

    The search is global. Unless `tol` or a budget is given, it ends after 200 cycles without a
    better result. Its best point is then polished.

    Args:
        fun: `fun(x, *args)` returns a number.
        x0: one of the first sources. It is moved within the bounds, as SciPy's methods do.
        args: further arguments for `fun`.
        jac: has no effect.
        hess: has no effect.
        hessp: has no effect.
        bounds: as for `sfabc_jax.minimize`. By default there are none.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each cycle. It
            stops the search only by returning True or raising `StopIteration`.
        maxfev: another name for `max_evaluations`.
        disp: print how the run ended.
        **options: `constraints` and `tol`, and from SciPy's `options` any other keyword of
            `sfabc_jax.minimize`, such as `maxiter`, `seed`, `workers` or `integrality`. An unknown
            one gets an `OptimizeWarning`.

    Returns:
        The result of `sfabc_jax.minimize`.

    >>> from scipy import optimize
    >>> optimize.minimize(optimize.rosen, [0, 0], method=sfabc_plus, options={"seed": 0}).x.round(3)
    array([1., 1.])
    """
    from scipy.optimize import OptimizeWarning

    if unknown := [name for name in options if name not in inspect.signature(minimize).parameters]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
        options = {name: value for name, value in options.items() if name not in unknown}
    if callback is not None:
        wants_to_stop = as_callback(callback, of_minimize=True)
        options["callback"] = lambda intermediate_result: wants_to_stop(intermediate_result)
    lower, upper = read_bounds([(None, None)] * np.size(x0) if bounds is None else bounds, x0)
    if np.shape(x0) == lower.shape:
        x0 = np.clip(x0, lower, upper)
    polish = not options.get("noisy")
    options = {"method": "sfabc-plus", "polish": polish, "max_evaluations": maxfev, **options}
    if all(options.get(name) is None for name in _LIMITS):
        options.setdefault("stall", _STALL)
    result = minimize(fun, np.column_stack([lower, upper]), args, x0=x0, **options)
    if disp:
        print(f"{result.message} f(x) = {result.fun}, after {result.nfev} evaluations")
    return result
