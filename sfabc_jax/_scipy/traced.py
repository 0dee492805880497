"""`minimize(jit=True)`: SciPy's constraints as a `Problem`, for `solve`."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._internals import UntraceableError, call, call_objective, join
from sfabc_jax._black_box.call import Call
from sfabc_jax._black_box.constraints import Constraint, Sides
from sfabc_jax._black_box.functions import UNCALLED
from sfabc_jax._black_box.requests import Arguments
from sfabc_jax._colony.ordering import violation
from sfabc_jax._scipy.results import Outcome
from sfabc_jax._solve import solve
from sfabc_jax._xla.modes import enable_x64

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize_traced(
    objective: Call, constraints: list[Constraint], arguments: Arguments
) -> "OptimizeResult":
    def row(x: jax.Array) -> list[jax.Array]:
        calls = (constraint.call for constraint in constraints)
        return [join(call(c.function, "the constraint", x, *c.args)) for c in calls]

    @functools.wraps(objective.function, updated=())
    def guarded(x: jax.Array) -> jax.Array:
        f = call_objective(objective.function, x, *objective.args)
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
        fault = str(error).partition(" Write it")[0]
        raise UntraceableError(f"{fault} Write it with jax.numpy, or drop jit=True.") from error
    result, violations = jax.device_get((result, violations))
    space, best = result.state._space, result.state._colony.best
    z = best.x[:, abs(space.decode(best.x.T) - result.x).sum(1).argmin()]
    inner = dataclasses.replace(result, x=z, f=space.sign * result.f, eq=space.encode_h(result.eq))
    outcome = Outcome.of(inner, violations, np.ones(len(violations), bool))
    report = outcome.report(space, sides, int(result.evaluations), None)
    # XLA's x is the one that was evaluated, and NumPy may decode it otherwise.
    report.x = report.population[0] = np.array(problem.labelled(result.x))
    return report
