"""Numbers as loggers and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError

_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{ZERO WIDTH SPACE}": None, "\ufeff": None}
)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[\s'’]\d{3})+(?:[.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
"""For each decimal mark, a number whose thousands are parted by the other."""

_MISSING = re.compile(r"|[-–—?*.]+|#?n/?a!?|nan|null|none", re.IGNORECASE)
_VOIDS = (
    -999,
    -9999,
    -99999,
    -999999,
    -32768,
    -999.25,
    -999.9,
    -999.99,
    -999.999,
    -9999.9,
    -9999.99,
    -9999.999,
)
"""Marks for a missing value that loggers write without declaring them."""


def number(text: str, mark: str | None = None) -> float:
    """The finite number in `text`, or NaN. `mark` is the decimal mark where it is known; else a lone , or . is one."""
    text = (
        text
        if text.isascii()
        else unicodedata.normalize("NFKC", re.sub("[¹²³]", "^", text)).translate(_PLAIN)
    )
    text = text.strip().removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    plain = _NUMBER.fullmatch(text)
    for decimal, grouped in _GROUPED.items():
        if (decimal == mark or not plain) and grouped.fullmatch(text):
            return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    value = float(text.replace(",", ".")) if plain else math.nan
    return value if math.isfinite(value) else math.nan


def optional_number(text: str | None) -> float | None:
    """The number in `text`, or None."""
    value = number(text or "")
    return None if math.isnan(value) else value


def is_number(text: str) -> bool:
    """Whether `text` is a finite number."""
    return not math.isnan(number(text))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def without_voids(values: Floats) -> Floats:
    """The values, with NaN in place of -999 and the like."""
    return np.where(np.isin(values, _VOIDS), np.nan, values)


def first_text(cells: Sequence[str], values: Floats) -> int | None:
    """The index of the first cell that gave no number, and is not blank either."""
    return next(
        (
            index
            for index in np.flatnonzero(np.isnan(values)).tolist()
            if not is_blank(cells[index])
        ),
        None,
    )


def numbers(
    columns: Mapping[str, Sequence[str]], usual_mark: str | None = ",", others: Iterable[str] = ()
) -> dict[str, Floats]:
    """Columns of text as numbers, with NaN where there is none. The arguments are those of `decimal_mark`."""
    mark = decimal_mark(columns, usual_mark, others)
    return {name: _column(cells, mark) for name, cells in columns.items()}


def decimal_mark(
    columns: Mapping[str, Sequence[str]], usual_mark: str | None = ",", others: Iterable[str] = ()
) -> str | None:
    """The decimal mark of some columns, or None if a lone comma and a lone point both serve as one.

    It is the mark that the cells show beyond doubt, so 1,234 is 1234 beside 0.5 and 1.234 beside 0,5.
    If no cell shows it, a comma is a decimal mark where it is the file's `usual_mark`, and is refused
    otherwise. A point is then a decimal mark, unless the `others` of the table's cells show a comma.
    """
    cells = [cell for column in columns.values() for cell in column]
    if not any("," in cell for cell in cells):
        return _mark_without_commas(cells, usual_mark, others)
    shown, doubtful = _marks_shown(cells)
    with_comma = [cell for cell in doubtful if "," in cell]
    if not shown and with_comma and usual_mark != ",":
        cause = f"'{with_comma[-1].strip()}' may hold a decimal comma or thousands"
        raise InputError(f"{cause}; write it with a decimal point")
    return shown.pop() if len(shown) == 1 else None


def _column(cells: Sequence[str], mark: str | None) -> Floats:
    if mark == ".":
        with suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in cells])
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([number(cell, mark) for cell in cells])


def _mark_without_commas(cells: list[str], usual_mark: str | None, others: Iterable[str]) -> str:
    """A point, unless each point may part thousands and other cells of the table have decimal commas."""
    doubtful = None
    for cell in cells:
        if "." in cell and is_number(cell):
            if number(cell, ".") == number(cell, ",") and cell.count(".") == 1:
                return "."
            doubtful = cell
    if doubtful is None or "," not in _marks_shown(cell for cell in others if "," in cell)[0]:
        return "."
    if usual_mark != ",":
        cause = f"'{doubtful.strip()}' may hold a decimal point or thousands, since other columns have decimal commas"
        raise InputError(f"{cause}; use one decimal mark, and no mark for thousands")
    return ","


def _marks_shown(cells: Iterable[str]) -> tuple[set[str], list[str]]:
    """The decimal marks that cells show beyond doubt, and the cells whose value depends on the mark."""
    shown = set()
    doubtful = []
    for cell in dict.fromkeys(cells):
        marks = re.findall("[.,]", cell)
        if not marks or not is_number(cell):
            continue
        if number(cell, ".") != number(cell, ","):
            doubtful.append(cell)
        elif marks.count(marks[-1]) == 1:
            shown.add(marks[-1])
    return shown, doubtful
