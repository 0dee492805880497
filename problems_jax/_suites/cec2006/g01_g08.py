"""CEC 2006, g01 to g08."""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.cec2006.arithmetic import product, total, weighted_sum
from problems_jax._suites.definition import Definition


def g01_objective(x: Array) -> Array:
    x1, x2, x3, x4, *rest = x
    return 5 * (x1 + x2 + x3 + x4) - 5 * (x1**2 + x2**2 + x3**2 + x4**2) - total(rest)


def g01_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    return [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        -2 * x4 - x5 + x10,
        -2 * x6 - x7 + x11,
        -2 * x8 - x9 + x12,
    ]


def g02_objective(x: Array) -> Array:
    # Split once: XLA would compute the cosines again for each separate set of slices.
    cos2 = list(jnp.cos(x) ** 2)
    norm = jnp.sqrt(weighted_sum(range(1, 21), x**2))
    return -jnp.abs((total(c**2 for c in cos2) - 2 * product(cos2)) / norm)


def g02_ineq(x: Array) -> list[Array]:
    return [0.75 - product(x), total(x) - 150]


def g03_objective(x: Array) -> Array:
    return -1e5 * product(x)  # (√n)ⁿ, with n = 10


def g03_eq(x: Array) -> list[Array]:
    return [total(x**2) - 1]


def g04_objective(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141


def g04_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g05_objective(x: Array) -> Array:
    x1, x2, _, _ = x
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3


def g05_ineq(x: Array) -> list[Array]:
    _, _, x3, x4 = x
    return [x3 - x4 - 0.55, x4 - x3 - 0.55]


def g05_eq(x: Array) -> list[Array]:
    x1, x2, x3, x4 = x
    return [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]


def g06_objective(x: Array) -> Array:
    x1, x2 = x
    return (x1 - 10) ** 3 + (x2 - 20) ** 3


def g06_ineq(x: Array) -> list[Array]:
    x1, x2 = x
    return [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]


def g07_objective(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return (
        x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2
        + (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2
        + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
    )  # fmt: skip


def g07_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]


def g08_objective(x: Array) -> Array:
    x1, x2 = x
    return -(jnp.sin(math.tau * x1) ** 3) * jnp.sin(math.tau * x2) / (x1**3 * (x1 + x2))


def g08_ineq(x: Array) -> list[Array]:
    x1, x2 = x
    return [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2]


DEFINITIONS = (
    Definition("g01", g01_objective, [0] * 13, [1] * 9 + [100, 100, 100, 1], g01_ineq),
    Definition("g02", g02_objective, [0] * 20, [10] * 20, g02_ineq),
    Definition("g03", g03_objective, [0] * 10, [1] * 10, eq=g03_eq),
    Definition("g04", g04_objective, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], g04_ineq),
    Definition(
        "g05", g05_objective, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], g05_ineq, g05_eq
    ),
    Definition("g06", g06_objective, [13, 0], [100, 100], g06_ineq),
    Definition("g07", g07_objective, [-10] * 10, [10] * 10, g07_ineq),
    Definition("g08", g08_objective, [0, 0], [10, 10], g08_ineq),
)
