"""Reads the CSV files of a study."""

import os

import pandas as pd

from sfabc_jax._text import from_spreadsheet

_NAME_COLUMNS = ("problem", "method")
# Later releases always read the last digit, and deprecate the option.
_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


def read_csv(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV file of `sfabc reproduce` or a sweep, with its names and numbers as they were.

    `pandas.read_csv` takes a problem named `NA` for a missing value and `001` for a number, and
    keeps the apostrophe that stops a spreadsheet from running `=1+1`.

    Args:
        path: The file, such as a study's `runs.csv`.

    Returns:
        The table, ready for this module's measures and for `plot`.
    """
    columns = pd.read_csv(path, nrows=0).columns
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(_NAME_COLUMNS, str),
        keep_default_na=False,
        na_values={name: ["", "nan"] for name in columns if name not in _NAME_COLUMNS},
        low_memory=False,
        **({"float_precision": "round_trip"} if _ROUNDS else {}),
    )
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(lambda v: from_spreadsheet(v) if isinstance(v, str) else v)
    return table
