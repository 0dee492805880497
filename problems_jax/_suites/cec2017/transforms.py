"""A problem's shift and rotations: drawn, or read from the organisers' unlicensed files."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from problems_jax._suites.cec2017.families import FAMILIES
from problems_jax._suites.data_files import DataFiles
from problems_jax._suites.definition import Folder, Tables

FILES = DataFiles(
    'The files are the folder "inputData" in "CEC2017-Constr-C++Sept 2024.zip" at '
    "https://github.com/P-N-Suganthan/CEC2017.",
    place_in_archive=("inputData",),
)
DIMENSIONS = (10, 30, 50, 100)  # for which the organisers made rotations


class _Rotation(NamedTuple):
    file: str  # how the organisers' file's name begins
    condition: float  # theirs also stretch, by factors from 1 to this
    digests: dict[int, str]  # by dimension


def _by_dimension(digests: str) -> dict[int, str]:
    return dict(zip(DIMENSIONS, digests.split(), strict=True))


ROTATIONS = {
    "rotation": _Rotation(
        "M", 3, _by_dimension("4300ae748ee0 e61092986951 19463d66a1c6 05bbbe68ab20")
    ),
    "rotation1": _Rotation(
        "M1", 3, _by_dimension("d45450851889 57b5ad85cb8d 880271860ebc a1cabbd30388")
    ),
    "rotation2": _Rotation(
        "M2", 5, _by_dimension("2c17ad5efbe5 f8b992593a50 baa2453e61d8 51141398c71f")
    ),
}
# The problems that are not listed have C01's shift.
SHIFT_DIGESTS = {
    1: "aa8c975823a1",
    3: "8bbe6cb855bf",
    4: "7bdb260d551a",
    5: "44da7454c3d5",
    6: "a0d1d2d81dbb",
    7: "4c6cf19a1963",
    8: "b53563e5f1e8",
    9: "3b11ddb28a73",
    10: "91e3ed7702e5",
    11: "132b51594e2d",
}


def draw(number: int, dimension: int, instance: int) -> Tables:
    """From the distributions that the organisers' files appear to come from."""
    family = FAMILIES[number]
    rng = np.random.RandomState([number, dimension, instance])  # NumPy never changes its stream
    tables = {"shift": rng.uniform(-family.shift, family.shift, dimension)}
    for name in family.rotations:
        shares = rng.uniform(size=dimension)
        stretch = 1 + (ROTATIONS[name].condition - 1) * (shares - shares.min()) / np.ptp(shares)
        tables[name] = _orthogonal(rng, dimension) * stretch @ _orthogonal(rng, dimension)
    return tables


def read(number: int, dimension: int, folder: Folder) -> Tables:
    if dimension not in DIMENSIONS:
        raise ValueError(
            f"The organisers' CEC 2017 instances have 10, 30, 50 or 100 variables, not "
            f"{dimension}. Leave out the data to draw an instance."
        )
    digest = SHIFT_DIGESTS.get(number, SHIFT_DIGESTS[1])
    shift = FILES.read(folder, f"shift_data_{number}.txt", (1, 100), digest)
    tables = {"shift": shift[0, :dimension]}
    for name in FAMILIES[number].rotations:
        rotation = ROTATIONS[name]
        file, digest = f"{rotation.file}_{number}_D{dimension}.txt", rotation.digests[dimension]
        tables[name] = FILES.read(folder, file, (dimension, dimension), digest)
    return tables


def _orthogonal(rng: np.random.RandomState, size: int) -> NDArray[np.float64]:
    """Uniformly distributed, and the same whichever signs LAPACK chooses."""
    q, r = np.linalg.qr(rng.standard_normal((size, size)))
    return q * np.sign(np.diag(r))
