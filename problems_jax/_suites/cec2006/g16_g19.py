"""CEC 2006, g16 to g19."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from problems_jax._suites.cec2006.arithmetic import total, weighted_sum
from problems_jax._suites.definition import Definition

# The allowed range of each of y1 to y17.
G16_RANGES = (
    (213.1, 405.23), (17.505, 1053.6667), (11.275, 35.03), (214.228, 665.585), (7.458, 584.463),
    (0.961, 265.916), (1.612, 7.046), (0.146, 0.222), (107.99, 273.366), (922.693, 1286.105),
    (926.832, 1444.046), (18.766, 537.141), (1072.163, 3247.039), (8961.448, 26844.086),
    (0.063, 0.386), (71084.33, 140000), (2802713, 12146108),
)  # fmt: skip


@functools.partial(jax.jit, inline=True)
def g16_model(x: Array) -> tuple[Array, list[Array]]:
    """f and g, which share a long chain of terms. The `jit` has it traced once for both."""
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    c2 = 0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1
    c3 = 0.052 * x1 + 78 + 0.002377 * y2 * x1
    y3 = c2 / c3
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7 = c8 / y1
    y8 = c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12 = 12.3 / 752.3 * x1 + 1.75 * 0.995 * y2 * x1 / c12
    y13 = c12 - 1.75 * y2
    c17 = y9 + x5
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / c17
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    c15 = y13 / y15 - y13 / 0.52
    c16 = 1.104 - 0.72 * y15

    f = (
        0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12
        + 0.004324 * y5 + 0.0001 * c15 / c16 + 37.48 * (y2 / c12) - 0.0000005843 * y17
    )  # fmt: skip
    g = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * (y2 / c12) - 21, 110.6 + y1 - 62212 / c17]
    ys = (y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17)
    for y, (low, high) in zip(ys, G16_RANGES, strict=True):
        g += [low - y, y - high]
    return f, g


def g16_objective(x: Array) -> Array:
    return g16_model(x)[0]


def g16_ineq(x: Array) -> list[Array]:
    return g16_model(x)[1]


def g17_flows(x: Array) -> tuple[Array, Array, Array, Array]:
    """The parts of h1 to h4 that depend on x3, x4 and x6."""
    _, _, x3, x4, _, x6 = x
    cross, own3, own4 = x3 * x4 / 131.078, 0.90798 / 131.078 * x3**2, 0.90798 / 131.078 * x4**2
    cos, sin = math.cos(1.47588), math.sin(1.47588)
    return (
        cos * own3 - cross * jnp.cos(1.48477 - x6) + 300,
        cos * own4 - cross * jnp.cos(1.48477 + x6),
        sin * own4 - cross * jnp.sin(1.48477 + x6),
        sin * own3 - cross * jnp.sin(1.48477 - x6) + 200,
    )


def g17_objective(x: Array) -> Array:
    # As in the official code, the rates apply to x1 + h1 and x2 + h2; the report has x1 and x2.
    x1, x2, *_ = x
    flow1, flow2, _, _ = g17_flows(x)
    rate1 = jnp.where(x1 < 300, 30.0, 31.0)
    rate2 = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
    return rate1 * flow1 + rate2 * flow2


def g17_eq(x: Array) -> list[Array]:
    x1, x2, _, _, x5, _ = x
    flow1, flow2, flow3, flow4 = g17_flows(x)
    return [flow1 - x1, flow2 - x2, flow3 - x5, flow4]


def g18_objective(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7)


def g18_ineq(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return [
        x3**2 + x4**2 - 1,
        x9**2 - 1,
        x5**2 + x6**2 - 1,
        x1**2 + (x2 - x9) ** 2 - 1,
        (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
        (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
        (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
        (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
        x7**2 + (x8 - x9) ** 2 - 1,
        x2 * x3 - x1 * x4,
        -x3 * x9,
        x5 * x9,
        x6 * x7 - x5 * x8,
    ]


# Row j holds the report's column j, of a and of the symmetric c.
G19_A = (
    (-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1),
    (2, -2, 0, -2, -9, 0, -1, -2, 2, 1),
    (0, 0, 2, 0, -2, -4, -1, -3, 3, 1),
    (1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1),
    (0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1),
)
G19_B = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
G19_C = (
    (30, -20, -10, 32, -10),
    (-20, 39, -6, -31, 32),
    (-10, -6, 10, -6, -10),
    (32, -31, -6, 39, -20),
    (-10, 32, -10, -20, 30),
)
G19_D = (4, 8, 10, 6, 2)
G19_E = (-15, -27, -36, -18, -12)


def g19_objective(x: Array) -> Array:
    u, v = list(x[:10]), list(x[10:])
    cubic = total(
        vj * (weighted_sum(c, v) + 2 * d * vj**2) for c, d, vj in zip(G19_C, G19_D, v, strict=True)
    )
    return cubic - weighted_sum(G19_B, u)


def g19_ineq(x: Array) -> list[Array]:
    u, v = list(x[:10]), list(x[10:])
    return [
        weighted_sum(a, u) - 2 * weighted_sum(c, v) - 3 * d * vj**2 - e
        for a, c, d, e, vj in zip(G19_A, G19_C, G19_D, G19_E, v, strict=True)
    ]


DEFINITIONS = (
    Definition(
        "g16",
        g16_objective,
        [704.4148, 68.6, 0, 193, 25],
        [906.3855, 288.88, 134.75, 287.0966, 84.1988],
        g16_ineq,
    ),
    Definition(
        "g17",
        g17_objective,
        [0, 0, 340, 340, -1000, 0],
        [400, 1000, 420, 420, 1000, 0.5236],
        eq=g17_eq,
    ),
    Definition("g18", g18_objective, [-10] * 8 + [0], [10] * 8 + [20], g18_ineq),
    Definition("g19", g19_objective, [0] * 15, [10] * 15, g19_ineq),
)
