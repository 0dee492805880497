"""The functions of the CEC 2017 constrained problems, for any number of variables.

y is x less the shift, and z is y after the problem's rotation, if it has one. So C21 to C28 have
the functions of C12 to C19, and differ from them only in their `args`.
"""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from problems_jax._suites.arithmetic import dot, nearest

Args = Mapping[str, ArrayLike]


def _y(x: Array, args: Args) -> Array:
    return x - jnp.asarray(args["shift"], x.dtype)


def _z(x: Array, args: Args, matrix: str = "rotation") -> Array:
    y = _y(x, args)
    return dot(jnp.asarray(args[matrix], x.dtype), y) if matrix in args else y


def _partial_sums(z: Array) -> Array:
    """Schwefel's problem 1.2. A product with a triangle is quicker than XLA's `cumsum`."""
    return jnp.sum(dot(np.tri(z.size, dtype=z.dtype), z) ** 2)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 - 10 * jnp.cos(2 * math.pi * z) + 10)


def _valley(z: Array) -> Array:
    return jnp.sum((z[:-1] ** 2 - z[1:]) ** 2)


def _rosenbrock(z: Array) -> Array:
    return 100 * _valley(z) + jnp.sum((z[:-1] - 1) ** 2)


def _roughness(z: Array) -> Array:
    return jnp.sum(jnp.diff(z) ** 2)


def _ball(z: Array) -> Array:
    return jnp.sum(z**2) - 100 * z.size


def schwefel(x: Array, args: Args) -> Array:
    return _partial_sums(_y(x, args))


def rastrigin(x: Array, args: Args) -> Array:
    return _rastrigin(_z(x, args))


def rosenbrock(x: Array, args: Args) -> Array:
    return _rosenbrock(_z(x, args))


def largest(x: Array, args: Args) -> Array:
    return jnp.max(_y(x, args))


def c01_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [jnp.sum(z**2 - 5000 * jnp.cos(0.1 * math.pi * z) - 4000)]


def c03_h(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    return [-jnp.sum(y * jnp.sin(0.1 * math.pi * y))]


def c04_g(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    return [-jnp.sum(y * jnp.sin(2 * y)), jnp.sum(y * jnp.sin(y))]


def c05_g(x: Array, args: Args) -> list[Array]:
    both = _z(x, args, "rotation1"), _z(x, args, "rotation2")
    return [jnp.sum(z**2 - 50 * jnp.cos(2 * math.pi * z) - 40) for z in both]


def c06_h(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    root = jnp.sin(2 * jnp.sqrt(abs(y)))
    waves = -jnp.sin(y), jnp.sin(math.pi * y), -jnp.cos(y), jnp.cos(math.pi * y), root, -root
    return [jnp.sum(y * wave) for wave in waves]


def c07_f(x: Array, args: Args) -> Array:
    y = _y(x, args)
    return jnp.sum(y * jnp.sin(y))


def c07_h(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    h = jnp.sum(y - 100 * jnp.cos(0.5 * y) + 100)
    return [h, -h]


def c08_h(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    return [_partial_sums(y[::2]), _partial_sums(y[1::2])]


def c09_g(x: Array, args: Args) -> list[Array]:
    return [jnp.prod(_y(x, args)[1::2])]


def c09_h(x: Array, args: Args) -> list[Array]:
    return [_valley(_y(x, args)[::2])]


def c10_h(x: Array, args: Args) -> list[Array]:
    y = _y(x, args)
    return [_partial_sums(y), _roughness(y)]


def c11_f(x: Array, args: Args) -> Array:
    return jnp.sum(_y(x, args))


def c11_g(x: Array, args: Args) -> list[Array]:
    return [jnp.prod(_y(x, args))]


def c11_h(x: Array, args: Args) -> list[Array]:
    return [_roughness(_y(x, args))]


def c12_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [4 - jnp.sum(abs(z)), jnp.sum(z**2) - 4]


def c13_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [_rastrigin(z) - 100, jnp.sum(z) - 2 * z.size, 5 - jnp.sum(z)]


def c14_f(x: Array, args: Args) -> Array:
    z = _z(x, args)
    radius, waves = jnp.sqrt(jnp.mean(z**2)), jnp.mean(jnp.cos(2 * math.pi * z))
    return 20 - 20 * jnp.exp(-0.2 * radius) + math.e - jnp.exp(waves)


def c14_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [jnp.sum(z[1:] ** 2) + 1 - abs(z[0])]


def c14_h(x: Array, args: Args) -> list[Array]:
    return [jnp.sum(_z(x, args) ** 2) - 4]


def c15_f(x: Array, args: Args) -> Array:
    return jnp.max(abs(_z(x, args)))


def c15_g(x: Array, args: Args) -> list[Array]:
    return [_ball(_z(x, args))]


def c15_h(x: Array, args: Args) -> list[Array]:
    f = c15_f(x, args)
    return [jnp.cos(f) + jnp.sin(f)]


def c16_f(x: Array, args: Args) -> Array:
    return jnp.sum(abs(_z(x, args)))


def c16_h(x: Array, args: Args) -> list[Array]:
    f = c16_f(x, args)
    wave = jnp.cos(f) + jnp.sin(f)
    return [wave**2 - jnp.exp(wave) - 1 + math.e]


def c17_f(x: Array, args: Args) -> Array:
    z = _z(x, args)
    periods = np.sqrt(np.arange(1, z.size + 1, dtype=z.dtype))
    return jnp.sum(z**2) / 4000 + 1 - jnp.prod(jnp.cos(z / periods))


def c17_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    others = jnp.sum(z**2) - z**2
    return [1 - jnp.sum(jnp.sign(abs(z) - others - 1))]


def c17_h(x: Array, args: Args) -> list[Array]:
    return [jnp.sum(_z(x, args) ** 2) - 4 * x.size]


def c18_f(x: Array, args: Args) -> Array:
    z = _z(x, args)
    return _rastrigin(jnp.where(abs(z) < 0.5, z, nearest(2 * z) / 2))


def c18_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [1 - jnp.sum(abs(z)), _ball(z)]


def c18_h(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    return [100 * _valley(z) + jnp.prod(jnp.sin(math.pi * (z - 1)) ** 2)]


def c19_f(x: Array, args: Args) -> Array:
    z = _z(x, args)
    return jnp.sum(jnp.sqrt(abs(z)) + 2 * jnp.sin(z**3))


def c19_g(x: Array, args: Args) -> list[Array]:
    z = _z(x, args)
    wells = jnp.exp(-0.2 * jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2))
    return [10 * jnp.sum(math.exp(5) - wells), jnp.sum(jnp.sin(2 * z) ** 2) - 0.5 * z.size]


def c20_f(x: Array, args: Args) -> Array:
    y = _y(x, args)
    radii = jnp.sqrt(y**2 + jnp.roll(y, -1) ** 2)
    return jnp.sum(0.5 + (jnp.sin(radii) ** 2 - 0.5) / (1 + 0.001 * radii) ** 2)


def c20_g(x: Array, args: Args) -> list[Array]:
    wave = jnp.cos(jnp.sum(_y(x, args)))
    return [wave**2 - 0.25 * wave - 0.125, jnp.exp(wave) - math.exp(0.25)]
