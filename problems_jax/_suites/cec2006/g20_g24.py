"""CEC 2006, g20 to g24."""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.cec2006.arithmetic import total, weighted_sum
from problems_jax._suites.definition import Definition

# a and b serve both halves of x: entry i belongs to x(i) and x(i + 12).
G20_A = (0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09)
G20_B = (44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097)
G20_C = (123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64)
G20_D = (31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1)
G20_E = (0.1, 0.3, 0.4, 0.3, 0.6, 0.3)
G20_K = 0.7302 * 530 * 14.7 / 40


def g20_objective(x: Array) -> Array:
    return weighted_sum(G20_A, x[:12] + x[12:])


def g20_ineq(x: Array) -> list[Array]:
    pairs = list(x[:12] + x[12:])
    whole = total(pairs)
    return [pair / (whole + e) for pair, e in zip(pairs[:3] + pairs[6:9], G20_E, strict=True)]


def g20_eq(x: Array) -> list[Array]:
    xs = list(x)
    scaled = [xi / b for xi, b in zip(xs, G20_B + G20_B, strict=True)]
    u, v = scaled[:12], scaled[12:]
    sum_u, sum_v = total(u), total(v)
    over_u, over_v = 1 / sum_u, 1 / sum_v
    return [
        *(vi * over_v - c / 40 * ui * over_u for ui, vi, c in zip(u, v, G20_C, strict=True)),
        total(xs) - 1,
        weighted_sum((1 / d for d in G20_D), xs[:12]) + G20_K * sum_v - 1.671,
    ]


def three_fifths_power(x: Array) -> Array:
    """x ** 0.6, from two functions that XLA vectorises on a CPU."""
    return jnp.exp(0.6 * jnp.log(x))


def first_variable(x: Array) -> Array:
    """The objective of g21 and g22."""
    return x[0]


def g21_ineq(x: Array) -> list[Array]:
    x1, x2, x3, *_ = x
    return [35 * (three_fifths_power(x2) + three_fifths_power(x3)) - x1]


def g21_eq(x: Array) -> list[Array]:
    _, x2, x3, x4, x5, x6, x7 = x
    return [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]


def g22_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4 = x[:4]
    return [three_fifths_power(x2) + three_fifths_power(x3) + three_fifths_power(x4) - x1]


def g22_eq(x: Array) -> list[Array]:
    _, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x[:11]
    x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[11:]
    return [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        -x8 - x10 + x13 * x18 - x13 * x19 + 400,
        x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
        x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
    ]


G22_LOWER = [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5
G22_UPPER = (
    [2e4, 1e6, 1e6, 1e6, 4e7, 4e7, 4e7, 299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400]
    + [6.25] * 5
)  # fmt: skip


def g23_objective(x: Array) -> Array:
    x1, x2, _, _, x5, x6, x7, x8, _ = x
    return -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7)


def g23_ineq(x: Array) -> list[Array]:
    _, _, x3, x4, x5, x6, x7, x8, x9 = x
    return [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]


def g23_eq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]


def g24_objective(x: Array) -> Array:
    x1, x2 = x
    return -x1 - x2


def g24_ineq(x: Array) -> list[Array]:
    x1, x2 = x
    return [
        -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
        -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
    ]


DEFINITIONS = (
    Definition("g20", g20_objective, [0] * 24, [10] * 24, g20_ineq, g20_eq),
    Definition(
        "g21",
        first_variable,
        [0, 0, 0, 100, 6.3, 5.9, 4.5],
        [1000, 40, 40, 300, 6.7, 6.4, 6.25],
        g21_ineq,
        g21_eq,
    ),
    Definition("g22", first_variable, G22_LOWER, G22_UPPER, g22_ineq, g22_eq),
    Definition(
        "g23",
        g23_objective,
        [0] * 8 + [0.01],
        [300, 300, 100, 200, 100, 300, 100, 200, 0.03],
        g23_ineq,
        g23_eq,
    ),
    Definition("g24", g24_objective, [0, 0], [3, 4], g24_ineq),
)
