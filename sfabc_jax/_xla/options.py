"""Options that make XLA compile sooner for a CPU, for programs that do not run for long."""

import functools
from typing import Any

import jax

Options = dict[str, Any]


def light_options(level: int, *, large: bool = False) -> Options:
    """Those that this release of XLA knows, as `compiler_options`.

    Args:
        level: how hard LLVM works. 1 rounds as the default does. 0 compiles about 2.5 times as
            fast again, but does not vectorise, and rounds a product before adding to it.
        large: keep XLA's newer emitters. They compile more slowly, but update a large matrix
            three times as fast.
    """
    wanted: Options = {"xla_backend_optimization_level": level}
    shortcuts = _SHORTCUTS | ({} if large else {"xla_cpu_use_fusion_emitters": False})
    return wanted | {name: value for name, value in shortcuts.items() if _is_known(name, value)}


_SHORTCUTS: Options = {
    "xla_llvm_disable_expensive_passes": True,
    # The YNNPACK library is slow on small arrays, and a stage in one kernel cannot call it.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def _is_known(name: str, value: bool | str) -> bool:
    """XLA lists no options, and refuses unknown ones: so try each on an empty program."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
