"""Reads the numbers in a competition's data files, which have no licence and are not packaged."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from problems_jax._suites.definition import Folder


class DataFiles(NamedTuple):
    where: str  # tells a user where to get them, at the end of every error
    place_in_archive: tuple[str, ...] = ()

    def read(
        self, folder: Folder, file: str, shape: tuple[int, int], expected_digest: str
    ) -> NDArray[np.float64]:
        """The file's numbers, if they have this shape and digest."""
        path = self._find(Path(folder).expanduser(), file)
        rows = self._numbers(path)
        height, width = shape
        if [len(row) for row in rows] != [width] * height:
            raise ValueError(
                f"{path} should have {height} rows of {width}, but has "
                f"{sum(map(len, rows))} numbers in {len(rows)} rows. {self.where}"
            )
        table = np.array(rows)
        if digest(table) != expected_digest:
            raise ValueError(
                f"{path} has the right shape, but not the organisers' numbers. {self.where}"
            )
        return table

    def _find(self, folder: Path, file: str) -> Path:
        """The file in the folder, or below it if the folder is a level of the unpacked archive."""
        if not folder.exists():
            raise FileNotFoundError(f"The data folder {folder} does not exist. {self.where}")
        if not folder.is_dir():
            raise NotADirectoryError(
                f"{folder} is a file: unpack it, or name its folder. {self.where}"
            )
        for level in range(len(self.place_in_archive), -1, -1):
            path = folder.joinpath(*self.place_in_archive[level:], file)
            if path.is_file():
                return path
        raise FileNotFoundError(f"The data folder {folder} has no {file}. {self.where}")

    def _numbers(self, path: Path) -> list[list[float]]:
        raw = path.read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        rows = []
        for number, line in enumerate(raw.decode(encoding, "replace").splitlines(), 1):
            try:
                rows.append([float(word) for word in re.findall(r'[^\s,;"]+', line)])
            except ValueError:
                raise ValueError(
                    f"{path}, line {number}, is not a row of numbers: {line[:40]!r}. {self.where}"
                ) from None
        return [row for row in rows if row]


def digest(table: NDArray[np.float64]) -> str:
    """Depends on the numbers' first eight digits, and not on how they are spelt."""
    spelt = " ".join(f"{value + 0.0:.7e}" for value in table.flat)
    return hashlib.sha256(spelt.encode()).hexdigest()[:12]
