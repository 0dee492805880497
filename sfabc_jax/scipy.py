"""Stand-ins for SciPy's optimisers. Both run `SFABCPlus`, through `sfabc_jax.minimize`."""

from sfabc_jax._scipy.custom_method import sfabc_plus
from sfabc_jax._scipy.differential_evolution import differential_evolution

__all__ = ["differential_evolution", "sfabc_plus"]
