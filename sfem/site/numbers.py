"""Parsing numbers as loggers and spreadsheets write them."""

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
    """Parse the finite number in `text`, or return NaN.

    `mark` is the decimal mark where it is known. Otherwise a lone comma or point is taken as one.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", re.sub("[¹²³]", "^", text)).translate(_PLAIN)
    text = text.strip().removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)

    # Read marks as those of thousands where the decimal mark says so, or nothing else fits.
    plain = _NUMBER.fullmatch(text)
    for decimal, grouped in _GROUPED.items():
        if (decimal == mark or not plain) and grouped.fullmatch(text):
            return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    value = float(text.replace(",", ".")) if plain else math.nan
    return value if math.isfinite(value) else math.nan


def optional_number(text: str | None) -> float | None:
    """Parse the number in `text`, or return None."""
    value = number(text or "")
    return None if math.isnan(value) else value


def is_number(text: str) -> bool:
    """True if `text` is a finite number."""
    return not math.isnan(number(text))


def is_blank(cell: str) -> bool:
    """True if a cell is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def without_voids(values: Floats) -> Floats:
    """Replace -999 and the other usual marks for a missing value by NaN."""
    return np.where(np.isin(values, _VOIDS), np.nan, values)


def first_text(cells: Sequence[str], values: Floats) -> int | None:
    """Return the index of the first cell that gave no number and is not blank, or None."""
    for index in np.flatnonzero(np.isnan(values)).tolist():
        if not is_blank(cells[index]):
            return index
    return None


def numbers(
    columns: Mapping[str, Sequence[str]], usual_mark: str | None = ",", others: Iterable[str] = ()
) -> dict[str, Floats]:
    """Convert columns of text to numbers, or NaN. The arguments are those of `decimal_mark`."""
    mark = decimal_mark(columns, usual_mark, others)
    return {name: _column(cells, mark) for name, cells in columns.items()}


def decimal_mark(
    columns: Mapping[str, Sequence[str]], usual_mark: str | None = ",", others: Iterable[str] = ()
) -> str | None:
    """Find the decimal mark of some columns; None if a lone comma or point both serve as one.

    It is the mark that the cells show beyond doubt, so 1,234 is 1234 beside 0.5 and 1.234 beside
    0,5. If no cell shows it, a comma is a decimal mark where it is the file's `usual_mark`, and is
    refused otherwise. A point is then a decimal mark, unless the `others` of the table's cells show
    a comma.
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
    """Convert one column to numbers; with decimal points, try Python's quick parser first.

    A cell that is no finite number becomes NaN. `mark` is the decimal mark, if known.
    """
    if mark == ".":
        with suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in cells])
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([number(cell, mark) for cell in cells])


def _mark_without_commas(cells: list[str], usual_mark: str | None, others: Iterable[str]) -> str:
    """Find the decimal mark of cells that have no comma.

    It is a point, unless every point may mark thousands and the table's `others` have decimal
    commas.
    """
    doubtful = None
    for cell in cells:
        if "." in cell and is_number(cell):
            if number(cell, ".") == number(cell, ",") and cell.count(".") == 1:
                return "."
            doubtful = cell
    if doubtful is None or "," not in _marks_shown(cell for cell in others if "," in cell)[0]:
        return "."
    if usual_mark != ",":
        cause = (
            f"'{doubtful.strip()}' may hold a decimal point or thousands, since other columns "
            "have decimal commas"
        )
        raise InputError(f"{cause}; use one decimal mark, and no mark for thousands")
    return ","


def _marks_shown(cells: Iterable[str]) -> tuple[set[str], list[str]]:
    """Return the decimal marks that some cell shows unambiguously, and the ambiguous cells."""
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
