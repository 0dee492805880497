"""A front end in the shape of `scipy.optimize.differential_evolution`."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax import Problem
from problems_jax._calls import UntraceableError, call, call_objective, join
from sfabc_jax._colony.random import MAX_CYCLES
from sfabc_jax._compat import enable_x64
from sfabc_jax._frontends.ask_tell import AskTell
from sfabc_jax._frontends.black_box import UNCALLED, BlackBox, Known
from sfabc_jax._frontends.constraints import (
    Constraint,
    Sides,
    read_args,
    read_bounds,
    read_constraints,
)
from sfabc_jax._frontends.run import Run
from sfabc_jax._frontends.scipy_style import (
    as_callback,
    as_key,
    as_optimize_result,
    taking_scipy_options,
)
from sfabc_jax._frontends.solve import solve
from sfabc_jax._frontends.workers import WithArgs, check_workers, spreading
from sfabc_jax._methods import as_method
from sfabc_jax._methods.base import Method, Range, check_size

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


@taking_scipy_options
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    constraints: Any = (),
    method: Method | str = "sfabc",
    x0: Any = None,
    integrality: Any = None,
    choices: Mapping[int, Sequence[float]] | None = None,
    maximize: bool = False,
    seed: Any = None,
    rng: Any = None,
    max_evaluations: int | None = None,
    maxiter: int | None = None,
    target: float | None = None,
    stall: int | None = None,
    callback: Callable[..., Any] | None = None,
    vectorized: bool = False,
    workers: int | Callable[..., Any] = 1,
    jit: bool = False,
) -> "OptimizeResult":
    """Minimises any Python function over a box, in float64, with SciPy's conventions.

    An exception from a function or the callback, or Ctrl-C, reaches the caller as itself. Its
    attribute `partial_result` holds the result so far, or None if no point was finished.

    Args:
        fun: `fun(x, *args)` returns a number, or NaN where it fails.
        bounds: a `scipy.optimize.Bounds`, or a finite (low, high) pair for each variable.
        args: further arguments for `fun`.
        constraints: one or several of `NonlinearConstraint`, `LinearConstraint`, `Bounds` and
            `{"type": "ineq" or "eq", "fun": c, "args": ()}`, where "ineq" means c(x) >= 0. An
            equality holds within the method's `tolerance`. `fun` is not called where an
            inequality with `keep_feasible=True` is violated.
        method: an instance or a name.
        x0: a point, or up to `sn` points as rows, to be among the first sources.
        integrality: True for each integer variable.
        choices: the values that a variable may take, by its position.
        maximize: seek the largest value instead.
        seed, rng: either one: an integer, a NumPy `Generator` or `RandomState`, or a JAX key.
        max_evaluations: stop at this many points. By default the method's budget, about 230,000.
        maxiter: the number of cycles: the method's `mcn`.
        target: stop at a feasible point whose value is at least this good.
        stall: stop after this many cycles without a better result.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, called after each
            cycle. It stops the run by returning True or raising `StopIteration`.
        vectorized: the functions take x of shape (variables, points), and return (points,), or
            (components, points) for a constraint.
        workers: the processes that call `fun`, -1 for all cores, or a function like `map`.
        jit: trace the functions with JAX and compile the whole run. Their Python code then runs
            only while it is traced, so its side effects and random numbers are frozen.

    Returns:
        SciPy's `OptimizeResult`, for the best point evaluated. `success` is true only if that
        point is feasible, `status` is a `Status` code, `nfev` counts the points at which `fun`
        was evaluated, and `constr` holds each constraint's violations.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2, [(-5, 5)], seed=0, max_evaluations=2000)
    >>> result.x.round(3).tolist(), result.nfev
    ([1.0], 2000)
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {fun!r}")
    lower, upper = read_bounds(bounds)
    objective, limits = WithArgs(fun, read_args(args)), read_constraints(constraints, len(lower))
    method = as_method(method)
    if maxiter is not None:
        method = dataclasses.replace(
            method, mcn=check_size("maxiter", maxiter, Range(1, MAX_CYCLES))
        )
    if limits and not method._takes_constraints:
        raise ValueError(f"the method {method._name} takes no constraints: use method='sfabc'")
    if integrality is not None and np.size(integrality) == 1:
        integrality = np.ravel(integrality)[0]
    kinds: dict[str, Any] = {"integrality": integrality, "choices": choices, "maximize": maximize}
    plan = {"x0": x0, "max_evaluations": max_evaluations, "target": target, "stall": stall}
    wants_to_stop = None if callback is None else as_callback(callback)
    check_workers(workers)
    key = as_key(seed, rng)

    if jit:
        if callback is not None or vectorized or workers != 1:
            raise ValueError(
                "jit=True compiles the whole run: drop callback, vectorized and workers"
            )
        return _compiled(objective, limits, lower, upper, kinds, key, method, plan)
    if vectorized and workers != 1:
        warnings.warn("workers overrides vectorized: fun gets one point a call", stacklevel=3)
    search = AskTell(lower, upper, key, method, **kinds, **plan)
    with spreading(objective, workers) as spread:
        box = BlackBox(objective, limits, -1 if maximize else 1, vectorized and not spread, spread)
        return _drive(search, box, wants_to_stop)


def _drive(search: AskTell, box: BlackBox, wants_to_stop: Any) -> "OptimizeResult":
    def report(run: Run, unfinished: str | None = None) -> "OptimizeResult":
        assert box.sides is not None
        return as_optimize_result(run.result(), box.sides, box.calls, unfinished)

    known: Known = {}
    run = search._run
    try:
        while not search.done:
            run, known = search._run, {}
            search.tell(*box.evaluate(search.ask(), known))
            cycled = wants_to_stop and search._run.cycles > run.cycles
            if cycled and wants_to_stop(report(search._run, "in progress")):
                return report(search._run, "callback function requested stop early")
        return report(search._run)
    except BaseException as error:
        if known and run is search._run:  # the points that are missing count as failures
            f, g, h = box.values(known, int(run.wanted.sum()))
            run = run.told(run.table(f, g, h), (g.shape[1], h.shape[1]))
        else:
            run = search._run
        partial = None if run.counts is None else report(run, f"stopped by {type(error).__name__}")
        vars(error)["partial_result"] = partial
        if partial is not None:
            note = f"The best of {partial.nfev} points so far is in this error's `partial_result`."
            vars(error).setdefault("__notes__", []).append(note)
        raise


def _compiled(
    objective: WithArgs,
    constraints: list[Constraint],
    lower: np.ndarray,
    upper: np.ndarray,
    kinds: dict[str, Any],
    key: jax.Array,
    method: Method,
    plan: dict[str, Any],
) -> "OptimizeResult":
    def row(x: jax.Array) -> list[jax.Array]:
        return [join(call(c.function, "the constraint", x, *c.args)) for c in constraints]

    def guarded(x: jax.Array) -> jax.Array:
        f = call_objective(objective.function, x, *objective.args)
        if any(c.kept is not None for c in constraints):
            for constraint, values in zip(constraints, row(x), strict=True):
                if constraint.kept is not None:
                    worst = -UNCALLED if kinds["maximize"] else UNCALLED
                    f = jnp.where(constraint.forbids(values), worst, f)
        return f

    try:
        with enable_x64(True):
            sides = Sides(constraints, [len(v) for v in jax.eval_shape(row, np.zeros(len(lower)))])
            ineq, eq = (lambda x, part=part: sides.split(join(row(x)))[part] for part in (0, 1))
            result = solve(Problem(guarded, lower, upper, ineq, eq, **kinds), key, method, **plan)
    except UntraceableError as error:
        fault = str(error).partition(" Write it")[0]
        raise UntraceableError(f"{fault} Write it with jax.numpy, or drop jit=True.") from error
    result = jax.device_get(result)
    return as_optimize_result(result, sides, int(result.evaluations))
