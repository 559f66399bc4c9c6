"""The cells of a CSV, text or XLSX file, whatever its encoding and separator."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.site.headings import heading_and_unit
from sfem.site.numbers import is_number
from sfem.site.units import known_unit

MAX_BYTES = 50_000_000
"""The largest file; a workbook may unpack to four times as much."""

MAX_ROWS = 1_000_000
"""The most rows in a file."""

_MAX_COLUMNS = 256
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_SAMPLED = 200


@dataclass(frozen=True)
class Sheet:
    """Rows of trimmed text. Row i is line i + 1 of the file.

    `usual_mark` is the decimal mark that the separator suggests, if any. `delimited` says that a
    separator parts the cells. `lines` holds the text itself where spaces part them.
    """

    name: str
    rows: list[list[str]]
    usual_mark: str | None = None
    delimited: bool = False
    lines: list[str] | None = None

    def top(self, count: int) -> list[list[str]]:
        """Return the first `count` rows, to be read as labels and values.

        A single space does not split a cell here.
        """
        if self.lines is None:
            return self.rows[:count]
        return [_wide_cells(line) for line in self.lines[:count]]


def is_workbook(data: bytes) -> bool:
    """True if the bytes are a zip archive, as XLSX is."""
    return data.startswith(b"PK\x03\x04")


def sheets_of(data: bytes) -> list[Sheet]:
    """Read the sheets of a workbook, or the one table of a text file."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old Excel file, or one with a password; save it as XLSX or CSV"
        )
    if not data.strip():
        raise InputError("the file is empty")
    return _workbook_sheets(data) if is_workbook(data) else [text_sheet(decode(data))]


def text_sheet(text: str) -> Sheet:
    """Split a text into cells, by the separator that leaves the most characters in numbers."""
    lines = lines_of(text)
    sample = [line for line in lines if line.strip()]
    sample = sample[:: len(sample) // _LINES_SAMPLED + 1]
    separator = max(_SEPARATORS, key=lambda candidate: _numeric_characters(sample, candidate))
    headings = next((line for line in sample if not is_number(line)), ",")
    if (
        separator == ","
        and "," not in headings
        and all(is_number(line) for line in sample if "," in line)
    ):
        separator = ";"  # one column, with decimal commas
    if separator == " ":
        return Sheet("", _spaced_rows(lines), lines=lines)
    return Sheet(
        "", delimited_rows(lines, separator), "," if separator == ";" else None, delimited=True
    )


def require_row_limit(count: int) -> None:
    """Raise `InputError` if a file has too many rows."""
    if count > MAX_ROWS:
        raise InputError(f"the file has more than {MAX_ROWS:,} rows, which is the limit")


def lines_of(text: str) -> list[str]:
    """Split a text into lines, and refuse too many."""
    require_row_limit(text.count("\n"))
    return text.replace("\0", "").replace("\ufeff", "").split("\n")


def delimited_rows(lines: list[str], separator: str) -> list[list[str]]:
    """Split lines into cells, with one row for each line.

    A row with a quoted cell that runs over further lines is followed by as many empty rows.
    """
    rows: list[list[str]] = []
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            has_line_break = any("\n" in cell for cell in row)
            if has_line_break and not _is_closed(lines[len(rows) : reader.line_num], separator):
                raise InputError("a quotation mark is not closed", f"line {len(rows) + 1}")
            rows.append([cell.strip() for cell in row])
            rows += [[] for _ in range(reader.line_num - len(rows))]
    except csv.Error:
        raise InputError(
            "a quotation mark is not closed, or this is no table", f"line {len(rows) + 1}"
        ) from None
    return rows


def _is_closed(lines: list[str], separator: str) -> bool:
    """True if the lines are one row with a line break in a quoted cell.

    They are not if a stray quotation mark has swallowed rows of numbers.
    """
    spaces_after_quote = re.compile(rf'" +(?={re.escape(separator)}|$)')
    trimmed = (spaces_after_quote.sub('"', line) + "\n" for line in lines)
    try:
        (row,) = csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True)
    except (csv.Error, ValueError):
        return False
    inner_lines = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return not any(2 * sum(map(is_number, cells)) >= len(cells) > 1 for cells in inner_lines)


def _numeric_characters(lines: list[str], separator: str) -> float:
    """Count the characters that lie in numeric cells if the lines are split at `separator`.

    Spaces also split names such as "CPT 1", so they count for little in a row with only one number,
    or with another separator. They count for 0.01 each there. A line that is not split counts for
    nothing.
    """
    total = 0.0
    for line in lines:
        cells = line[:2000].split(None if separator == " " else separator)
        texts = [cell.strip().strip('"') for cell in cells] if len(cells) > 1 else []
        found = [len(text) for text in texts if is_number(text)]
        doubtful = separator == " " and (len(found) < 2 or re.search(r"\S *[\t;|]|, ", line))
        total += sum(found) * (0.01 if doubtful else 1)
    return total


def _spaced_rows(lines: list[str]) -> list[list[str]]:
    """Split lines whose columns are separated by spaces.

    The words of a row with blanks, or of headings with spaces in them, are placed by position.
    """
    words = [_words(line) for line in lines]
    numeric = [_is_data([word[0] for word in row]) for row in words]

    # The number of columns is the greatest that is common among the rows of numbers.
    counts = Counter(len(row) for row, is_data in zip(words, numeric, strict=True) if is_data)
    common = [count for count, times in counts.items() if times >= 0.05 * counts.total()]
    width = max(common, default=0)
    full = [
        row for row, is_data in zip(words, numeric, strict=True) if is_data and len(row) == width
    ]
    if not full:
        return [[word[0] for word in row] for row in words]

    # The full rows show where each column lies, and whether the columns are aligned.
    spans = np.array([[word[1:] for word in row] for row in full])
    starts = spans[..., 0].min(axis=0)
    ends = spans[..., 1].max(axis=0)
    aligned = (starts[1:] > ends[:-1]).all()
    first = words.index(full[0])
    last = len(words) - 1 - words[::-1].index(full[-1])

    # Fit the other rows into those columns.
    rows = []
    for index, row in enumerate(words):
        cells = [word[0] for word in row]
        if row and len(row) != width and aligned:
            cells = [""] * width
            for text, start, end in row:
                column = int(np.argmax(np.minimum(ends, end) - np.maximum(starts, start)))
                cells[column] = f"{cells[column]} {text}".strip()
        elif row and len(row) != width and numeric[index]:
            if first < index < last:
                cause = (
                    f"has {len(row)} values where other lines have {width}, and the columns are "
                    "not aligned"
                )
                raise InputError(f"{cause}; mark a missing value with -", f"line {index + 1}")
            cells = [" ".join(cells)]
        elif len(row) > width:
            cells = _unaligned_headings(lines[index], cells, width)
        rows.append(cells)
    return rows


def _is_data(words: list[str]) -> bool:
    """True if at least half of the words are numbers, and none is a label with a colon."""
    has_label = any(word.endswith((":", "=")) for word in words)
    return sum(map(is_number, words)) >= max(len(words) / 2, 1) and not has_label


def _unaligned_headings(line: str, words: list[str], width: int) -> list[str]:
    """Split a line with more words than columns; into one cell, if its columns are unclear."""
    cells = _wide_cells(line)
    if len(cells) == width:
        return cells
    # A unit ends a heading, so words that all have one are whole headings.
    return words if all(heading_and_unit(word)[1] for word in words[:width]) else [" ".join(words)]


def _wide_cells(line: str) -> list[str]:
    """Split a line at tabs and at runs of spaces."""
    return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip().lstrip("#").strip())]


def _words(line: str) -> list[tuple[str, int, int]]:
    """List the text, start and end of each word of a line.

    A unit stays with the heading before it, except in a row of units.
    """
    words: list[tuple[str, int, int]] = []
    tokens = list(
        re.finditer(r'"[^"]*"|\([^()]*\)|\[[^][]*]|\S+', line.expandtabs().replace("#", " ", 1))
    )
    units = [
        not token[0][0].isdigit() and token[0] != "in" and bool(known_unit(token[0]))
        for token in tokens
    ]
    is_row_of_units = any(map(all, pairwise(units))) or 2 * sum(units) > len(units)
    for found in tokens:
        before = words[-1][0] if words else ""
        is_unit = False
        if before[:1].isalpha() and not is_row_of_units:
            is_unit = found[0][0] in "([" or (
                bool(known_unit(found[0])) and found.start() == words[-1][2] + 1
            )
        if is_unit and not known_unit(before) and before[-1] not in ")]":
            words[-1] = (f"{before} {found[0]}", words[-1][1], found.end())
        else:
            words.append((found[0].strip('"'), *found.span()))
    return words


def _workbook_sheets(data: bytes) -> list[Sheet]:
    """Read every sheet of an XLSX file as text, within the limits on rows and columns."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            sheets = []
            room = MAX_ROWS
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = []
                for row in sheet.iter_rows(values_only=True):
                    rows.append(
                        ["" if cell is None else _cell_text(cell) for cell in row[:_MAX_COLUMNS]]
                    )
                    if len(rows) > room:
                        raise InputError(
                            f"the workbook has more than {MAX_ROWS:,} rows, which is the limit"
                        )
                room -= len(rows)
                sheets.append(Sheet(sheet.title, rows))
            return sheets
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged archive or sheet may raise anything
        raise InputError(
            "this is no XLSX workbook, or it is damaged; unpack it, or save it again"
        ) from None


def _cell_text(value: object) -> str:
    """Write a workbook's cell as text.

    A true number gets an exponent where its point could be taken to mark thousands, as in 1.234
    beside the text 0,5.
    """
    text = str(value).strip()
    if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        return f"{text}e0"
    return text


def _check_archive(data: bytes) -> None:
    """Refuse a workbook that unpacks to too much, or that declares XML entities."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError(
                f"the workbook unpacks to more than {4 * MAX_BYTES / 1e6:.0f} MB, which is the "
                "limit"
            )
        if any(
            b"<!ENTITY" in archive.read(part).replace(b"\0", b"") for part in archive.infolist()
        ):
            raise InputError("XML entities are not supported; save the workbook again")
