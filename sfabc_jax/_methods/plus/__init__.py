"""SFABCPlus: a global search (`colony`) and a local one (`sqp`) that share one budget.

The *incumbent* is a run's best point so far, and the *leader* is its colony's best source.
"""

from sfabc_jax._methods.plus.method import SFABCPlus

__all__ = ["SFABCPlus"]
