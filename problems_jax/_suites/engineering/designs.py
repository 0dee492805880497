"""The engineering problems' formulas, with variables and constraints in their source's order."""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.definition import Definition

SQRT2 = math.sqrt(2)


def welded_beam_cost(x: Array) -> Array:
    weld_size, weld_length, height, width = x
    return 1.10471 * weld_size**2 * weld_length + 0.04811 * height * width * (14 + weld_length)


def welded_beam_limits(x: Array) -> list[Array]:
    weld_size, weld_length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6  # lb, in, psi, psi

    weld_area = SQRT2 * weld_size * weld_length
    offset = (weld_size + height) / 2
    polar_moment = 2 * weld_area * (weld_length**2 / 12 + offset**2)
    direct = load / weld_area
    twist = load * (span + weld_length / 2) / polar_moment  # torsional stress per unit radius
    shear = jnp.sqrt((direct + twist * weld_length / 2) ** 2 + (twist * offset) ** 2)

    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / young / (width * height**3)
    correction = 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    buckling_load = 4.013 * young / (6 * span**2) * height * width**3 * correction
    return [
        weld_size - width,
        deflection - 0.25,
        load - buckling_load,
        shear - 13600,
        bending - 30000,
    ]


def pressure_vessel_cost(x: Array) -> Array:
    shell, head, radius, length = x
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius)
    )


def pressure_vessel_limits(x: Array) -> list[Array]:
    shell, head, radius, length = x
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.00954 * radius - head, 0.0193 * radius - shell, length - 240, 1296000 - volume]


def spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def spring_limits(x: Array) -> list[Array]:
    wire, coil, turns = x
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def speed_reducer_weight(x: Array) -> Array:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    return (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.477 * (shaft1**3 + shaft2**3)
        + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    )


def speed_reducer_limits(x: Array) -> list[Array]:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch = module * teeth
    return [
        27 - face * module * pitch,
        397.5 - face * pitch**2,
        1.93 - pitch * shaft1**4 / length1**3,
        1.93 - pitch * shaft2**4 / length2**3,
        10 * jnp.sqrt((745 * length1 / pitch) ** 2 + 16.91e6) / shaft1**3 - 1100,
        10 * jnp.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / shaft2**3 - 850,
        pitch - 40,
        5 - face / module,
        face / module - 12,
        1.5 * shaft1 + 1.9 - length1,
        1.1 * shaft2 + 1.9 - length2,
    ]


def truss_volume(x: Array) -> Array:
    outer, middle = x
    return 100 * (2 * SQRT2 * outer + middle)


def truss_limits(x: Array) -> list[Array]:
    outer, middle = x
    load, max_stress = 2, 2
    stiffness = SQRT2 * outer**2 + 2 * outer * middle
    return [
        load * middle / stiffness - max_stress,
        load * (SQRT2 * outer + middle) / stiffness - max_stress,
        load / (outer + SQRT2 * middle) - max_stress,
    ]


def gear_ratio_error(x: Array) -> Array:
    driver1, driver2, driven1, driven2 = x
    return (1 / 6.931 - driver1 * driver2 / (driven1 * driven2)) ** 2


PLATE_THICKNESSES = [sixteenths / 16 for sixteenths in range(1, 100)]

DEFINITIONS = (
    Definition(
        "welded-beam", welded_beam_cost, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], welded_beam_limits
    ),
    Definition(
        "pressure-vessel",
        pressure_vessel_cost,
        [0.0625, 0.0625, 10, 10],
        [6.1875, 6.1875, 200, 200],
        pressure_vessel_limits,
        choices={0: PLATE_THICKNESSES, 1: PLATE_THICKNESSES},
    ),
    Definition("tension-spring", spring_weight, [0.05, 0.25, 2], [2, 1.3, 15], spring_limits),
    Definition(
        "speed-reducer",
        speed_reducer_weight,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        speed_reducer_limits,
        integrality=[False, False, True, False, False, False, False],
    ),
    Definition("three-bar-truss", truss_volume, [0, 0], [1, 1], truss_limits),
    Definition("gear-train", gear_ratio_error, [12] * 4, [60] * 4, integrality=[True] * 4),
)
