"""RC16, RC29 and RC32: a refrigeration system, a gas compressor and Himmelblau's process."""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.definition import Definition


def rc16_f(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _, x14 = x
    return (
        _exchanger_cost(x1, x3, x5, x11)
        + _exchanger_cost(x2, x4, x6, x12)
        + x11 * (140.53 * x1 + 281.29 * x3)
        + 281.29 * x3 * (x1 + x3)
        + x1**2 * (70.26 + 20470.2 * x7**2.893 * x11**0.316)
        + 14437 * x8**1.8812 * x12**0.3424 * x10 * x1**2 * x7 / (x14 * x9)
    )


def _exchanger_cost(a: Array, b: Array, c: Array, d: Array) -> Array:
    return a * d * (63098.88 * b + 5441.5 * a) + c * (115055.5 * a**1.664 + 6172.27 * a**2)


def rc16_g(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x
    ratios = [
        1.524 / x7,
        1.524 / x8,
        0.07789 * x1 - 2 * x9 / x7,
        7.05305 * x1**2 * x10 / (x9 * x8 * x2 * x14),
        0.0833 * x14 / x13,
        0.04771 * x10 * x8**1.8812 * x12**0.3424,
        0.0488 * x9 * x7**1.893 * x11**0.316,
        0.0099 * x1 / x3,
        0.0193 * x2 / x4,
        0.0298 * x1 / x5,
        47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x12 * x10) - 1.333 * x8),
        0.056 * x2 / x6,
        2 / x9,
        2 / x10,
        x12 / x11,
    ]
    return [ratio - 1 for ratio in ratios]


def rc29_f(x: Array) -> Array:
    x1, x2, x3, x4 = x
    pipe = 8.61e5 * jnp.sqrt(x1 / x4) * x2 * x3 ** (-2 / 3) + 3.69e4 * x3
    return pipe + (7.72e8 * x2**0.219 - 765.43e6) / x1


def rc29_g(x: Array) -> Array:
    return (x[3] + 1) / x[1] ** 2 - 1


def rc32_f(x: Array) -> Array:
    return 5.3578547 * x[2] ** 2 + x[0] * (0.8356891 * x[4] + 37.293239) - 40792.141


def rc32_g(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


DEFINITIONS = (
    Definition("rc16", rc16_f, [0.001] * 14, [5] * 14, rc16_g),
    Definition("rc29", rc29_f, [20, 1, 20, 0.1], [50, 10, 50, 60], rc29_g),
    Definition("rc32", rc32_f, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], rc32_g),
)
