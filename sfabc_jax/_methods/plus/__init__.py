"""SFABCPlus. `forage` runs its colony, `refine` its local searches, and `allocation` shares out."""

from sfabc_jax._methods.plus.method import SFABCPlus

__all__ = ["SFABCPlus"]
