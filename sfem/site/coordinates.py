"""Positions and ground levels from a table beside the soundings."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, in_file
from sfem.basics.files import read_bytes
from sfem.site.columns import find_table, geographic
from sfem.site.headings import folded
from sfem.site.numbers import without_voids
from sfem.site.sheets import MAX_BYTES, sheets_of

_SITE_IN_DEGREES = 0.2
"""Positions that span less than this, and that could be degrees, are degrees: no two cones are so close in metres."""


class Coordinates:
    """A table with a name, x, y and optionally a ground level in each row. Without a heading, the names come first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with in_file(path):
            sheets = sheets_of(read_bytes(path, MAX_BYTES))
            found = (
                find_table(sheet, ("x", "y"), ("name", "ground", "z"), named)
                for named in ({}, {"name": "1"})
                for sheet in sheets
            )
            table = next((each for each in found if each and "name" in each.cells), None)
            if table is None:
                if any(find_table(sheet, ("longitude", "latitude")) for sheet in sheets):
                    raise geographic()
                raise InputError(
                    "a table of coordinates needs a row of headings: name, x, y, ground"
                )
            values = table.numbers()
            rows = table.data_rows(values)
            table.require_numbers(values, rows, or_blank=True)
            columns = {
                name: table.in_metres(name, without_voids(column))
                for name, column in values.items()
            }
            if "z" in columns:
                columns.setdefault("ground", columns.pop("z"))
            refuse_degrees(np.column_stack([columns["x"], columns["y"]]))
            self._places: dict[str, dict[str, float]] = {}
            for row in rows:
                if not (name := table.cells["name"][row]):
                    raise InputError("the row has no name", f"line {table.lines[row]}")
                place = {
                    key: float(column[row])
                    for key, column in columns.items()
                    if np.isfinite(column[row])
                }
                if ("x" in place) != ("y" in place):
                    raise InputError(
                        f"'{name}' has only one of x and y", f"line {table.lines[row]}"
                    )
                if self._places.setdefault(name, place) != place:
                    raise InputError(
                        f"'{name}' is given twice, at different places", f"line {table.lines[row]}"
                    )

    def place(self, names: Sequence[str]) -> dict[str, float]:
        """The x, y and ground of the first of `names` in the table, as typed or else in any letter case and spacing."""
        for same in (str, _spelling):
            for name in names:
                found = [place for key, place in self._places.items() if same(key) == same(name)]
                if len(found) == 1:
                    return found[0]
        return {}


def _spelling(name: str) -> tuple[str, list[str]]:
    """A name without its letter case and spacing, in which CPT1-1 still differs from CPT11."""
    return folded(name), re.findall(r"\d+", name)


def refuse_degrees(plan: Floats) -> None:
    """Raise `InputError` if (n, 2) positions can only be longitudes and latitudes."""
    plan = plan[np.isfinite(plan).all(axis=1)]
    if (
        len(plan)
        and np.abs(plan).max() <= 180
        and 0 < np.ptp(plan, axis=0).max() < _SITE_IN_DEGREES
    ):
        raise geographic()
