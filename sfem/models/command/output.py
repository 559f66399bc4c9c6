"""Reading a response from what a program wrote. Whatever could be read in two ways is not read at all."""

import csv
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import PurePosixPath
from statistics import fmean
from typing import Literal

from sfem.basics.errors import InputError, unknown

STDOUT, STDERR = "stdout.txt", "stderr.txt"

Reduce = Literal["max", "min", "max_abs", "mean", "sum", "first", "last"]

_REDUCTIONS: dict[str, Callable[[list[float]], float]] = {
    "max": max,
    "min": min,
    "max_abs": lambda numbers: max(map(abs, numbers)),
    "mean": fmean,
    "sum": math.fsum,
    "first": lambda numbers: numbers[0],
    "last": lambda numbers: numbers[-1],
}
# Fortran writes D for E, and leaves the letter out of an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
_RUN_TOGETHER = re.compile(
    r"(?<=[eEdD][+-]\d\d)(?=-[\d.])|(?<=[eEdD][+-]\d{3})(?=-[\d.])|(?<=\d)(?=-\d*\.\d)"
)
_ONLY_FIGURES = re.compile(r"\s*[+-]?\.?\d[\s\d.*eEdD+-]*")
_NEXT_WORD = re.compile(r"""\A[\s=:,;"']*((?:[^\s;,)\]}]|,(?=\d))*)""")
_NOT_FINITE = re.compile(r"[+-]?(?:nan.*|inf(?:inity)?|\*{3,})", re.IGNORECASE)
_HEADING_LINES = 6  # that may lie between `after` and its table, blank lines apart


class Unreadable(Exception):
    """The output does not hold the response."""


@dataclass(frozen=True)
class Output:
    """Where a response stands in a program's output. With no option, the last line printed is the number.

    Parameters
    ----------
    file
        In the run's folder; what the program prints by default.
    after
        The text that the number follows, or with `column` the table. Its last occurrence counts.
    column
        Read this column, counted from 1, of a table of numbers.
    pattern
        In place of the two: a regular expression whose group in brackets is the number.
    reduce
        Makes one number of several rows or matches: max, min, max_abs, mean, sum, first or last.
    decimal
        The decimal mark, a point or a comma.
    """

    file: str = STDOUT
    _: KW_ONLY
    after: str | None = None
    column: int | None = None
    pattern: str | None = None
    reduce: Reduce | None = None
    decimal: str = "."

    def __post_init__(self) -> None:
        for key in ("file", "after", "pattern"):
            if (text := getattr(self, key)) is not None and not (
                isinstance(text, str) and text.strip()
            ):
                raise InputError(f"must be a text that is not empty, not {text!r}", key)
        if self.path.is_absolute() or ".." in self.path.parts or ":" in self.file:
            raise InputError(
                "must lie in the run's own folder, or runs would read each other's", "file"
            )
        if self.column is not None and not (isinstance(self.column, int) and self.column >= 1):
            raise InputError(f"is counted from 1, so it cannot be {self.column!r}", "column")
        if self.reduce is not None and self.reduce not in _REDUCTIONS:
            raise unknown("value", self.reduce, _REDUCTIONS, "reduce")
        if self.reduce and self.column is None and self.pattern is None:
            raise InputError("needs a 'column' or a 'pattern' that gives several numbers", "reduce")
        if self.decimal not in (".", ","):
            raise InputError('must be "." or ","', "decimal")
        if self.pattern is not None:
            self._check_pattern(self.pattern)

    @property
    def path(self) -> PurePosixPath:
        """The file, relative to the run's folder."""
        return PurePosixPath(self.file.replace("\\", "/"))

    def read(self, text: str) -> float:
        """The response in the file's text. Raises `Unreadable`."""
        text = text.replace("\N{MINUS SIGN}", "-")
        if self.pattern is not None:
            words = [found[1] or "" for found in re.finditer(self.pattern, text, re.MULTILINE)]
            if not words:
                raise Unreadable("nothing matches the pattern")
        elif self.column is not None:
            words = [
                row[self.column - 1] for row in self._whole_table(self._parts(text), self.column)
            ]
        elif self.after is not None:
            words = _NEXT_WORD.findall(self._parts(text)[-1][:1000])[:1]
        else:
            words = [text.rstrip().rpartition("\n")[2]]
        numbers = [self._number(word.strip().strip("\"'")) for word in words]
        if self.reduce:
            return _REDUCTIONS[self.reduce](numbers)
        if len(numbers) > 1:
            raise Unreadable(
                f"there are {len(numbers)} numbers; say with 'reduce' how to make one of them"
            )
        return numbers[0]

    def _parts(self, text: str) -> list[str]:
        """What follows each `after`, in which any white space stands for any other."""
        if self.after is None:
            return [text]
        marker = r"\s+".join(map(re.escape, self.after.split()))
        if not (parts := re.split(rf"(?<!\w(?=\w)){marker}(?!(?<=\w)\w)", text)[1:]):
            raise Unreadable(f"'{self.after}' is not there")
        return parts

    def _whole_table(self, parts: list[str], column: int) -> list[list[str]]:
        """The last part's table, unless its node or element numbers carry on from the one before, as a page's do."""
        rows, before = self._table(parts[-1], column), []
        if len(parts) > 1 and self.reduce not in (None, "last"):
            with suppress(Unreadable):
                before = self._table(parts[-2], column)
        if before and self._goes_on(before[-1], rows):
            raise Unreadable(
                f"the table goes on from an earlier '{self.after}'; read its rows with a 'pattern'"
            )
        return rows

    def _table(self, text: str, column: int) -> list[list[str]]:
        """The first run of lines that begin with a number. Blank lines do not end it."""
        lines = [line for line in text.split("\n")[1 if self.after else 0 :] if line.strip()]
        rows: list[list[str]] = []
        for number, line in enumerate(lines):
            row = self._row(line)
            if self._is_numeric(row[0]) or (
                rows and _ONLY_FIGURES.fullmatch(line)
            ):  # full columns run together
                rows.append(row)
                if len(row) < column or len(row) != len(rows[0]):
                    fault = (
                        f"no column {column}"
                        if len(row) < column
                        else "not as many columns as the first"
                    )
                    raise Unreadable(f"the row '{' '.join(line.split()):.60}' has {fault}")
            elif (
                rows
                and "\f" in text
                and self._goes_on(rows[-1], map(self._row, lines[number:][: _HEADING_LINES + 1]))
            ):
                raise Unreadable(
                    "the table goes on below a page heading; read its rows with a 'pattern'"
                )
            elif rows and self._resumes(rows[-1], lines[:number], lines[number:]):
                raise Unreadable(
                    f"the table goes on below the line '{' '.join(line.split()):.60}'; read its rows with a 'pattern'"
                )
            elif rows or (self.after and number >= _HEADING_LINES):
                break
        if not rows:
            raise Unreadable(
                f"no table of numbers follows '{self.after}'" if self.after else "there is no table"
            )
        return rows

    def _resumes(self, last: list[str], before: list[str], rest: list[str]) -> bool:
        """True if the line of text at the start of `rest` only interrupts the table whose `last` row is given.

        That is so where it repeats a heading and the numbering goes on, and where it is a row
        whose first cell holds no number.
        """
        following = [self._row(line) for line in rest[1 : _HEADING_LINES + 1]]
        if rest[0] in before[:_HEADING_LINES] and self._goes_on(last, following):
            return True
        row = self._row(rest[0])
        is_damaged_row = len(row) == len(last) > 1 and all(map(self._is_numeric, row[1:]))
        next_row = following[0] if following else []
        return is_damaged_row and (
            not row[0] or (len(next_row) == len(last) and self._is_numeric(next_row[0]))
        )

    def _goes_on(self, last: list[str], rows: Iterable[list[str]]) -> bool:
        """Whether the next row of numbers is like the `last`, and has a higher node or element number."""
        row = next((row for row in rows if self._is_numeric(row[0])), [])
        return (
            len(row) == len(last) and (row[0] + last[0]).isdecimal() and int(row[0]) > int(last[0])
        )

    def _row(self, line: str) -> list[str]:
        line = _RUN_TOGETHER.sub(" ", line.strip())
        if ";" in line:
            cells = line.split(";")
        elif self.decimal == "." and "," in line and not re.search(r"[\d.]\s+[+-]?[\d.]", line):
            cells = next(csv.reader([line.replace("\0", "")], skipinitialspace=True))
        else:
            cells = [cell.rstrip(",") for cell in line.split()]
        return [cell.strip().strip("\"'") for cell in cells]

    def _is_numeric(self, word: str) -> bool:
        return bool(_NUMBER.fullmatch(word.replace(",", ".")) or _NOT_FINITE.fullmatch(word))

    def _number(self, word: str) -> float:
        other = "," if self.decimal == "." else "."
        found = _NUMBER.fullmatch(word.replace(",", "."))
        if not found or (found[3] and "." not in found[1]):
            raise Unreadable(f"'{word:.60}' is no number" if word else "there is no number")
        if other in word:
            raise Unreadable(
                f"'{word}' has a '{other}' in it; if that is its decimal mark, give decimal = \"{other}\""
            )
        if not math.isfinite(number := float(f"{found[1]}e{found[2] or found[3] or 0}")):
            raise Unreadable(f"'{word:.60}' is no finite number")
        return number

    def _check_pattern(self, pattern: str) -> None:
        if self.after is not None or self.column is not None:
            raise InputError(
                "stands in place of 'after' and 'column'; give one or the other", "pattern"
            )
        try:
            groups = re.compile(pattern).groups
        except re.error as error:
            raise InputError(f"is no regular expression ({error})", "pattern") from None
        if groups != 1:
            raise InputError(
                r"needs one group in brackets, around the number, as in 'tip = (\S+)'", "pattern"
            )
