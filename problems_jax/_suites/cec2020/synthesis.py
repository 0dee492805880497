"""RC08 to RC14: process synthesis and design, with yes-or-no and whole-number decisions y."""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.arithmetic import integers, nearest
from problems_jax._suites.definition import Definition


def rc08_f(x: Array) -> Array:
    return 2 * x[0] + nearest(x[1])


def rc08_g(x: Array) -> list[Array]:
    y = nearest(x[1])
    return [1.25 - x[0] ** 2 - y, x[0] + y - 1.6]


def rc09_f(x: Array) -> Array:
    return 2 * x[0] + x[1] - nearest(x[2])


def rc09_g(x: Array) -> Array:
    return x[1] - x[0] + nearest(x[2])


def rc09_h(x: Array) -> Array:
    return x[0] - 2 * jnp.exp(-x[1])


def rc10_f(x: Array) -> Array:
    return 5 * (x[0] - 0.5) ** 2 - 0.7 * nearest(x[2]) + 0.8


def rc10_g(x: Array) -> list[Array]:
    x1, x2, y = x[0], x[1], nearest(x[2])
    return [-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2]


def rc11_f(x: Array) -> Array:
    y1, y2 = nearest(x[4:6])
    return 7.5 * y1 + 5.5 * y2 + 7 * x[2] + 6 * x[3] + 5 * x[6]


def rc11_g(x: Array) -> list[Array]:
    feeds, volumes, built = x[:2], x[2:4], nearest(x[4:6])
    return [volumes - 10 * built, feeds - 20 * built]


def rc11_h(x: Array) -> list[Array]:
    feed1, feed2, volume1, volume2, _, _, feed = x
    y1, y2 = nearest(x[4:6])
    made1 = 0.9 * (1 - jnp.exp(-0.5 * volume1)) * feed1
    made2 = 0.8 * (1 - jnp.exp(-0.4 * volume2)) * feed2
    return [y1 + y2 - 1, made1 + made2 - 10, feed1 + feed2 - feed, made1 * y1 + made2 * y2 - 10]


def rc12_f(x: Array) -> Array:
    (x1, x2, x3), y = x[:3], nearest(x[3:])
    choice = ((y[:3] - 1) ** 2).sum() - jnp.log(y[3] + 1)
    return choice + (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2


def rc12_g(x: Array) -> list[Array]:
    (x1, x2, x3), (y1, y2, y3, y4) = x[:3], nearest(x[3:])
    return [
        x1 + x2 + x3 + y1 + y2 + y3 - 5,
        y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
        x1 + y1 - 1.2,
        x2 + y2 - 1.8,
        x3 + y3 - 2.5,
        x1 + y4 - 1.2,
        y2**2 + x2**2 - 1.64,
        y3**2 + x3**2 - 4.25,
        y2**2 + x3**2 - 4.64,
    ]


def rc13_f(x: Array) -> Array:
    return 40792.141 - 5.357854 * x[0] ** 2 - nearest(x[3]) * (0.835689 * x[2] + 37.29329)


def rc13_g(x: Array) -> list[Array]:
    (x1, x2, x3), (y1, y2) = x[:3], nearest(x[3:])
    return [
        85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1 * y1 * x3 - 92,
        80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2 - 110,
        9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
    ]


def rc14_f(x: Array) -> Array:
    return 250 * (nearest(x[:3]) * x[3:6] ** 0.6).sum()


def rc14_g(x: Array) -> list[Array]:
    units, volumes, (cycle1, cycle2, batch1, batch2) = nearest(x[:3]), x[3:6], x[6:]
    return [
        40000 * cycle1 / batch1 + 20000 * cycle2 / batch2 - 6000,
        jnp.array([2, 3, 4]) * batch1 + jnp.array([4, 6, 3]) * batch2 - volumes,
        jnp.array([8, 20, 8]) - units * cycle1,
        jnp.array([16, 4, 4]) - units * cycle2,
    ]


_NO, _YES = -0.51, 1.49

DEFINITIONS = (
    Definition("rc08", rc08_f, [0, _NO], [1.6, _YES], rc08_g, integrality=integers(2, 2)),
    Definition("rc09", rc09_f, [0.5, 0.5, _NO], [1.4, 1.4, _YES], rc09_g, rc09_h, integers(3, 3)),
    Definition(
        "rc10", rc10_f, [0.2, -2.22554, _NO], [1, -1, _YES], rc10_g, integrality=integers(3, 3)
    ),
    Definition(
        "rc11",
        rc11_f,
        [0, 0, 0, 0, _NO, _NO, 0],
        [20, 20, 10, 10, _YES, _YES, 40],
        rc11_g,
        rc11_h,
        integers(7, 5, 6),
    ),
    Definition(
        "rc12",
        rc12_f,
        [0] * 3 + [_NO] * 4,
        [100] * 3 + [_YES] * 4,
        rc12_g,
        integrality=integers(7, 4, 5, 6, 7),
    ),
    Definition(
        "rc13",
        rc13_f,
        [27, 27, 27, 77.51, 32.51],
        [45, 45, 45, 102.49, 45.49],
        rc13_g,
        integrality=integers(5, 4, 5),
    ),
    Definition(
        "rc14",
        rc14_f,
        [0.51] * 3 + [250] * 3 + [6, 4, 40, 10],
        [3.49] * 3 + [2500] * 3 + [20, 16, 700, 450],
        rc14_g,
        integrality=integers(10, 1, 2, 3),
    ),
)
