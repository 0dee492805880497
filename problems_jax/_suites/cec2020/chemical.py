"""RC01 to RC05: small industrial chemical processes."""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.definition import Definition


def _log_gap(difference: Array) -> Array:
    return jnp.log(abs(difference) + 1e-8)


def rc01_f(x: Array) -> Array:
    return 35 * (x[:2] ** 0.6).sum()


def rc01_h(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return [
        200 * x1 * x4 - x3,
        200 * x2 * x6 - x5,
        x3 - 1e4 * (x7 - 100),
        x5 - 1e4 * (300 - x7),
        x3 - 1e4 * (600 - x8),
        x5 - 1e4 * (900 - x9),
        x4 * (_log_gap(x8 - 100) - _log_gap(600 - x7)) - x8 + x7 + 500,
        x6 * (_log_gap(x9 - x7) - math.log(600)) - x9 + x7 + 600,
    ]


def rc02_f(x: Array) -> Array:
    return ((x[:3] / (jnp.array([120, 80, 40]) * x[3:6])) ** 0.6).sum()


def rc02_h(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x
    return [
        x1 - 1e4 * (x7 - 100),
        x2 - 1e4 * (x8 - x7),
        x3 - 1e4 * (500 - x8),
        x1 - 1e4 * (300 - x9),
        x2 - 1e4 * (400 - x10),
        x3 - 1e4 * (600 - x11),
        x4 * (_log_gap(x9 - 100) - _log_gap(300 - x7)) - x9 - x7 + 400,
        x5 * (_log_gap(x10 - x7) - _log_gap(400 - x8)) - x10 + x7 - x8 + 400,
        x6 * (_log_gap(x11 - x8) - math.log(100)) - x11 + x8 + 100,
    ]


def rc03_f(x: Array) -> Array:
    x1, x2, x3, _, x5, x6, _ = x
    return x3 * (0.063 * x5 - 4.0565) - x1 * (1.715 + 0.035 * x6) - 10 * x2


def rc03_g(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7 = x
    return [
        x1 * (0.0059553571 * x6**2 - 0.1175625 * x6 - 1) + 0.88392857 * x3,
        x1 * (1.1088 + 0.1303533 * x6 - 0.0066033 * x6**2) - x3,
        x6 * (6.66173269 * x6 - 191.20592) + 172.39878 * x5 - 56.596669 * x4 - 1e4,
        x6 * (1.08702 - 0.03762 * x6) + 0.32175 * x4 - x5 + 56.85075,
        x3 * x4 * (0.006198 * x7 - 1) + x2 * (2462.3121 - 25.125634 * x4),
        x3 * x4 * (161.18996 - x7) + x2 * (5000 * x4 - 489510),
        0.33 * x7 - x5 + 44.333333,
        0.022556 * x5 - 0.007595 * x7 - 1,
        0.00061 * x3 - 0.0005 * x1 - 1,
        0.819672 * (x1 + 1) - x3,
        x2 * (24500 - 250 * x4) - x3 * x4,
        x2 * (1020.4082 * x4 - 1e5) + 1.2244898 * x3 * x4,
        6.25 * x1 * (x6 + 1) - 7.625 * x3 - 1e5,
        1.22 * x3 - x1 * (x6 + 1) + 1,
    ]


def rc04_f(x: Array) -> Array:
    return -x[3]


def rc04_g(x: Array) -> Array:
    return jnp.sqrt(x[4]) + jnp.sqrt(x[5]) - 4


def rc04_h(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6 = x
    k1, k3 = 0.09755988, 0.0391908
    return [
        x1 + k1 * x2 * x5 - 1,
        x2 - x1 + 0.99 * k1 * x2 * x6,
        x3 + x1 + k3 * x3 * x5 - 1,
        x4 - x3 + x2 - x1 + 0.9 * k3 * x4 * x6,
    ]


def rc05_f(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6 = x[:6]
    return 6 * x3 + 16 * x4 + 10 * (x5 + x6) - 9 * x1 - 15 * x2


def rc05_g(x: Array) -> list[Array]:
    x1, x2, _, _, x5, x6, x7, x8, x9 = x
    return [x9 * x7 + 2 * x5 - 2.5 * x1, x9 * x8 + 2 * x6 - 1.5 * x2]


def rc05_h(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return [x7 + x8 - x3 - x4, x1 - x7 - x5, x2 - x8 - x6, x9 * (x7 + x8) - 3 * x3 - x4]


DEFINITIONS = (
    Definition(
        "rc01",
        rc01_f,
        [0, 0, 0, 0, 1000, 0, 100, 100, 100],
        [10, 200, 100, 200, 2e6, 600, 600, 600, 900],
        eq=rc01_h,
    ),
    Definition(
        "rc02",
        rc02_f,
        [1e4] * 3 + [0] * 3 + [100] * 5,
        [0.819e6, 1.131e6, 2.05e6, 0.05074, 0.05074, 0.05074, 200, 300, 300, 300, 400],
        eq=rc02_h,
    ),
    Definition(
        "rc03", rc03_f, [1000, 0, 2000, 0, 0, 0, 0], [2000, 100, 4000, 100, 100, 20, 200], rc03_g
    ),
    Definition("rc04", rc04_f, [0] * 4 + [1e-5] * 2, [1] * 4 + [16] * 2, rc04_g, rc04_h),
    Definition(
        "rc05", rc05_f, [0] * 9, [100, 200, 100, 100, 100, 100, 200, 100, 200], rc05_g, rc05_h
    ),
)
