"""The 57 real-world problems of the CEC 2020 competition (Kumar et al., 2020).

Variables and constraints are in the organisers' order. Where their report and their MATLAB code
differ, these are the code's problems, which the entrants ran.
"""

from problems_jax._cec2020 import livestock, power
from problems_jax._cec2020.records import RECORDS

_PARTS = (power, livestock)
DEFINITIONS = tuple(
    sorted((entry for part in _PARTS for entry in part.DEFINITIONS), key=lambda entry: entry.name)
)

__all__ = ["DEFINITIONS", "RECORDS"]
