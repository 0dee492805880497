"""RC15, RC21 to RC23 and RC31: reducers, clutches, gear trains and pulleys."""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.arithmetic import look_up, nearest
from problems_jax._suites.definition import Definition


def rc15_f(x: Array) -> Array:
    (face, module, teeth), lengths, shafts = x[:3], x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    return gears + (shafts**2 * (7.477 * shafts + 0.7854 * lengths - 1.508 * face)).sum()


def rc15_g(x: Array) -> list[Array]:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch = module * teeth
    return [
        27 - face * module * pitch,
        397.5 - face * pitch**2,
        1.93 - pitch * shaft1**4 / length1**3,
        1.93 - pitch * shaft2**4 / length2**3,
        10 * jnp.sqrt(16.91e6 + (745 * length1 / pitch) ** 2) / shaft1**3 - 1100,
        10 * jnp.sqrt(157.5e6 + (745 * length2 / pitch) ** 2) / shaft2**3 - 850,
        pitch - 40,
        5 - face / module,
        face / module - 12,
        1.5 * shaft1 - length1 + 1.9,
        1.1 * shaft2 - length2 + 1.9,
    ]


def rc21_f(x: Array) -> Array:
    inner, outer, thickness, _, surfaces = x
    return 7.8e-6 * math.pi * (outer**2 - inner**2) * thickness * (surfaces + 1)


def rc21_g(x: Array) -> list[Array]:
    inner, outer, thickness, force, surfaces = x
    spin = math.pi * 250 / 30
    squares, cubes = outer**2 - inner**2, outer**3 - inner**3
    pressure = force / (math.pi * squares)
    sliding = spin * 2 / 3 * cubes / (outer * inner) ** 2
    torque = 2 / 3 * 0.6 * force * surfaces * cubes / squares
    stopping = 55 * spin / (torque + 3)
    return [
        inner - outer + 20,
        (surfaces + 1) * (thickness + 0.5) - 30,
        pressure - 1,
        pressure * sliding - 10,
        sliding - 10,
        stopping - 15,
        60 - torque,
        -stopping,
    ]


PLANETS = (3, 4, 5)
MODULES = (1.75, 2, 2.25, 2.5, 2.75, 3)


def rc22_f(x: Array) -> Array:
    n1, n2, n3, n4, _, n6 = nearest(x[:6])
    first = n6 / n4 - 3.11
    second = n6 * (n1 * n3 + n2 * n4) / (n1 * n3 * (n6 - n4)) - 1.84
    reverse = 3.11 - n2 * n6 / (n1 * n3)
    return jnp.maximum(jnp.maximum(first, second), reverse)


def rc22_g(x: Array) -> list[Array]:
    n1, n2, n3, n4, n5, n6 = nearest(x[:6])
    half_step, (m1, m2) = math.pi / look_up(PLANETS, x[6]), look_up(MODULES, x[7:])
    orbit2, orbit3, orbit5 = n1 + n2, n6 - n3, n4 + n5
    squares, product = orbit3**2 + orbit5**2, 2 * orbit3 * orbit5
    cosine = (squares - (n3 + n5) ** 2) / product
    apart = squares - product * jnp.cos(2 * half_step - jnp.arccos(jnp.clip(cosine, -1, 1)))
    # Whole numbers decide whether there is a triangle, so that rounding cannot.
    is_triangle = (abs(squares - (n3 + n5) ** 2) <= abs(product)) & (product != 0)
    return [
        m2 * (n6 + 2.5) - 220,
        m1 * (orbit2 + n2 + 2) - 220,
        m2 * (orbit5 + n5 + 2) - 220,
        abs(m1 * orbit2 - m2 * orbit3) - m1 - m2,
        n2 + 2.5 - orbit2 * jnp.sin(half_step),
        n3 + 2.5 - orbit3 * jnp.sin(half_step),
        n5 + 2.5 - orbit5 * jnp.sin(half_step),
        jnp.where(is_triangle, (n3 + n5 + 2.5) ** 2 - apart, 1e6),
        2 * n3 + n4 + 5 - n6,
        2 * n5 + n4 + 5 - n6,
    ]


def rc22_h(x: Array) -> Array:
    return jnp.fmod(nearest(x[5]) - nearest(x[3]), look_up(PLANETS, x[6]))


_INPUT_SPEED, _SHAFT_DISTANCE = 350, 3


def _pulley(x: Array) -> tuple[Array, Array, Array]:
    """The steps' diameters and width in metres, and their speeds over the input's."""
    return x[:4] / 1000, x[4] / 1000, jnp.array([750, 450, 250, 150], x.dtype) / _INPUT_SPEED


def rc23_f(x: Array) -> Array:
    diameters, width, ratios = _pulley(x)
    return 7200 * math.pi / 4 * width * (diameters**2 * (1 + ratios**2)).sum()


def rc23_g(x: Array) -> list[Array]:
    diameters, width, ratios = _pulley(x)
    wrap = math.pi - 2 * jnp.arcsin((ratios - 1) * diameters / (2 * _SHAFT_DISTANCE))
    tension_ratio = jnp.exp(0.35 * wrap)
    belt_speed = math.pi * diameters * ratios * _INPUT_SPEED / 60
    power = 1.75e6 * 8e-3 * width * (1 - 1 / tension_ratio) * belt_speed
    return [2 - tension_ratio, 0.75 * 745.6998 - power]


def rc23_h(x: Array) -> Array:
    diameters, _, ratios = _pulley(x)
    slant = ((ratios - 1) * diameters) ** 2 / (4 * _SHAFT_DISTANCE)
    belts = math.pi / 2 * diameters * (1 + ratios) + slant
    return belts[0] - belts[1:]


def rc31_f(x: Array) -> Array:
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2


DEFINITIONS = (
    Definition(
        "rc15", rc15_f, [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5], rc15_g
    ),
    Definition("rc21", rc21_f, [60, 90, 1, 0, 2], [80, 110, 3, 1000, 9], rc21_g),
    Definition(
        "rc22",
        rc22_f,
        [16.51, 13.51, 13.51, 16.51, 13.51, 47.51, 0.51, 0.51, 0.51],
        [96.49, 54.49, 51.49, 46.49, 51.49, 124.49, 3.49, 6.49, 6.49],
        rc22_g,
        rc22_h,
        [True] * 9,
    ),
    Definition("rc23", rc23_f, [0] * 5, [60, 60, 90, 90, 90], rc23_g, rc23_h),
    Definition("rc31", rc31_f, [12] * 4, [60] * 4),
)
