"""RC45 to RC50: the switching angles, in degrees, that give an inverter the least distortion."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._definition import Definition

# The harmonics that count are 6k - 1 and 6k + 1 up to 97. The organisers leave out 89.
_ORDERS = 6 * np.arange(1, 17) + np.array([[-1], [1]])
_WEIGHTS = (_ORDERS != 89) / _ORDERS**4.0


@dataclass(frozen=True)
class Inverter:
    """Its number of levels, its modulation index, and whether each switching goes up or down."""

    levels: int
    modulation: float
    pattern: str

    def _signs(self, x: Array) -> Array:
        return jnp.array([1 if step == "+" else -1 for step in self.pattern], x.dtype)

    def distortion(self, x: Array) -> Array:
        angles = jnp.radians(x)
        cos, sin = jnp.cos(angles), jnp.sin(angles)
        # cos((6k ∓ 1)θ) from the powers of exp(iθ), which cost far less than 31 cosines an angle.
        powers = jax.lax.complex(cos, sin)[None] ** 6
        while len(powers) < _ORDERS.shape[1]:
            powers = jnp.concatenate([powers, powers * powers[-1]])
        even = (powers.real * (self._signs(x) * cos)).sum(1)
        odd = (powers.imag * (self._signs(x) * sin)).sum(1)
        below, above = (_WEIGHTS / _WEIGHTS.sum()).astype(x.dtype)
        mean_square = (below * (even + odd) ** 2 + above * (even - odd) ** 2).sum()
        return jnp.sqrt(mean_square) / (self.levels // 2)

    def fundamental(self, x: Array) -> Array:
        amplitude = (self._signs(x) * jnp.cos(jnp.radians(x))).sum()
        return amplitude - self.levels // 2 * self.modulation

    def define(self, name: str) -> Definition:
        size = len(self.pattern)
        return Definition(name, self.distortion, [0] * size, [90] * size, order, self.fundamental)


def order(x: Array) -> Array:
    return x[:-1] - x[1:] + 1e-6


DEFINITIONS = (
    Inverter(3, 0.32, "+-" * 12 + "+").define("rc45"),
    Inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-").define("rc46"),
    Inverter(7, 0.36, "+-+++---++--+++---++--+++").define("rc47"),
    Inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+").define("rc48"),
    Inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--").define("rc49"),
    Inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+").define("rc50"),
)
