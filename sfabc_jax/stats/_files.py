"""Reads the CSV files of a study, also after a spreadsheet has saved them."""

import codecs
import csv
import io
import itertools
import os
import re

import pandas as pd
from pandas.io.common import get_handle

from sfabc_jax._text import from_spreadsheet
from sfabc_jax.stats._cells import MISSING, NUMBER_COLUMNS, decimal_mark, typed

_NAME_COLUMNS = ("problem", "method")
_TEXT_COLUMNS = (*_NAME_COLUMNS, "options", "key", "block")
_KNOWN_COLUMNS = {*_TEXT_COLUMNS, *NUMBER_COLUMNS, "feasible", "maximize"}
_SEPARATORS = ",;\t|"
_FIRST_ROWS = 30  # The header is looked for among these.


def read_csv(path: str | os.PathLike[str], *, decimal: str | None = None) -> pd.DataFrame:
    """A CSV file of `sfabc reproduce` or a sweep, with its names and numbers as they were.

    `pandas.read_csv` takes a problem named `NA` for a missing value and `001` for a number, and
    keeps the apostrophe that stops a spreadsheet from running `=1+1`.

    A spreadsheet may have saved the file: in UTF-8, UTF-16 or Windows' Western code page, with
    commas, semicolons or tabs, with either decimal mark, and with a title or empty rows.

    Args:
        path: The file, such as a study's `runs.csv`.
        decimal: `"."` or `","`, for a file whose numbers could all be read either way.

    Returns:
        The table, ready for this module's measures and for `plot`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        text = _decoded(file.handle.read())
    try:
        separator, start = _layout(text)
        cells = _cells(text, separator, start)
        numbers = cells.drop(columns=list(_TEXT_COLUMNS), errors="ignore")
        decimal = decimal or decimal_mark(numbers, separator)
        columns = {
            name: _names(column, text) if name in _TEXT_COLUMNS else typed(column, decimal)
            for name, column in cells.items()
        }
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    return pd.DataFrame(columns).reset_index(drop=True)


def _decoded(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this file is a spreadsheet's workbook: save it as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode("utf-8").lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _rows(text: str, separator: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def _layout(text: str) -> tuple[str, int]:
    """The separator and the header's row: the first with the most known names, or else cells."""
    stated = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    candidates = []
    for separator in stated[1] if stated else _SEPARATORS:
        rows = itertools.islice(_rows(text[:100_000], separator), _FIRST_ROWS)
        for place, row in enumerate(rows):
            if (names := [cell.strip().lower() for cell in row if cell.strip()]) and (
                place or not stated
            ):
                known = len(_KNOWN_COLUMNS.intersection(names))
                score = (known, 0) if known > 1 else (0, len(names))
                candidates.append((score, separator, place))
    if not candidates:
        raise ValueError("the file is empty")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _cells(text: str, separator: str, start: int) -> pd.DataFrame:
    """The table as text, by line number, without empty rows and columns or a row of totals."""
    reader = _rows(text, separator)
    header = next(itertools.islice(reader, start, None))
    numbered = ((reader.line_num, row) for row in reader)
    rows = {line: row for line, row in numbered if row != header and "".join(row).strip()}
    names = [from_spreadsheet(name.strip()) for name in header]
    if "problem" not in names and "problem" in map(str.lower, names):
        names = [name.lower() for name in names]
    width = max(place for place, name in enumerate(names, 1) if name)
    for line, row in rows.items():
        if len(row) < width or "".join(row[len(names) :]).strip():
            raise ValueError(f"line {line} has {len(row)} cells, but the header has {width}")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"two columns are named {twice[0]!r}")
    columns = itertools.zip_longest(*rows.values(), fillvalue="") if rows else [()] * len(names)
    kept = {
        name or f"Unnamed: {place}": column
        for place, (name, column) in enumerate(zip(names, columns, strict=False))
        if name or "".join(column).strip()
    }
    cells = pd.DataFrame(kept, index=list(rows), dtype=object)
    if rows and {"problem", "method"} <= {*kept}:
        problem, method = cells.iloc[-1][["problem", "method"]].str.strip()
        if problem.lower() in ("total", "sum") and not method:
            return cells.iloc[:-1]
    return cells


def _names(column: pd.Series, text: str) -> pd.Series:
    """Spaces round a name belong to it only if it was quoted. A problem may be called `nan`."""

    def name(cell: str) -> str | None:
        if cell != cell.strip() and '"' + cell.replace('"', '""') + '"' not in text:
            cell = cell.strip()
        is_missing = cell.lower() in MISSING and column.name not in _NAME_COLUMNS
        return None if is_missing else from_spreadsheet(cell)

    names = {cell: name(cell) for cell in column.unique()}
    return column.map({cell: name for cell, name in names.items() if name is not None})
