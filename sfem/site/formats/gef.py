"""Reading GEF, the Dutch Geotechnical Exchange Format.

A file has ``#KEY= a, b`` lines up to ``#EOH=``, and then the rows.
"""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.site.numbers import number, numbers, optional_number
from sfem.site.sheets import lines_of, require_row_limit
from sfem.site.sounding import (
    NoSoundings,
    Sounding,
    assembled,
    position,
    text_notes,
    unused_pore_pressure,
)
from sfem.site.units import LENGTHS, factor, stated_unit

SIGNATURE = re.compile(r'^[ \t]*"?#[ \t]*(GEFID|COLUMNINFO)[ \t]*=', re.IGNORECASE | re.MULTILINE)

_QUANTITIES = {1: "depth", 2: "qc", 3: "fs", 6: "u2", 11: "corrected_depth", 13: "qt"}
_OTHER_PORE_PRESSURES = {5: "u1", 7: "u3"}

# The numbers of two of the header's #MEASUREMENTVAR.
_AREA_RATIO = 3
_PREDRILLED = 13

_OTHER_REPORTS = {"BORE": "a borehole", "DISS": "a dissipation test", "SIEVE": "a sieve analysis"}
_QUOTED_LINE = re.compile(r'\s*"((?:[^"]|"")*)"[,;\s]*')
_GEOGRAPHIC = (1, 4258, 4326)  # the format's own code, and EPSG's

_Header = Mapping[str, list[str]]

WRONG_LASTSCAN = Message(
    "gef.wrong_lastscan", "#LASTSCAN says {stated:,.0f} rows, and the file has {found:,}"
)


def read(text: str, name: str, units: Mapping[str, str]) -> list[Sounding]:
    """Read the sounding in a GEF file. `name` is a fallback, and `units` override the file's."""
    header, body = _header_and_body([_unquoted(line) for line in lines_of(text)])
    _require_cone_test(header)

    # Each #COLUMNINFO gives a column's number, its unit, its name and its quantity's code.
    described = [
        items for items in _items(header, "COLUMNINFO") if len(items) >= 3 and items[0].isdecimal()
    ]
    by_number = {number(items[-1]): items for items in described}
    info = {
        quantity: by_number[code] for code, quantity in _QUANTITIES.items() if code in by_number
    }
    if "depth" not in info and "corrected_depth" in info:
        info["depth"] = info.pop("corrected_depth")
    if "depth" not in info or "qc" not in info:
        raise NoSoundings(
            "no #COLUMNINFO names a penetration length (quantity 1) and a cone resistance "
            "(quantity 2)"
        )
    if stated_unit(info["qc"][1]) in LENGTHS:
        raise NoSoundings(
            "its quantity 2 is a length, as in the report of a borehole, and no cone resistance"
        )

    # Read the rows that have all the columns.
    width = max(int(items[0]) for items in described)
    rows = _rows(header, body)
    whole = [
        row for row in rows if len(row) >= width and not any(row[_declared_width(header, width) :])
    ]
    if rows and not whole:
        raise InputError(f"the rows do not have the {width} columns that the header describes")
    cells = {
        quantity: [row[int(items[0]) - 1] for row in whole] for quantity, items in info.items()
    }
    columns = numbers(cells)
    notes = text_notes(cells, columns)

    # Each column has its own mark for a missing value.
    voids = {
        number(items[0]): number(items[1])
        for items in _items(header, "COLUMNVOID")
        if len(items) > 1
    }
    for quantity, values in columns.items():
        void = voids.get(int(info[quantity][0]), np.nan)
        values[np.isclose(values, void, rtol=1e-9, atol=0)] = np.nan

    if "u2" not in columns or np.isnan(columns["u2"]).all():
        notes += unused_pore_pressure(
            [name for code, name in _OTHER_PORE_PRESSURES.items() if code in by_number]
        )
    stated = _header_number(header, "LASTSCAN", 0)
    if stated not in (None, len(rows)):
        notes.append(WRONG_LASTSCAN(stated=stated, found=len(rows)))

    variables = {number(items[0]): [*items, "", ""] for items in _items(header, "MEASUREMENTVAR")}
    _, predrilled, unit = variables.get(_PREDRILLED, ["", "", ""])[:3]
    depth = optional_number(predrilled)
    if depth:  # in metres, as the format fixes it, unless a unit is stated
        depth = abs(depth) * factor("predrilled", stated_unit(unit) or "m")

    sounding = assembled(
        columns,
        {quantity: items[1] for quantity, items in info.items()} | dict(units),
        name=_first_value(header, "TESTID") or name,
        **position(_header_number(header, "XYID", 1), _header_number(header, "XYID", 2)),
        geographic=_header_number(header, "XYID", 0) in _GEOGRAPHIC,
        ground=_header_number(header, "ZID", 1),
        area_ratio=optional_number(variables.get(_AREA_RATIO, ["", ""])[1]),
        predrilled=depth,
        dropped={"with a wrong number of values": len(rows) - len(whole)},
        notes=notes,
    )
    return [sounding]


def _unquoted(line: str) -> str:
    """Remove the quotation marks in which a spreadsheet saves a line with commas."""
    found = _QUOTED_LINE.fullmatch(line)
    return found[1].replace('""', '"') if found else line


def _require_cone_test(header: _Header) -> None:
    """Raise `NoSoundings` for another kind of report, whose quantities have other numbers."""
    codes = " ".join([*header.get("REPORTCODE", []), *header.get("PROCEDURECODE", [])]).upper()
    for code, kind in _OTHER_REPORTS.items():
        if code in codes and "CPT" not in codes:
            raise NoSoundings(f"is the report of {kind}, and holds no cone penetration test")


def _header_and_body(lines: list[str]) -> tuple[_Header, list[str]]:
    """Split a file into its header, as the values of each key, and the lines after it."""
    header: dict[str, list[str]] = defaultdict(list)
    for index, line in enumerate(lines):
        key, _, value = line.strip().partition("=")
        if key.startswith("#"):
            key = key[1:].strip().upper()
            if key == "EOH":
                return header, lines[index + 1 :]
            header[key].append(value.strip())
    raise InputError("the header has no end (#EOH=); the file may be cut off")


def _rows(header: _Header, body: list[str]) -> list[list[str]]:
    """Split the body into rows of cells, by the separators that the header declares."""
    end = _first_value(header, "RECORDSEPARATOR")
    if end:
        body = [record for line in body for record in line.split(end)]
    records = [record for record in body if record.strip() and not record.lstrip().startswith("#")]
    require_row_limit(len(records))
    separator = _first_value(header, "COLUMNSEPARATOR") or (
        ";" if records and ";" in records[0] else None
    )
    return [[cell.strip() for cell in record.split(separator)] for record in records]


def _declared_width(header: _Header, described: int) -> int:
    """The most columns that a row may have; any number, if the header declares one of text.

    It is the greater of #COLUMN and the number of columns `described`; 1000 stands for any number.
    """
    if "COLUMNTEXT" in header:
        return 1000
    return max(described, int(_header_number(header, "COLUMN", 0) or 0))


def _first_value(header: _Header, key: str) -> str:
    """The value of a key's first line, or ""."""
    return header[key][0] if header.get(key) else ""


def _items(header: _Header, key: str) -> list[list[str]]:
    """The comma-separated items of each of a key's lines."""
    return [
        [item.strip() for item in value.rstrip(", ").split(",")] for value in header.get(key, [])
    ]


def _header_number(header: _Header, key: str, place: int) -> float | None:
    """The number at the index `place` in a key's first line, or None."""
    items = _first_value(header, key).split(",")
    return optional_number(items[place]) if place < len(items) else None
