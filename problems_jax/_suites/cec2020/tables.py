"""The organisers' tables of networks and feeds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from problems_jax._suites.data_files import DataFiles
from problems_jax._suites.definition import Folder

FILES = DataFiles(
    'The tables are the folder "input data" in SOFTWARE.zip at '
    "https://github.com/P-N-Suganthan/2020-RW-Constrained-Optimisation.",
    place_in_archive=("SOFTWARE", "Software", "CEC2020", "input data"),
)


class Signature(NamedTuple):
    """How to know a table. Several have one shape, so only a digest tells them apart."""

    shape: tuple[int, int]
    digest: str


TABLES = {
    "PS11_B": Signature((30, 30), "404a0b907128"),
    "PS11_G": Signature((30, 30), "24fe0bebc0eb"),
    "PS11_P": Signature((30, 1), "d7f3d5fe7cd4"),
    "PS11_Q": Signature((30, 1), "2502c27c2e44"),
    "PS14_linedata": Signature((37, 6), "39003b13a099"),
    "PS1_B": Signature((30, 30), "a14a9357a18f"),
    "PS1_G": Signature((30, 30), "7c49e4dee5ec"),
    "PS1_P": Signature((30, 1), "7807c8bf34b4"),
    "PS1_Q": Signature((30, 1), "cc6b622ab048"),
    "PS2_B": Signature((38, 38), "e119bae17afc"),
    "PS2_G": Signature((38, 38), "52071e02edb0"),
    "PS2_P": Signature((38, 6), "8045410c05ad"),
    "PS2_Q": Signature((38, 6), "26680515f463"),
    "RM_dairy": Signature((14, 64), "3e13c2ee5e7f"),
    "RM_feed": Signature((7, 59), "c91ed7db5b28"),
}


def read(folder: Folder, name: str) -> NDArray[np.float64]:
    """The numbers of `Function<name>.txt`, if they are the organisers'."""
    return FILES.read(folder, f"Function{name}.txt", *TABLES[name])
