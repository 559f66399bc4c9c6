"""Reading soundings from CSV, text or XLSX tables with columns of depth and qc.

A table holds one sounding, or several with a column of names.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError
from sfem.site.columns import Table, find_table, headings_met, is_letter
from sfem.site.headings import heading_and_unit, heading_match
from sfem.site.labels import FACTS, labelled_facts
from sfem.site.numbers import first_text, is_number, optional_number, without_voids
from sfem.site.sheets import Sheet
from sfem.site.sounding import OTHER_SKIPPED, NoSoundings, Sounding, assembled, with_notes
from sfem.site.units import LENGTH_QUANTITIES, known_unit

_CHANNELS = ("depth", "qc", "fs", "u2", "qt")
QUANTITIES = (*_CHANNELS, *FACTS)

_LABELS_WITHIN = 100  # rows of a sheet with no readings
_LISTED_COLUMNS = 12

TEXT_AT_LINE = Message(
    "table.text_at_line", "{quantity} is '{text:.20}' at line {line}, not a number"
)
UNREAD_COLUMNS = Message(
    "table.unread_columns",
    "not read: {columns};",
    "if {missing} is among them, name its column as --column {example}=HEADING",
)
LABEL_OVERRIDDEN = Message(
    "table.label_overridden",
    "{fact} is {column:.10g} as in its column, and not {label:.10g} as in a labelled cell",
)


def read(
    sheets: list[Sheet], name: str, units: Mapping[str, str], named: Mapping[str, str]
) -> list[Sounding]:
    """Read the soundings in a file's sheets.

    `name` serves for a sounding without one. `units` and `named` override the quantities' units and
    headings. Positions come from columns, from the lines above the table, or from other sheets.
    """
    tables = {
        sheet.name: find_table(sheet, _CHANNELS[:2], QUANTITIES[2:], named) for sheet in sheets
    }
    found = {title: table for title, table in tables.items() if table}
    if not found:
        raise _no_table(sheets, named)
    other_sheets = [
        sheet.top(_LABELS_WITHIN) for sheet in sheets if sheet.name not in found and len(found) == 1
    ]
    soundings = []
    empty = []
    for title, table in found.items():
        facts, remarks = labelled_facts([table.preamble, *other_sheets], table.decimal_mark())
        facts.setdefault("name", name if len(found) == 1 else title)
        remarks += table.remarks()

        # The user's units override those in the headings, which override those in a note.
        stated = (
            _footer_units(table)
            | {quantity: unit for quantity, unit in table.units.items() if unit}
            | dict(units)
        )
        parsed = table.numbers()
        values = {quantity: without_voids(column) for quantity, column in parsed.items()}
        if "qt" not in values and heading_match(table.headings["qc"], "qt"):
            values["qt"] = values["qc"]  # or the pore pressure would correct it a second time
            stated["qt"] = stated.get("qc", "")
        for quantity in ("x", "y"):
            if quantity in facts and quantity not in named and is_letter(table, quantity):
                del values[quantity]
        for rows, own in _rows_by_sounding(table, values):
            columns = {
                quantity: values[quantity][rows] for quantity in _CHANNELS if quantity in values
            }
            _require_one_push(columns["depth"], [table.lines[row] for row in rows])
            notes = [*remarks, *_text_cells(table, parsed, rows), *_unread_columns(table, rows)]
            notes += _overridden(facts, own)
            try:
                soundings.append(assembled(columns, stated, notes=notes, **_header(facts | own)))
            except NoSoundings as error:
                empty.append(OTHER_SKIPPED(reason=error.message))
    if not soundings and not empty:
        raise NoSoundings("has no rows below its headings")
    return with_notes(soundings, empty)


def _no_table(sheets: list[Sheet], named: Mapping[str, str]) -> NoSoundings:
    """Return the error for a file with no columns of depth and qc."""
    for sheet in sheets:
        table = find_table(
            sheet, ("z", "qc"), named={key: given for key, given in named.items() if key == "qc"}
        )
        if table and "depth" not in named:
            heading = heading_and_unit(table.headings["z"])[0].strip()
            remedy = (
                f"if '{heading}' is the depth and not an elevation, give --column depth={heading}"
            )
            return NoSoundings(f"has no column of depth; {remedy}")
    cause = "is no GEF, BRO-XML, AGS or SGF file, and no table with columns of depth and qc"
    remedy = "name them as --column depth=HEADING --column qc=HEADING, or by their numbers"
    return NoSoundings(f"{cause}{headings_met(sheets)}; {remedy}")


def _rows_by_sounding(
    table: Table, values: Mapping[str, Floats]
) -> Iterator[tuple[list[int], dict[str, Any]]]:
    """Yield each sounding's row indices, and the metadata in its columns, such as x and y.

    A row with no name belongs to the sounding above it.
    """
    names = table.cells.get("name", [""] * len(table.lines))
    numeric = np.isfinite(values["depth"]) | np.isfinite(values["qc"])
    if len(set(np.array(names)[numeric])) == numeric.sum() > 1:  # a running number, not a name
        names = [""] * len(names)
    if not any(names):
        names = _names_by_position(values)
    parts: dict[str, list[int]] = {}
    current = next((name for name, is_data in zip(names, numeric, strict=True) if is_data), "")
    for row, name in enumerate(names):
        current = name if name and numeric[row] else current
        parts.setdefault(current, []).append(row)
    for name, rows in parts.items():
        own: dict[str, Any] = {"name": name} if name else {}
        for fact in set(FACTS) & set(values):
            column = values[fact][rows]
            column = table.in_metres(fact, column) if fact in LENGTH_QUANTITIES else column
            if np.isfinite(column).any():
                own[fact] = float(column[np.isfinite(column)][0])
        yield rows, own


def _names_by_position(values: Mapping[str, Floats]) -> list[str]:
    """Name the rows after their positions, if one depth occurs at several of them.

    Otherwise the names are empty: the rows are one sounding, which may drift.
    """
    depth = values["depth"]
    rows = np.column_stack([depth, *(values.get(key, depth * np.nan) for key in "xy")])
    whole = np.isfinite(rows).all(axis=1)
    several = len(np.unique(rows[whole], axis=0)) > len(np.unique(depth[whole]))
    return [
        f"({x:.10g}, {y:.10g})" if several and known else ""
        for (_, x, y), known in zip(rows, whole, strict=True)
    ]


def _require_one_push(depth: Floats, lines: list[int]) -> None:
    """Refuse depths that begin again from near the top, as those of a second sounding do."""
    rows = np.flatnonzero(np.isfinite(depth))
    rows = rows[np.diff(depth[rows], prepend=np.nan) != 0]
    _, first, same = np.unique(depth[rows], return_index=True, return_inverse=True)
    again = np.flatnonzero(first[same] < np.arange(len(rows)))
    if len(again) > 1 and first[same[again[0]]] < again[0] / 2:
        remedy = (
            "give each sounding a sheet or a file, or name the column that parts them as "
            "--column name=HEADING"
        )
        raise InputError(f"the depths begin again; {remedy}", f"line {lines[rows[again[0]]]}")


def _header(facts: dict[str, Any]) -> dict[str, Any]:
    """Turn metadata into a sounding's attributes. Longitude and latitude serve if there is no x."""
    degrees = facts.pop("longitude", None), facts.pop("latitude", None)
    if "x" not in facts and None not in degrees:
        facts |= {"x": degrees[0], "y": degrees[1], "geographic": True}
    return facts


def _footer_units(table: Table) -> dict[str, str]:
    """Find units that a note above or below the rows states, as in "depth in m, qc: MPa"."""
    notes = [*table.preamble, *list(zip(*table.cells.values(), strict=True))[-10:]]
    text = " ".join(cell for row in notes for cell in row if optional_number(cell) is None)
    units = {}
    for quantity in set(_CHANNELS) & set(table.cells):
        pattern = rf"\b{re.escape(table.headings[quantity])}\s*(?:[:=(\[]|\sin\s)\s*([\w/²^]+)"
        stated = {known_unit(word) for word in re.findall(pattern, text, re.IGNORECASE)} - {None}
        if len(stated) == 1:
            units[quantity] = str(stated.pop())
    return units


def _text_cells(table: Table, values: Mapping[str, Floats], rows: list[int]) -> list[Diagnostic]:
    """Return a note on the first cell of each column that holds text."""
    notes = []
    for quantity, column in values.items():
        cells = [table.cells[quantity][row] for row in rows]
        index = first_text(cells, column[rows])
        if index is not None:
            notes.append(
                TEXT_AT_LINE(quantity=quantity, text=cells[index], line=table.lines[rows[index]])
            )
    return notes


def _unread_columns(table: Table, rows: list[int]) -> list[Diagnostic]:
    """Return a note that names the other columns of numbers, if fs or u2 is missing."""
    missing = [quantity for quantity in ("fs", "u2") if quantity not in table.cells]
    if not missing:
        return []
    unread = [
        f"'{heading:.30}'"
        for heading, cells in table.others
        if any(is_number(cells[row]) for row in rows)
    ]
    if not unread:
        return []
    listed = ", ".join(unread[:_LISTED_COLUMNS]) + (
        " and others" if len(unread) > _LISTED_COLUMNS else ""
    )
    return [UNREAD_COLUMNS(columns=listed, missing=" or ".join(missing), example=missing[-1])]


def _overridden(labelled: Mapping[str, Any], own: Mapping[str, Any]) -> list[Diagnostic]:
    """Return a note for each number in which a sounding's columns override a labelled cell.

    `own` holds the metadata from the columns, and `labelled` those from cells outside the table.
    Differences of up to 0.01 are ignored.
    """
    return [
        LABEL_OVERRIDDEN(fact=fact, column=own[fact], label=labelled[fact])
        for fact in FACTS
        if fact != "name"
        and fact in own
        and fact in labelled
        and abs(own[fact] - labelled[fact]) > 0.01
    ]
