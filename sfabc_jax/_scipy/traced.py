"""`minimize(jit=True)`: SciPy's constraints as a `Problem`, for `solve`."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._internals import UntraceableError, call, call_objective, join
from sfabc_jax._black_box.arguments import Arguments
from sfabc_jax._black_box.black_box import UNCALLED
from sfabc_jax._black_box.constraints import Constraint, Sides, returned_by
from sfabc_jax._black_box.returns import as_three_parts
from sfabc_jax._black_box.user_function import UserFunction
from sfabc_jax._colony.ordering import violation
from sfabc_jax._scipy.results import SearchResult
from sfabc_jax._solve import solve
from sfabc_jax._xla.modes import enable_x64

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize_traced(
    objective: UserFunction,
    constraints: list[Constraint],
    returns_constraints: bool,
    arguments: Arguments,
) -> "OptimizeResult":
    if returns_constraints:
        returned = enumerate(returned_by(objective), 1)
        constraints = constraints + [c._replace(function=_part(c.function, i)) for i, c in returned]
        objective = _part(objective, 0)

    def row(x: jax.Array) -> list[jax.Array]:
        functions = (constraint.function for constraint in constraints)
        return [join(call(f.wrapped, "the constraint", x, *f.args)) for f in functions]

    @functools.wraps(objective.wrapped, updated=())
    def guarded(x: jax.Array) -> jax.Array:
        f = call_objective(objective.wrapped, x, *objective.args)
        if any(c.kept is not None for c in constraints):
            for constraint, values in zip(constraints, row(x), strict=True):
                if constraint.kept is not None:
                    worst = -UNCALLED if arguments.problem.maximize else UNCALLED
                    f = jnp.where(constraint.forbids(values), worst, f)
        return f

    try:
        with enable_x64(True):
            example = np.zeros(arguments.problem._variables.size)
            sides = Sides(constraints, [len(v) for v in jax.eval_shape(row, example)])
            ineq, eq = (lambda x, part=part: sides.split(join(row(x)))[part] for part in (0, 1))
            problem = arguments.problem.replace(objective=guarded, ineq=ineq, eq=eq)
            result = solve(
                problem,
                arguments.key.wrapped(),
                arguments.method,
                x0=arguments.x0,
                **arguments.stops,
            )
            violations = violation(result.state._colony.sources, result.state._tolerance)
    except UntraceableError as error:
        raise UntraceableError(f"{error} Here, that means: drop jit=True.") from error
    result, violations = jax.device_get((result, violations))
    space, best = result.state._space, result.state._colony.best
    z = best.x[:, abs(space.decode(best.x.T) - result.x).sum(1).argmin()]
    inner = dataclasses.replace(result, x=z, f=space.sign * result.f, eq=space.encode_h(result.eq))
    found = SearchResult.of(inner, violations)
    report = found.report(space, sides, int(result.evaluations), None)
    # XLA's x is the one that was evaluated, and NumPy may decode it otherwise.
    report.x = report.population[0] = np.array(problem.labelled(result.x))
    return report


def _part(function: UserFunction, index: int) -> UserFunction:
    """One of (f, ineq, eq). XLA merges the work that the three repeat."""

    @functools.wraps(function.wrapped, updated=())
    def part(*inputs: object) -> object:
        return as_three_parts(function.wrapped(*inputs), function.name)[index]

    return function._replace(wrapped=part)
