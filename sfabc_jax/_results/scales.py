"""Maps between a variable and its coordinate, for ranges that a linear one would not resolve."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from problems_jax._variables import Floats, Variables

# An integer's coordinate is magnified, because the methods take 1 for its smallest useful step.
_INTEGER_UNIT = 32.0

Map = Callable[[ModuleType, Floats, Floats], Floats]  # of NumPy or jax.numpy, values and units


class Scale(NamedTuple):
    """A rising map that depends on no bound and on no x0, so a state can be read by itself."""

    encode: Map
    decode: Map
    floor: float  # the share of its unit by which even the coordinate 0 is uncertain


LOG = Scale(
    encode=lambda xp, x, unit: unit * xp.log(x),
    decode=lambda xp, z, unit: xp.exp(z / unit),
    floor=1,
)
# Linear near 0, and ever steeper: |x| < 1 takes a sixth of a free variable's coordinates,
# |x| < 1000 over half, and their ends reach 1e30. With a single sinh most points would overflow.
WIDE = Scale(
    encode=lambda xp, x, unit: unit * xp.arcsinh(xp.arcsinh(x / unit)),
    decode=lambda xp, z, unit: unit * xp.sinh(xp.sinh(z / unit)),
    floor=0,
)


def scales_of(variables: Variables) -> list[tuple[Scale, np.ndarray]]:
    """Each scale that is in use, with the mask of its variables."""
    logarithmic = variables.mask(variables.log_scale) & ~variables.mask(variables.narrow)
    pairs = (LOG, logarithmic), (WIDE, variables.mask(variables.wide))
    return [(scale, mask) for scale, mask in pairs if mask.any()]


def units_of(variables: Variables) -> np.ndarray:
    return np.where(variables.mask(variables.integers), _INTEGER_UNIT, 1).astype(np.float32)
