import jax

from sfabc_jax._xla.options import light_options


def quickly(function):
    """`jax.jit` with the least effort, for programs that take longer to compile than to run."""
    return jax.jit(function, compiler_options=light_options(0))
