"""The 57 real-world problems of the CEC 2020 competition (Kumar et al., 2020).

Variables and constraints are in the organisers' order. Where their report and their MATLAB code
differ, these are the code's problems, which the entrants ran.
"""

from problems_jax._suites.cec2020 import (
    chemical,
    drives,
    gearbox,
    gripper,
    inverters,
    livestock,
    parts,
    plants,
    power,
    separation,
    structures,
    synthesis,
    wind_farm,
)
from problems_jax._suites.cec2020.records import RECORDS

_MODULES = (
    *(chemical, separation, synthesis),
    *(parts, drives, gearbox, gripper, structures, plants),
    *(power, wind_farm, inverters, livestock),
)
DEFINITIONS = tuple(
    sorted((entry for module in _MODULES for entry in module.DEFINITIONS), key=lambda e: e.name)
)

__all__ = ["DEFINITIONS", "RECORDS"]
