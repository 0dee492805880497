"""RC45 to RC50: the switching angles, in degrees, that give an inverter the least distortion."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.arithmetic import dot
from problems_jax._suites.definition import Definition

# The odd harmonics that are no multiples of three. The organisers leave out 89.
HARMONICS = np.array([k for k in range(5, 98, 2) if k % 3 and k != 89])
_WEIGHTS = HARMONICS**-4.0 / (HARMONICS**-4.0).sum()


@dataclass(frozen=True)
class Inverter:
    """Its number of levels, its modulation index, and whether each switching goes up or down."""

    levels: int
    modulation: float
    pattern: str

    def _signs(self, x: Array) -> Array:
        return jnp.array([1 if step == "+" else -1 for step in self.pattern], x.dtype)

    def distortion(self, x: Array) -> Array:
        amplitudes = dot(self._signs(x), _cosine(x[:, None] * HARMONICS[None].astype(x.dtype)))
        return jnp.sqrt((_WEIGHTS.astype(x.dtype) * amplitudes**2).sum()) / (self.levels // 2)

    def fundamental(self, x: Array) -> Array:
        return (self._signs(x) * _cosine(x)).sum() - self.levels // 2 * self.modulation

    def define(self, name: str) -> Definition:
        size = len(self.pattern)
        return Definition(name, self.distortion, [0] * size, [90] * size, order, self.fundamental)


def order(x: Array) -> Array:
    return x[:-1] - x[1:] + 1e-6


def _cosine(degrees: Array) -> Array:
    """By its series, to 1e-15. XLA's float64 cosine, not vectorised on a CPU, is far slower."""
    square = jnp.radians(degrees - 360 * jnp.round(degrees / 360)) ** 2
    total = jnp.zeros_like(square)
    for k in range(13, -1, -1):
        total = total * square + (-1) ** k / math.factorial(2 * k)
    return total


DEFINITIONS = (
    Inverter(3, 0.32, "+-" * 12 + "+").define("rc45"),
    Inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-").define("rc46"),
    Inverter(7, 0.36, "+-+++---++--+++---++--+++").define("rc47"),
    Inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+").define("rc48"),
    Inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--").define("rc49"),
    Inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+").define("rc50"),
)
