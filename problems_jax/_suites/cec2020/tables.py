"""Reads the organisers' network and feed tables, which have no licence and so are not packaged."""

import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

WHERE = (
    'The tables are the folder "input data" in SOFTWARE.zip at '
    "https://github.com/P-N-Suganthan/2020-RW-Constrained-Optimisation."
)
_PLACE_IN_ARCHIVE = ("SOFTWARE", "Software", "CEC2020", "input data")


class Table(NamedTuple):
    """How to know a table. Several have one shape, so only a digest tells them apart."""

    shape: tuple[int, int]
    digest: str


TABLES = {
    "PS11_B": Table((30, 30), "404a0b907128"),
    "PS11_G": Table((30, 30), "24fe0bebc0eb"),
    "PS11_P": Table((30, 1), "d7f3d5fe7cd4"),
    "PS11_Q": Table((30, 1), "2502c27c2e44"),
    "PS14_linedata": Table((37, 6), "39003b13a099"),
    "PS1_B": Table((30, 30), "a14a9357a18f"),
    "PS1_G": Table((30, 30), "7c49e4dee5ec"),
    "PS1_P": Table((30, 1), "7807c8bf34b4"),
    "PS1_Q": Table((30, 1), "cc6b622ab048"),
    "PS2_B": Table((38, 38), "e119bae17afc"),
    "PS2_G": Table((38, 38), "52071e02edb0"),
    "PS2_P": Table((38, 6), "8045410c05ad"),
    "PS2_Q": Table((38, 6), "26680515f463"),
    "RM_dairy": Table((14, 64), "3e13c2ee5e7f"),
    "RM_feed": Table((7, 59), "c91ed7db5b28"),
}


def read(folder: str | os.PathLike[str], name: str) -> NDArray[np.float64]:
    """The numbers of `Function<name>.txt`, if they are the organisers'."""
    path = _find(Path(folder).expanduser(), f"Function{name}.txt")
    expected = TABLES[name]
    rows = _numbers(path)
    height, width = expected.shape
    if [len(row) for row in rows] != [width] * height:
        raise ValueError(
            f"{path} should have {height} rows of {width}, but has "
            f"{sum(map(len, rows))} numbers in {len(rows)} rows. {WHERE}"
        )
    table = np.array(rows)
    if digest(table) != expected.digest:
        raise ValueError(f"{path} has the right shape, but not the organisers' numbers. {WHERE}")
    return table


def digest(table: NDArray[np.float64]) -> str:
    """Depends on the eight digits that the files print, and not on how they are spelt."""
    spelt = " ".join(f"{value + 0.0:.7e}" for value in table.flat)
    return hashlib.sha256(spelt.encode()).hexdigest()[:12]


def _find(folder: Path, file: str) -> Path:
    """The file in the folder, or below it if the folder is some level of the unpacked archive."""
    if not folder.exists():
        raise FileNotFoundError(f"The data folder {folder} does not exist. {WHERE}")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: unpack it, or name its folder. {WHERE}")
    for level in range(len(_PLACE_IN_ARCHIVE), -1, -1):
        path = folder.joinpath(*_PLACE_IN_ARCHIVE[level:], file)
        if path.is_file():
            return path
    raise FileNotFoundError(f"The data folder {folder} has no {file}. {WHERE}")


def _numbers(path: Path) -> list[list[float]]:
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    rows = []
    for number, line in enumerate(raw.decode(encoding, "replace").splitlines(), 1):
        try:
            rows.append([float(word) for word in re.findall(r'[^\s,;"]+', line)])
        except ValueError:
            raise ValueError(
                f"{path}, line {number}, is not a row of numbers: {line[:40]!r}. {WHERE}"
            ) from None
    return [row for row in rows if row]
