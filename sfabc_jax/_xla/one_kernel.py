"""Has XLA emit a small stage as one kernel, as it does by itself for a small loop.

A stage of many kernels hands them between threads, which takes several times as long as their
work. XLA can abort the process on what this emitter does not expect, so it gets only programs
without loops, made of the operations below, and only in releases that predate this file.
"""

import re

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Lowered, Wrapped

from sfabc_jax._xla.options import JAXLIB, Options

# The first would nest such kernels, and the second needs a thread pool that they do not get.
OPTIONS: Options = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting,cpu-parallel-task-assigner"
}

_IS_KNOWN = JAXLIB < (0, 11)
_SMALL = 2**15  # numbers. Beyond that, the work outweighs the handing over
_PLAIN = """
    abs add and bitcast_convert broadcast_in_dim case ceil clamp compare concatenate constant
    convert divide dot_general dynamic_slice dynamic_update_slice exponential floor gather iota
    is_finite log log_plus_one maximum minimum multiply negate not or pad power reduce remainder
    reshape return reverse round_nearest_afz round_nearest_even rsqrt select shift_left
    shift_right_logical sign slice sqrt subtract transpose xor
"""


def lower(stage: Wrapped, data: jax.Array) -> Lowered | None:
    """None for a stage that must keep its kernels."""
    if not _IS_KNOWN or data.size > _SMALL or _has_loop(stage.trace(data).jaxpr):
        return None

    def whole(data: jax.Array) -> object:
        return set_xla_metadata(stage(data), inlineable="false", xla_cpu_small_call="true")

    lowered = jax.jit(whole).lower(data)
    used = set(re.findall(r"(?<!#)\b(?:stable|c)hlo\.(\w+)\b(?! =)", lowered.as_text()))
    return lowered if used <= set(_PLAIN.split()) else None


def _has_loop(node: object) -> bool:
    """For a jaxpr. It spares the usual refusals the cost of being lowered twice."""
    if isinstance(node, tuple | list):
        return any(map(_has_loop, node))
    return any(
        equation.primitive.name.startswith(("while", "scan", "scatter"))
        or _has_loop(list(equation.params.values()))
        for equation in getattr(node, "eqns", ())
    )
