"""RC17 to RC20, RC25, RC28 and RC30: springs, vessels, beams and bearings.

Several share a name with a problem of the engineering suite, but not its formulas or bounds.
"""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.arithmetic import integers, look_up, nearest
from problems_jax._suites.definition import Definition

SQRT2 = math.sqrt(2)


def rc17_f(x: Array) -> Array:
    wire, coil, turns = x
    return wire**2 * coil * (turns + 2)


def rc17_g(x: Array) -> list[Array]:
    wire, coil, turns = x
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def rc18_f(x: Array) -> Array:
    (shell, head), (radius, length) = nearest(x[:2]) / 16, x[2:]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def rc18_g(x: Array) -> list[Array]:
    (shell, head), (radius, length) = nearest(x[:2]) / 16, x[2:]
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]


def rc19_f(x: Array) -> Array:
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def rc19_g(x: Array) -> list[Array]:
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    area, offset = SQRT2 * weld * length, (weld + height) / 2
    twist = load * (span + length / 2) / (2 * area * (length**2 / 4 + offset**2))
    shear = jnp.sqrt((load / area + twist * length / 2) ** 2 + (twist * offset) ** 2)
    bending = 6 * load * span / (width * height**2)
    correction = 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    buckling = 4.013 * young / (math.sqrt(30) * span**2) * height * width**3 * correction
    deflection = bending * span**2 / young
    return [shear - 13600, bending - 30000, weld - width, deflection - 0.25, load - buckling]


def rc20_f(x: Array) -> Array:
    return 100 * (2 * SQRT2 * x[0] + x[1])


def rc20_g(x: Array) -> list[Array]:
    outer, middle = x
    stress = 2 / (SQRT2 * outer**2 + 2 * outer * middle)
    return [
        (SQRT2 * outer + middle) * stress - 2,
        middle * stress - 2,
        2 / (SQRT2 * middle + outer) - 2,
    ]


_OIL_DENSITY = 0.0307


def _oil_film(x: Array) -> tuple[Array, Array, Array, Array]:
    """The oil's warming, the friction loss, the film's thickness and the inlet pressure."""
    radius, recess, viscosity, flow = x
    exponent = (10.04 - jnp.log10(jnp.log10(8.122e6 * viscosity + 0.8))) / 3.55
    warming = 2 * (10**exponent - 560)
    friction = 9336 * _OIL_DENSITY * 0.5 * flow * warming
    speed = 2 * math.pi * 750 / 60
    film = speed**2 * math.pi / 2 * viscosity / friction * (radius**4 - recess**4) - 1e-5
    pressure = 6 * viscosity * flow / (math.pi * film**3) * jnp.log(radius / recess)
    return warming, friction, film, pressure


def rc25_f(x: Array) -> Array:
    _, friction, _, pressure = _oil_film(x)
    return (x[3] * pressure / 0.7 + friction) / 12


def rc25_g(x: Array) -> list[Array]:
    radius, recess, _, flow = x
    warming, _, film, pressure = _oil_film(x)
    area = math.pi * (radius**2 - recess**2)
    load = pressure / 2 * area / (jnp.log(radius / recess) - 1e-5)
    return [
        101000 - load,
        pressure - 1000,
        warming - 50,
        0.001 - film,
        recess - radius,
        _OIL_DENSITY / (386.4 * pressure) * flow / (2 * math.pi * radius * film) - 0.001,
        load / (area + 1e-5) - 5000,
    ]


def rc28_f(x: Array) -> Array:
    pitch, ball, count, inner, outer = x[:5]
    ratio = ball / pitch
    conformity = inner * (2 * outer - 1) / (outer * (2 * inner - 1))
    races = 1.04 * ((1 - ratio) / (1 + ratio)) ** 1.72 * conformity**0.41
    geometry = ratio**0.3 * (1 - ratio) ** 1.39 / (1 + ratio) ** (1 / 3)
    factor = (1 + races ** (10 / 3)) ** -0.3 * geometry * (2 * inner / (2 * inner - 1)) ** 0.41
    size = jnp.where(ball > 25.4, 3.647 * ball**1.4, ball**1.8)
    return 37.91 * factor * nearest(count) ** (2 / 3) * size


def rc28_g(x: Array) -> list[Array]:
    pitch, ball, count, inner, outer, least, most, ring, mobility, fill = x
    outside, bore, width = 160, 90, 30
    gap = outside - bore - 2 * ball
    # The law of cosines, in a triangle whose other two sides are equal.
    cosine = ((outside - bore) / 2 - 0.75 * gap) / (outside - gap / 2 - 2 * ball)
    assembly_angle = 2 * math.pi - 2 * jnp.arccos(cosine)
    return [
        nearest(count) - 1 - assembly_angle / (2 * jnp.arcsin(ball / pitch)),
        least * (outside - bore) - 2 * ball,
        2 * ball - most * (outside - bore),
        fill * width - ball,
        (outside + bore) / 2 - pitch,
        pitch - (0.5 + mobility) * (outside + bore),
        ring * ball - (outside - pitch - ball) / 2,
        0.515 - inner,
        0.515 - outer,
    ]


WIRES = (
    *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02),
    *(0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.0105),
    *(0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331),
    *(0.362, 0.394, 0.4375, 0.5),
)


def rc30_f(x: Array) -> Array:
    return math.pi**2 / 4 * x[1] * look_up(WIRES, x[2]) ** 2 * (nearest(x[0]) + 2)


def rc30_g(x: Array) -> list[Array]:
    turns, coil, wire = nearest(x[0]), x[1], look_up(WIRES, x[2])
    index = coil / wire
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    compliance = 8 * turns * coil**3 / (11.5e6 * wire**4)
    return [
        8000 * wahl * coil / (math.pi * wire**3) - 189000,
        1000 * compliance + 1.05 * (turns + 2) * wire - 14,
        0.2 - wire,
        coil - 3,
        3 - index,
        300 * compliance - 6,
        jnp.zeros_like(coil),  # the free length less its own definition
        1.25 - 700 * compliance,
    ]


DEFINITIONS = (
    Definition("rc17", rc17_f, [0.05, 0.25, 2], [2, 1.3, 15], rc17_g),
    Definition(
        "rc18",
        rc18_f,
        [0.51, 0.51, 10, 10],
        [99.49, 99.49, 200, 200],
        rc18_g,
        integrality=integers(4, 1, 2),
    ),
    Definition("rc19", rc19_f, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], rc19_g),
    Definition("rc20", rc20_f, [0, 0], [1, 1], rc20_g),
    Definition("rc25", rc25_f, [1, 1, 1e-6, 1], [16, 16, 16e-6, 16], rc25_g),
    Definition(
        "rc28",
        rc28_f,
        [125, 10.5, 4.51, 0.515, 0.515, 0.4, 0.6, 0.3, 0.02, 0.6],
        [150, 31.5, 50.49, 0.6, 0.6, 0.5, 0.7, 0.4, 0.1, 0.85],
        rc28_g,
        integrality=integers(10, 3),
    ),
    Definition(
        "rc30", rc30_f, [0.51, 0.6, 0.51], [70.49, 3, 42.49], rc30_g, integrality=integers(3, 1, 3)
    ),
)
