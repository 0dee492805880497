"""A `method` for `scipy.optimize.minimize`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sfabc_jax._black_box.call import Function
from sfabc_jax._scipy.bounds import read_bounds
from sfabc_jax._scipy.minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult

_STALL = 200


def sfabc_plus(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: "Bounds | ArrayLike | None" = None,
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
        maxfev: another name for `max_evaluations`.
        disp: print how the run ended.
        **options: `constraints`, `callback` and `tol`, and from SciPy's `options` any other keyword
            of `sfabc_jax.minimize`, such as `maxiter`, `seed`, `workers` or `integrality`.

    Returns:
        The result of `sfabc_jax.minimize`.

    >>> from scipy import optimize
    >>> optimize.minimize(optimize.rosen, [0, 0], method=sfabc_plus, options={"seed": 0}).x.round(3)
    array([1., 1.])
    """
    lower, upper = read_bounds([(None, None)] * np.size(x0) if bounds is None else bounds, x0)
    if np.shape(x0) == lower.shape:
        x0 = np.clip(x0, lower, upper)
    options = {"method": "sfabc-plus", "polish": True, "max_evaluations": maxfev, **options}
    if all(options.get(name) is None for name in ("tol", "atol", "maxiter", "max_evaluations")):
        options.setdefault("stall", _STALL)
    result = minimize(fun, np.column_stack([lower, upper]), args, x0=x0, **options)
    if disp:
        print(f"{result.message} f(x) = {result.fun}, after {result.nfev} evaluations")
    return result
