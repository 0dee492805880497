"""Where a run that was given `x0` searches the variables that lack a bound.

It searches near `x0`, on its scale. The box then grows to hold the same neighbourhood of each new
best point, so the search goes further out only as gains lead there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sfabc_jax._colony.hive import Box
from sfabc_jax._results.scales import LOG, WIDE, units_of
from sfabc_jax._results.space import REACH, Space

FACTOR = 3  # a point's neighbourhood reaches this many times as far from 0, and as far back


class Neighbourhoods(NamedTuple):
    """Each array is (variables, runs or 1), in coordinates."""

    whole: Box
    unbounded: jax.Array
    logarithmic: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, space: Space, whole: Box) -> "Neighbourhoods | None":
        """None if every variable is sure to have both bounds."""
        variables = space.variables
        if not (variables.wide or variables.log_scale):
            return None
        logarithmic = variables.mask(variables.log_scale) & ~variables.mask(variables.narrow)
        mapped = (logarithmic | variables.mask(variables.wide))[:, None]
        unit = jnp.asarray(units_of(variables)[:, None], float)
        scales = cls(whole, jnp.asarray(mapped), jnp.asarray(logarithmic[:, None]), unit)
        farthest = jnp.maximum(*map(scales._size, whole))
        return scales._replace(unbounded=mapped & (farthest > REACH / 2))

    def first(self, x0: jax.Array, runs: int) -> Box:
        """From x0 of shape (runs or 1, points, variables)."""
        return self._around(jnp.broadcast_to(x0, (runs, *x0.shape[1:])).transpose(1, 2, 0))

    def grown(self, box: Box, best: jax.Array, running: jax.Array) -> Box:
        lower, upper = self._around(best[None])
        return (
            jnp.where(running & (lower < box[0]), lower, box[0]),
            jnp.where(running & (upper > box[1]), upper, box[1]),
        )

    def _around(self, z: jax.Array) -> Box:
        """The box around these points, (points, variables, runs). NaN stands for none."""
        size = self._size(z)
        # 0 says nothing of the scale, and an integer needs its neighbours.
        size = jnp.where(self.unit > 1, jnp.maximum(size, 2), jnp.where(size > 0, size, 1 / 2))
        size = jnp.minimum(size, REACH)
        width = self._coordinate(FACTOR * size) - self._coordinate(size)
        lower, upper = jnp.nanmin(z - width, 0), jnp.nanmax(z + width, 0)
        return (
            jnp.where(self.unbounded, jnp.fmax(lower, self.whole[0]), self.whole[0]),
            jnp.where(self.unbounded, jnp.fmin(upper, self.whole[1]), self.whole[1]),
        )

    def _size(self, z: jax.Array) -> jax.Array:
        """|x|."""
        log, wide = (scale.decode(jnp, z, self.unit) for scale in (LOG, WIDE))
        return abs(jnp.where(self.logarithmic, log, wide))

    def _coordinate(self, x: jax.Array) -> jax.Array:
        log, wide = (scale.encode(jnp, x, self.unit) for scale in (LOG, WIDE))
        return jnp.where(self.logarithmic, log, wide)
