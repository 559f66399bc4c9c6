"""Positions and ground levels from a table beside the soundings."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, in_file
from sfem.basics.files import read_bytes
from sfem.site.columns import Table, find_table, geographic
from sfem.site.headings import folded
from sfem.site.numbers import without_voids
from sfem.site.sheets import MAX_BYTES, sheets_of

_SITE_IN_DEGREES = 0.2
"""Positions that could be degrees are taken as such if they span less than this.

No two cones are so close in metres.
"""


class Coordinates:
    """A table with a name, x, y and optionally a ground level in each row.

    If no heading says which column holds the names, it is the first.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with in_file(path):
            self._places = _places_by_name(_coordinates_table(path))

    def place(self, names: Sequence[str]) -> dict[str, float]:
        """Return x, y and ground level for the first of `names` in the table, or an empty dict.

        The names are tried as typed, and then in any letter case and spacing.
        """
        for spelling in (str, _spelling):
            for name in names:
                found = [
                    place for key, place in self._places.items() if spelling(key) == spelling(name)
                ]
                if len(found) == 1:
                    return found[0]
        return {}


def _coordinates_table(path: Path) -> Table:
    """Find the table of names and positions in a file."""
    sheets = sheets_of(read_bytes(path, MAX_BYTES))
    for named in ({}, {"name": "1"}):
        for sheet in sheets:
            table = find_table(sheet, ("x", "y"), ("name", "ground", "z"), named)
            if table and "name" in table.cells:
                return table
    if any(find_table(sheet, ("longitude", "latitude")) for sheet in sheets):
        raise geographic()
    raise InputError("a table of coordinates needs a row of headings: name, x, y, ground")


def _places_by_name(table: Table) -> dict[str, dict[str, float]]:
    """Read each name's x, y and ground in metres, as far as the table gives them."""
    values = table.numbers()
    rows = table.data_rows(values)
    table.require_numbers(values, rows, or_blank=True)
    columns = {
        name: table.in_metres(name, without_voids(column)) for name, column in values.items()
    }
    if "z" in columns:
        columns.setdefault("ground", columns.pop("z"))
    refuse_degrees(np.column_stack([columns["x"], columns["y"]]))

    places: dict[str, dict[str, float]] = {}
    for row in rows:
        name = table.cells["name"][row]
        line = f"line {table.lines[row]}"
        if not name:
            raise InputError("the row has no name", line)
        place = {
            key: float(column[row]) for key, column in columns.items() if np.isfinite(column[row])
        }
        if ("x" in place) != ("y" in place):
            raise InputError(f"'{name}' has only one of x and y", line)
        if places.setdefault(name, place) != place:
            raise InputError(f"'{name}' is given twice, at different places", line)
    return places


def _spelling(name: str) -> tuple[str, list[str]]:
    """A key for a name that ignores letter case and spacing, but tells CPT1-1 from CPT11."""
    return folded(name), re.findall(r"\d+", name)


def refuse_degrees(plan: Floats) -> None:
    """Raise `InputError` if (n, 2) positions can only be longitudes and latitudes.

    That is assumed if all lie within ±180, and they differ, but by less than 0.2.
    """
    plan = plan[np.isfinite(plan).all(axis=1)]
    if (
        len(plan)
        and np.abs(plan).max() <= 180
        and 0 < np.ptp(plan, axis=0).max() < _SITE_IN_DEGREES
    ):
        raise geographic()
