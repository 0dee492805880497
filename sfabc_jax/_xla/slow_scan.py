"""jaxlib 0.11.1 copies a whole array whenever a loop writes a few numbers into it, on a CPU.

So a `lax.scan` that records its steps takes quadratic time (jax-ml/jax#40101). A write that is not
fused with anything is spared, but only a small outermost program can do without fusion.
"""

import functools
import warnings
from collections.abc import Iterable

from jax.extend.core import Jaxpr

from problems_jax._internals import TracedProblem
from sfabc_jax._xla.options import JAXLIB, OLDER_EMITTERS, Options

_IS_FAULTY = JAXLIB == (0, 11, 1)
_LONG = 500  # steps. Up to here the copies cost little


def affects(problems: Iterable[TracedProblem]) -> bool:
    jaxprs = (function.code.jaxpr for problem in problems for function in problem.functions)
    return _IS_FAULTY and any(map(_fills_an_array, jaxprs))


def without_fusion(options: Options) -> Options:
    """The newer emitters would make a fusion of each lone operation."""
    passes = options["xla_disable_hlo_passes"] + ",fusion"
    return options | OLDER_EMITTERS | {"xla_disable_hlo_passes": passes}


@functools.cache
def warn_once() -> None:
    warnings.warn(
        "On a CPU, jax 0.11.1 takes quadratic time for a loop that records its steps, as this "
        "problem's does. solve avoids that only for a single run without args, outside jit and "
        "vmap. Use another release of JAX, or add up the steps in the loop's carry.",
        RuntimeWarning,
        stacklevel=2,
    )


def _fills_an_array(node: object, in_loop: bool = False) -> bool:
    if isinstance(node, tuple | list):
        return any(_fills_an_array(item, in_loop) for item in node)
    jaxpr = node if isinstance(node, Jaxpr) else getattr(node, "jaxpr", None)
    for eqn in getattr(jaxpr, "eqns", ()):
        name = eqn.primitive.name
        sizes = [getattr(variable.aval, "shape", ()) for variable in eqn.outvars]
        if name == "scan" and (length := eqn.params["length"]) > _LONG:
            steps = [variable.aval.shape for variable in eqn.params["jaxpr"].outvars]
            if any(size == (length, *step) for size, step in zip(sizes, steps, strict=False)):
                return True
        writes = name == "dynamic_update_slice" or name.startswith("scatter")
        if in_loop and writes and max(sizes[0], default=0) > _LONG:
            return True
        if _fills_an_array(list(eqn.params.values()), in_loop or name in ("scan", "while")):
            return True
    return False
