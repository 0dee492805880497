"""Reads numbers and truth values in the ways that spreadsheets write them."""

import math
import re
import unicodedata

import pandas as pd

from sfabc_jax._text import from_spreadsheet

_COUNT_COLUMNS = ("run", "setting", "cycle", "evaluations", "budget")
NUMBER_COLUMNS = (*_COUNT_COLUMNS, "f", "violation", "checkpoint")
MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "#num!", "null"}

_TRUE = ["true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "prawda", "истина"]
_FALSE = ["false", "falsch", "faux", "falso", "onwaar", "fałsz", "ложь"]
_TRUTH = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
_FLAGS = _TRUTH | {"yes": True, "no": False, "y": True, "n": False}


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    """A number with this decimal mark, whose thousands may be set apart."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}\s'’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits}|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {".": re.compile(r"[,\s'’]"), ",": re.compile(r"[.\s'’]")}


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().removeprefix("'").replace("−", "-")


def decimal_mark(cells: pd.DataFrame, separator: str) -> str:
    """That of the first number that can be read in only one way. `1,234` can be read in two."""
    unclear = None
    for name, column in cells.items():
        for line, cell in column.items():
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(_plain(cell))]
            if len(marks) == 1:
                return marks[0]
            if marks and (found := re.search("[.,]", cell)):
                if name in _COUNT_COLUMNS and not re.search(r"[.,]000$", cell.strip()):
                    return "." if found[0] == "," else ","  # A count has no fraction.
                if (found[0], separator) != (".", ","):
                    unclear = unclear or f"{cell!r} on line {line}"
    if unclear:
        raise ValueError(f"{unclear} can be read in two ways: pass decimal='.' or decimal=','")
    return "."


def typed(column: pd.Series, decimal: str) -> pd.Series:
    """Numbers or truth values if all its cells are. A column that must hold numbers is checked."""
    cells = {cell: _plain(cell).lower() for cell in column.unique()}
    filled = {cell: plain for cell, plain in cells.items() if plain not in MISSING}
    truth = _FLAGS if column.name in ("feasible", "maximize") else _TRUTH
    if filled and all(plain in truth for plain in filled.values()):
        return column.map({cell: truth[plain] for cell, plain in filled.items()})
    numbers = {cell: _number(plain, decimal) for cell, plain in filled.items()}
    others = [cell for cell, number in numbers.items() if number is None]
    if not others:
        return column.map(lambda cell: numbers.get(cell, math.nan))
    other_mark = "," if decimal == "." else "."
    failed = len(others) < len(numbers) and others[0].startswith("#")  # such as #DIV/0!
    if (
        failed
        or column.name in NUMBER_COLUMNS
        or all(_number(cells[c], other_mark) is not None for c in others)
    ):
        raise ValueError(
            f"line {column.index[column == others[0]][0]} has {others[0]!r} in column "
            f"{column.name!r}, which is not a number with the decimal mark {decimal!r}"
        )
    return column.map({cell: from_spreadsheet(cell) for cell in cells if cell not in ("", "nan")})


def _number(cell: str, decimal: str) -> float | None:
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    digits = _GROUPING[decimal].sub("", cell).replace(",", ".")
    return int(digits) if digits.lstrip("+-").isdigit() and len(digits) < 19 else float(digits)
