import jax

from sfabc_jax._xla.options import NO_LIBRARY, OLDER_EMITTERS, QUICK, UNOPTIMISED, known


def quickly(function):
    """`jax.jit` with the least effort, for programs that take longer to compile than to run."""
    options = known(QUICK | NO_LIBRARY | OLDER_EMITTERS | UNOPTIMISED)
    return jax.jit(function, compiler_options=options)
