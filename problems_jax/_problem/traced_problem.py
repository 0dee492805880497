"""A problem's three functions, traced, with the `args` that they share."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from problems_jax._problem.variables import Variables
from problems_jax._tracing.arguments import Numbers, Split, is_table, splits
from problems_jax._tracing.arrays import PyTree, is_traced
from problems_jax._tracing.calls import UntraceableError, call, call_objective, describe, join
from problems_jax._tracing.traced import Traced, noting_handled_errors, trace

Function = Callable[..., PyTree]
ROLES = ("the objective", "ineq", "eq")

_MODES = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)


class TracedProblem(NamedTuple):
    """Each function takes a flat point and `args`. The constraints return lists of pieces."""

    objective: Traced
    ineq: Traced
    eq: Traced
    args: list[Numbers]

    @property
    def functions(self) -> tuple[Traced, ...]:
        return self.objective, self.ineq, self.eq

    def __call__(self, flat: Numbers) -> tuple[jax.Array, list[jax.Array], list[jax.Array]]:
        """f, g and h. Left unjoined, the constraints fuse into their sum."""
        return self.objective(flat, self.args), self.ineq(flat, self.args), self.eq(flat, self.args)


@jax.jit
def compiled_values(traced: TracedProblem, flat: Numbers) -> tuple[jax.Array, jax.Array, jax.Array]:
    f, g, h = traced(flat)
    return f, join(g), join(h)


def ignores_a_category(traced: TracedProblem, variables: Variables, flat: np.ndarray) -> bool:
    """Whether some category's index changes nothing here, as when it is compared with a value."""

    def at(index: int, value: int) -> bytes:
        moved = np.where(variables.mask([index]), value, flat)
        return np.hstack(jax.device_get(compiled_values(traced, moved))).tobytes()

    with jax.core.eval_context():
        return any(
            len({at(index, value) for value in range(len(kind.values))}) == 1
            for index, kind in variables.categories
        )


class Doubt(NamedTuple):
    """A reason why a function may do something else with numbers than it did with tracers."""

    part: int  # its position in `ROLES`
    ignores_x: bool
    handled: str | None  # an error that it caught


class Tracing(NamedTuple):
    problem: TracedProblem
    doubts: list[Doubt]


Memory = dict[Hashable, tuple[Split, Tracing]]


def trace_problem(
    functions: tuple[Function | None, ...], variables: Variables, args: PyTree, memory: Memory
) -> Tracing:
    """From `memory` if it holds a trace for such `args`, under today's modes of JAX."""
    modes = tuple(getattr(jax.config, name) for name in _MODES)
    failure = None
    for split in splits(args):
        if (known := memory.get((modes, split.signature))) is not None:
            problem, doubts = known[1]
            return Tracing(problem._replace(args=list(split.traced.values())), doubts)
    for split in splits(args):
        try:
            tracing = _trace(functions, variables, split)
        except Exception as error:
            # Most often it is x that the function cannot take, and then every split fails alike.
            failure = failure or error
            continue
        if not is_traced(tracing.problem):  # a tracer must not outlive its transformation
            memory.clear()
            memory[modes, split.signature] = split, tracing
        return tracing
    assert failure is not None
    for path, leaf in jax.tree.leaves_with_path(args):
        if is_table(leaf) and not isinstance(failure, NameError):
            raise UntraceableError(
                f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which JAX cannot "
                "compute with. Pass arrays, such as {name: table[name].to_numpy() for name in "
                f"table}}, or use sfabc_jax.minimize. Tracing ended with: {failure}"
            ) from failure
    raise failure


def _trace(functions: tuple[Function | None, ...], variables: Variables, split: Split) -> Tracing:
    point = jax.ShapeDtypeStruct((variables.size,), jax.dtypes.canonicalize_dtype(np.float64))
    doubts = []

    def traced(part: int) -> Traced:
        function = functions[part]
        handled: list[str] = []

        def at(flat: jax.Array, values: list[Numbers]) -> PyTree:
            x, args = variables.unflatten(flat), split.joined(values)
            with noting_handled_errors(handled):
                return call_part(function, part, x, args)

        result = trace(at, describe(function, ROLES[part]), point, split.examples)
        if handled or result.ignores_first_input:
            doubts.append(Doubt(part, result.ignores_first_input, next(iter(handled), None)))
        return result

    problem = TracedProblem(traced(0), traced(1), traced(2), list(split.traced.values()))
    return Tracing(problem, doubts)


def call_part(function: Function | None, part: int, x: PyTree, args: PyTree) -> PyTree:
    """f, or the pieces of g or h, from the Python function itself."""
    inputs = (x,) if args is None else (x, args)
    if function is None:
        return []
    return call(function, ROLES[part], *inputs) if part else call_objective(function, *inputs)
