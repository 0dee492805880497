"""RC26: a four-stage gearbox. Each quantity is a vector over the stages."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.arithmetic import look_up, nearest
from problems_jax._suites.definition import Definition

WIDTHS = (3.175, 5.715, 8.255, 12.7)
POSITIONS = (12.7, 25.4, 38.1, 50.8, 63.5, 76.2, 88.9, 101.6, 114.3)
HOUSING, INPUT_SPEED = 127, 5000
_SIN, _COS = math.sin(math.radians(20)), math.cos(math.radians(20))
_LOADING = 55.9 * 1.5 * 1.6  # the power, with the overload and mounting factors
_OTHER_WIDTHS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


def _layout(x: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Teeth of the pinions and the gears, face widths, shafts (2, 5), and centre distances."""
    pinion, gear = nearest(x[:8]).reshape(4, 2).T
    shafts = look_up(POSITIONS, x[12:]).reshape(2, 5)
    across, up = shafts[:, 1:] - shafts[:, :1]  # the organisers measure all from the first shaft
    return pinion, gear, look_up(WIDTHS, x[8:12]), shafts, jnp.sqrt(across**2 + up**2)


def rc26_f(x: Array) -> Array:
    pinion, gear, width, _, distance = _layout(x)
    volumes = width * distance**2 * (pinion**2 + gear**2) / (pinion + gear) ** 2
    return math.pi / 1000 * volumes.sum()


def rc26_g(x: Array) -> list[Array]:
    pinion, gear, width, shafts, distance = _layout(x)
    teeth = pinion + gear
    pinion_diameter, gear_diameter = 2 * distance * pinion / teeth, 2 * distance * gear / teeth
    r1, r2, r3, r4 = gear / pinion
    slowing = jnp.stack([jnp.ones_like(r1), r1, r1 * r2, r1 * r2 * r3])
    output_speed = INPUT_SPEED / (r1 * r2 * r3 * r4)
    dynamic = 366000 / (math.pi * INPUT_SPEED) * slowing + pinion_diameter
    bending = dynamic * teeth**2 / (4 * width * distance**2 * pinion)
    wear = bending * teeth / (gear * pinion)
    pinion_shafts = shafts[:, np.array([0, 2, 3, 4])]
    return [
        _finite(bending - 2090 * 0.2 / (0.0167 * _LOADING)),
        _finite(wear - (3290 / 464) ** 2 * _SIN * _COS / (0.0334 * _LOADING)),
        1.4 * math.pi * _COS - _contact(pinion) - _contact(gear) + _SIN * teeth / 2,
        25.4 - pinion_diameter,
        25.4 - gear_diameter,
        _outside_housing(pinion_shafts, (pinion + 2) * distance / teeth),
        _outside_housing(shafts[:, 1:], (gear + 2) * distance / teeth),
        *_pitch_limits(pinion, gear, width, distance),
        245 - output_speed,
        output_speed - 255,
    ]


def _finite(stress: Array) -> Array:
    """Two shafts in one place."""
    return jnp.where(jnp.isinf(stress), 1e6, stress)


def _contact(teeth: Array) -> Array:
    return jnp.sqrt(_SIN**2 / 4 * teeth**2 + teeth + 1)


def _outside_housing(centres: Array, radii: Array) -> Array:
    return jnp.stack([centres + radii - HOUSING, radii - centres], 1)


def _pitch_limits(pinion: Array, gear: Array, width: Array, distance: Array) -> list[Array]:
    """The range of teeth for each face width, as (width, stage): zero but for the chosen width."""
    a, b, c = (width - jnp.array(WIDTHS, width.dtype)[:, None])[_OTHER_WIDTHS.T]
    chosen = a * b * c * jnp.array([[-1], [1], [-1], [1]])
    least = jnp.array([0.945, 0.646, 0.504, 0], width.dtype)[:, None] * distance
    most = jnp.array([1.812, 0.945, 0.646, 0.504], width.dtype)[:, None] * distance
    # For the third width, the organisers' last two stages count the previous stage's pinion.
    counted = np.array([[0, 1, 2, 3], [0, 1, 2, 3], [0, 1, 1, 2], [0, 1, 2, 3]])
    return [(least - pinion - gear) * chosen, (pinion[counted] + gear - most) * chosen]


DEFINITIONS = (
    Definition(
        "rc26",
        rc26_f,
        [6.51] * 8 + [0.51] * 14,
        [76.49] * 8 + [4.49] * 4 + [9.49] * 10,
        rc26_g,
        integrality=[True] * 22,
    ),
)
