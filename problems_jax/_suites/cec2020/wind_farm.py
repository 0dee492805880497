"""RC44: where to put 15 wind turbines, under Jensen's model of their wakes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.definition import Definition

TURBINES, ROTOR, SPREAD, RATED_POWER = 15, 40, 0.01, 1500
INDUCTION = 1 - math.sqrt(1 - 0.8)

# The wind, in 24 sectors: its direction, the scale of its Weibull speed (shape 2), its frequency.
DIRECTIONS = np.radians(7.5 + 15 * np.arange(24))
SCALES = (
    7,
    5,
    5,
    5,
    5,
    4,
    5,
    6,
    7,
    7,
    8,
    9.5,
    10,
    8.5,
    8.5,
    6.5,
    4.6,
    2.6,
    8,
    5,
    6.4,
    5.2,
    4.5,
    3.9,
)
FREQUENCIES = (
    *(0.0003, 0.0072, 0.0237, 0.0242, 0.0222, 0.0301, 0.0397, 0.0268, 0.0626, 0.0801, 0.1025),
    *(0.1445, 0.1909, 0.1162, 0.0793, 0.0082, 0.0041, 0.0008, 0.001, 0.0005, 0.0013, 0.0031),
    *(0.0085, 0.0222),
)

# The power curve is a staircase from the cut-in speed to the rated one, and ends at the cut-out.
_SPEEDS = np.append(3.5 + 0.3 * np.arange(36), 25)
_POWERS = RATED_POWER / (1 + 5 * np.exp(7.5 - (_SPEEDS[:35] + 0.15)))
_POWER_STEPS = np.diff([0, *_POWERS, RATED_POWER, 0])


def _deficits(x: Array) -> Array:
    """The share of the wind's speed that wakes take, as (turbine, sector)."""
    east, north = x.reshape(-1, 2).T[..., None]
    cos, sin = np.cos(DIRECTIONS).astype(x.dtype), np.sin(DIRECTIONS).astype(x.dtype)
    dx, dy = east - east[:, None], north - north[:, None]
    behind, aside = cos * dx + sin * dy, abs(cos * dy - sin * dx)
    in_wake = (behind > 0) & (aside < 2 * ROTOR + SPREAD * behind)
    squares = jnp.where(in_wake, INDUCTION**2 / (1 + SPREAD / ROTOR * behind) ** 4, 0)
    return jnp.sqrt(squares.sum(0))


def rc44_f(x: Array) -> Array:
    rates = 1 / (jnp.array(SCALES, x.dtype) * (1 - _deficits(x))) ** 2
    speeds, steps = (column.astype(x.dtype)[:, None, None] for column in (_SPEEDS, _POWER_STEPS))
    # A step of the curve counts as often as the wind exceeds its speed.
    powers = (steps * jnp.exp(-(speeds**2) * rates)).sum(0)
    return -(jnp.array(FREQUENCIES, x.dtype) * powers).sum()


def rc44_g(x: Array) -> Array:
    first, second = np.triu_indices(TURBINES - 1, 1)  # the organisers leave out the last turbine
    east, north = x.reshape(-1, 2).T
    dx, dy = east[first] - east[second], north[first] - north[second]
    return 5 * ROTOR - jnp.sqrt(dx**2 + dy**2)


DEFINITIONS = (Definition("rc44", rc44_f, [40] * 30, [1960] * 30, rc44_g),)
