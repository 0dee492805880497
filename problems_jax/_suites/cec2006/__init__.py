"""The CEC 2006 suite, in the notation of Liang et al.'s report (variables count from 1).

These functions are a solver's hot loop. They are scalar arithmetic that returns lists, because
XLA fuses that into plain loops over a batch; a dot, gather or concatenation would split the loop.
"""

from problems_jax._suites.cec2006 import g01_g08, g09_g15, g16_g19, g20_g24
from problems_jax._suites.cec2006.records import RECORDS

DEFINITIONS = g01_g08.DEFINITIONS + g09_g15.DEFINITIONS + g16_g19.DEFINITIONS + g20_g24.DEFINITIONS

__all__ = ["DEFINITIONS", "RECORDS"]
