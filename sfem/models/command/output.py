"""Reading a response from a program's output.

Text that could be read in two ways is refused, so that a wrong number is never read in silence.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import PurePosixPath
from statistics import fmean
from typing import Annotated, Literal

from sfem.basics.errors import InputError, unknown
from sfem.models.description.keys import Declared, Form, Key

STDOUT = "stdout.txt"
STDERR = "stderr.txt"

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
# The place between two numbers in full columns, where only a minus sign parts them.
_RUN_TOGETHER = re.compile(
    r"(?<=[eEdD][+-]\d\d)(?=-[\d.])|(?<=[eEdD][+-]\d{3})(?=-[\d.])|(?<=\d)(?=-\d*\.\d)"
)
_ONLY_FIGURES = re.compile(r"\s*[+-]?\.?\d[\s\d.*eEdD+-]*")
_NEXT_WORD = re.compile(r"""\A[\s=:,;"']*((?:[^\s;,)\]}]|,(?=\d))*)""")
_NOT_FINITE = re.compile(r"[+-]?(?:nan.*|inf(?:inity)?|\*{3,})", re.IGNORECASE)
_HEADING_LINES = 6
"""The most lines, other than blank ones, between the text `after` and its table."""


class Unreadable(Exception):
    """The output does not hold the response."""


@dataclass(frozen=True)
class Output(Declared):
    """Where a response is found in a program's output.

    With no options, the last line that is printed is the number.
    """

    file: Annotated[str, Key("A file in the run's folder; by default the standard output.")] = (
        STDOUT
    )
    _: KW_ONLY
    after: Annotated[
        str | None,
        Key("The text before the number or, with column, the table. Its last occurrence counts."),
    ] = None
    column: Annotated[
        int | None, Form.COUNT, Key("The column to read in a table of numbers, counted from 1.")
    ] = None
    pattern: Annotated[
        str | None,
        Key("In place of after and column: a regular expression whose one group is the number."),
    ] = None
    reduce: Annotated[
        Reduce | None,
        Key(
            "How to make one number of several rows or matches: max, min, max_abs, mean, sum, "
            "first or last."
        ),
    ] = None
    decimal: Annotated[str, Key("The decimal mark, a point or a comma.")] = "."

    def __post_init__(self) -> None:
        for key in ("file", "after", "pattern"):
            text = getattr(self, key)
            if text is not None and not (isinstance(text, str) and text.strip()):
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
        """Return the response, given the text of the file. Raises `Unreadable`."""
        text = text.replace("\N{MINUS SIGN}", "-")
        if self.pattern is not None:
            words = [found[1] or "" for found in re.finditer(self.pattern, text, re.MULTILINE)]
            if not words:
                raise Unreadable("nothing matches the pattern")
        elif self.column is not None:
            words = [
                row[self.column - 1] for row in self._whole_table(self._sections(text), self.column)
            ]
        elif self.after is not None:
            words = _NEXT_WORD.findall(self._sections(text)[-1][:1000])[:1]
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

    def _sections(self, text: str) -> list[str]:
        """Return the text that follows each occurrence of `after`, whatever its spacing."""
        if self.after is None:
            return [text]
        marker = r"\s+".join(map(re.escape, self.after.split()))
        # The marker must not begin or end in the middle of a word.
        parts = re.split(rf"(?<!\w(?=\w)){marker}(?!(?<=\w)\w)", text)[1:]
        if not parts:
            raise Unreadable(f"'{self.after}' is not there")
        return parts

    def _whole_table(self, parts: list[str], column: int) -> list[list[str]]:
        """Return the rows of the table in the last of `parts`, the texts that follow `after`.

        It is refused if its node or element numbers continue those of the table before, since it is
        then only the last page of a longer table.
        """
        rows = self._table(parts[-1], column)
        before = []
        if len(parts) > 1 and self.reduce not in (None, "last"):
            with suppress(Unreadable):
                before = self._table(parts[-2], column)
        if before and self._continues_table(before[-1], rows):
            raise Unreadable(
                f"the table goes on from an earlier '{self.after}'; read its rows with a 'pattern'"
            )
        return rows

    def _table(self, text: str, column: int) -> list[list[str]]:
        """Return the cells of the first consecutive lines that begin with a number.

        Blank lines do not end the table. Raises `Unreadable` if there is none, if a row lacks the
        `column`, or if the table goes on after an interruption.
        """
        lines = [line for line in text.split("\n")[1 if self.after else 0 :] if line.strip()]
        has_pages = "\f" in text
        rows: list[list[str]] = []
        for number, line in enumerate(lines):
            row = self._row(line)
            # A line of figures whose full columns have run together is still a row.
            if self._is_numeric(row[0]) or (rows and _ONLY_FIGURES.fullmatch(line)):
                rows.append(row)
                if len(row) < column:
                    raise Unreadable(f"the row '{_shortened(line)}' has no column {column}")
                if len(row) != len(rows[0]):
                    raise Unreadable(
                        f"the row '{_shortened(line)}' does not have as many columns as the first"
                    )
            elif rows:
                self._require_end(rows[-1], lines[:number], lines[number:], has_pages)
                break
            elif self.after and number >= _HEADING_LINES:
                break
        if not rows:
            raise Unreadable(
                f"no table of numbers follows '{self.after}'" if self.after else "there is no table"
            )
        return rows

    def _require_end(
        self, last: list[str], before: list[str], rest: list[str], has_pages: bool
    ) -> None:
        """Raise `Unreadable` if the table with the row `last` continues in the lines `rest`.

        `before` are the lines that precede `rest`. `has_pages` says that the text has form feeds.
        """
        remedy = "read its rows with a 'pattern'"
        if has_pages and self._continues_table(last, map(self._row, rest[: _HEADING_LINES + 1])):
            raise Unreadable(f"the table goes on below a page heading; {remedy}")
        if self._interrupts_table(last, before, rest):
            raise Unreadable(f"the table goes on below the line '{_shortened(rest[0])}'; {remedy}")

    def _interrupts_table(self, last: list[str], before: list[str], rest: list[str]) -> bool:
        """True if the first line of `rest` only interrupts the table whose `last` row is given.

        That is so where it repeats a heading of the earlier lines `before` and the numbering goes
        on, and where it is a row whose first cell holds no number.
        """
        following = [self._row(line) for line in rest[1 : _HEADING_LINES + 1]]
        if rest[0] in before[:_HEADING_LINES] and self._continues_table(last, following):
            return True
        row = self._row(rest[0])
        is_damaged_row = len(row) == len(last) > 1 and all(map(self._is_numeric, row[1:]))
        next_row = following[0] if following else []
        return is_damaged_row and (
            not row[0] or (len(next_row) == len(last) and self._is_numeric(next_row[0]))
        )

    def _continues_table(self, last: list[str], rows: Iterable[list[str]]) -> bool:
        """True if the next numeric row is as long as `last`, with a higher first number.

        That is the number of a node or an element.
        """
        row = next((row for row in rows if self._is_numeric(row[0])), [])
        return (
            len(row) == len(last) and (row[0] + last[0]).isdecimal() and int(row[0]) > int(last[0])
        )

    def _row(self, line: str) -> list[str]:
        """Split a line into cells, at semicolons, commas or white space."""
        line = _RUN_TOGETHER.sub(" ", line.strip())
        if ";" in line:
            cells = line.split(";")
        elif self.decimal == "." and "," in line and not re.search(r"[\d.]\s+[+-]?[\d.]", line):
            cells = next(csv.reader([line.replace("\0", "")], skipinitialspace=True))
        else:
            cells = [cell.rstrip(",") for cell in line.split()]
        return [cell.strip().strip("\"'") for cell in cells]

    def _is_numeric(self, word: str) -> bool:
        """True if a word is a number, or stands for one: NaN, infinity or Fortran's asterisks."""
        return bool(_NUMBER.fullmatch(word.replace(",", ".")) or _NOT_FINITE.fullmatch(word))

    def _number(self, word: str) -> float:
        """Convert a word to a finite number. Raises `Unreadable`."""
        other_mark = "," if self.decimal == "." else "."
        found = _NUMBER.fullmatch(word.replace(",", "."))
        if not found or (found[3] and "." not in found[1]):
            raise Unreadable(f"'{word:.60}' is not a number" if word else "there is no number")
        if other_mark in word:
            raise Unreadable(
                f"'{word}' has a '{other_mark}' in it; "
                f'if that is its decimal mark, give decimal = "{other_mark}"'
            )
        number = float(f"{found[1]}e{found[2] or found[3] or 0}")
        if not math.isfinite(number):
            raise Unreadable(f"'{word:.60}' is not a finite number")
        return number

    def _check_pattern(self, pattern: str) -> None:
        """Refuse a pattern that is invalid, lacks exactly one group, or has `after` or `column`."""
        if self.after is not None or self.column is not None:
            raise InputError(
                "stands in place of 'after' and 'column'; give one or the other", "pattern"
            )
        try:
            groups = re.compile(pattern).groups
        except re.error as error:
            raise InputError(f"is not a regular expression ({error})", "pattern") from None
        if groups != 1:
            raise InputError(
                r"needs one group in brackets, around the number, as in 'tip = (\S+)'", "pattern"
            )


def _shortened(line: str) -> str:
    """Return the start of a line, with single spaces, for a message."""
    return " ".join(line.split())[:60]
