"""CEC 2006, g09 to g15."""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.cec2006.arithmetic import product, total, weighted_sum
from problems_jax._suites.definition import Definition


def g09_objective(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return (
        (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2
        + 10 * x5**6 + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    )  # fmt: skip


def g09_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7 = x
    return [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]


def g10_objective(x: Array) -> Array:
    x1, x2, x3, *_ = x
    return x1 + x2 + x3


def g10_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
        -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
        -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
    ]


def g11_objective(x: Array) -> Array:
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2


def g11_eq(x: Array) -> list[Array]:
    x1, x2 = x
    return [x2 - x1**2]


def g12_objective(x: Array) -> Array:
    return -(100 - total((x - 5) ** 2)) / 100


def g12_ineq(x: Array) -> list[Array]:
    # The 729 spheres' centres form the grid {1, …, 9}³, so the nearest is found axis by axis.
    centre = jnp.clip(jnp.round(x), 1, 9)
    return [total((x - centre) ** 2) - 0.0625]


def g13_objective(x: Array) -> Array:
    return jnp.exp(product(x))


def g13_eq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5 = x
    return [x1**2 + x2**2 + x3**2 + x4**2 + x5**2 - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


G14_C = (-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179)


def g14_objective(x: Array) -> Array:
    return weighted_sum(G14_C, x) + total(x * jnp.log(x / total(x)))


def g14_eq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]


def g15_objective(x: Array) -> Array:
    x1, x2, x3 = x
    return 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3


def g15_eq(x: Array) -> list[Array]:
    x1, x2, x3 = x
    return [x1**2 + x2**2 + x3**2 - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


DEFINITIONS = (
    Definition("g09", g09_objective, [-10] * 7, [10] * 7, g09_ineq),
    Definition(
        "g10", g10_objective, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, g10_ineq
    ),
    Definition("g11", g11_objective, [-1, -1], [1, 1], eq=g11_eq),
    Definition("g12", g12_objective, [0] * 3, [10] * 3, g12_ineq),
    Definition("g13", g13_objective, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, eq=g13_eq),
    Definition("g14", g14_objective, [0] * 10, [10] * 10, eq=g14_eq),
    Definition("g15", g15_objective, [0] * 3, [10] * 3, eq=g15_eq),
)
