"""RC51 to RC57: the cheapest feed rations. The cases of one animal differ in `args` alone."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax._suites.arithmetic import dot
from problems_jax._suites.cec2020 import tables
from problems_jax._suites.definition import Definition, Folder, Tables

Diet = Mapping[str, Array]

# The amount of the table's row 2; then the least and the most of rows 5, 4, 6 and 7, of the share
# of feeds 1 to 17, of row 3 for each unit of feed, and of feeds 34 to 59.
BEEF = {
    "rc51": (
        6.9,
        (1.09, 4.87, 0.043, 0.023, 0.295, 0.3, 9.2),
        (2.17, 5.2, 0.086, 0.046, 0.36, 0.4712, 11.5),
    ),
    "rc52": (
        9.8,
        (1.28, 7.3, 0.005, 0.031, 0.2, 0.3, 9.8),
        (2.56, 7.81, 0.094, 0.062, 0.24, 0.4, 16.4),
    ),
    "rc53": (
        8.7,
        (1.17, 6.94, 0.038, 0.034, 0.085, 0.25, 11.6),
        (2.34, 7.43, 0.076, 0.068, 0.111, 0.4, 14.5),
    ),
    "rc54": (
        5.6,
        (0.56, 3.23, 0.018, 0.0116, 0.25, 0.3, 7.47),
        (1.12, 3.46, 0.036, 0.04, 0.9, 0.4384, 9.34),
    ),
}
# The amounts of the table's rows 12, 2, 3, 13 and 14, and of rows 2 to 11 together.
DAIRY = {
    "rc55": (25.67, 0.0218, 0.062, 0.034, 0.021, 0.999),
    "rc56": (65.24, 0.066, 0.159, 0.103, 0.052, 2.644),
    "rc57": (30.05, 0.0259, 0.077, 0.096, 0.025, 1.214),
}
_IS_SHARE = np.array([False, False, False, False, True, True, False])


def _read_beef(name: str, folder: Folder) -> Tables:
    table, feed = tables.read(folder, "RM_feed"), np.arange(1, 60)
    required, least, most = BEEF[name]
    return {
        "price": table[0],
        "fixed": table[1:2],
        "required": np.array([required]),
        "limited": np.vstack([table[[4, 3, 5, 6]], feed <= 17, table[2], feed >= 34]),
        "limits": np.column_stack([least, most]),
    }


def _read_dairy(required: Sequence[float], folder: Folder) -> Tables:
    table = tables.read(folder, "RM_dairy")
    fixed = np.vstack([table[[11, 1, 2, 12, 13]], table[1:11].sum(0)])
    return {"price": table[0], "fixed": fixed, "required": np.array(required)}


def cost(x: Array, diet: Diet) -> Array:
    return dot(diet["price"], x)


def requirements(x: Array, diet: Diet) -> Array:
    return dot(diet["fixed"], x) - diet["required"]


def limits(x: Array, diet: Diet) -> Array:
    amounts = dot(diet["limited"], x) / jnp.where(_IS_SHARE, x.sum(), 1)
    return (amounts[:, None] - diet["limits"]) * jnp.array([-1, 1])


DEFINITIONS = (
    *(
        Definition(
            name, cost, [0] * 59, [10] * 59, limits, requirements, read=partial(_read_beef, name)
        )
        for name in BEEF
    ),
    *(
        Definition(name, cost, [0] * 64, [10] * 64, eq=requirements, read=partial(_read_dairy, row))
        for name, row in DAIRY.items()
    ),
)
