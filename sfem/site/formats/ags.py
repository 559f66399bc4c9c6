"""Reading AGS files of editions 3 and 4.

AGS is the format of the Association of Geotechnical and Geoenvironmental Specialists.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError
from sfem.site.headings import tidied
from sfem.site.numbers import is_blank, numbers, optional_number, without_voids
from sfem.site.sheets import delimited_rows, lines_of
from sfem.site.sounding import (
    OTHER_SKIPPED,
    NoSoundings,
    Sounding,
    assembled,
    text_notes,
    with_notes,
)
from sfem.site.units import factor

SIGNATURE = re.compile(
    r'^[ \t]*"?(?:GROUP"?[ \t]*[,;\t][ \t]*"?\w{3,5}|\*\*\??\w{3,5})"?[,; \t"]*\n'
    r'\s*"?(?:HEADING|\*)',
    re.IGNORECASE | re.MULTILINE,
)

WRONG_LENGTH = "with a wrong number of values"

_CONE_GROUPS = {
    "SCPT": {
        "depth": "DPTH",
        "qc": "RES",
        "fs": "FRES",
        "u2": "PWP2",
        "qt": "QT",
        "u1": "PWP1",
        "u3": "PWP3",
    },
    "CPTT": {
        "depth": "DPTH",
        "qc": "QC",
        "fs": "FS",
        "u2": "U2",
        "qt": "QT",
        "u1": "U1",
        "u3": "U3",
    },
    "STCN": {
        "depth": "DPTH",
        "qc": "RES",
        "fs": "FRES",
        "u2": "PWP2",
        "qt": "QT",
        "u1": "PWP1",
        "u3": "PWP3",
    },
}
"""The groups of cone readings in AGS 4, 4.2 and 3, with the suffix of each quantity's heading."""

_TEST_GROUPS = {"SCPT": "SCPG", "CPTT": "CPTG"}
_NATIONAL = {"x": "NATE", "y": "NATN", "ground": "GL"}
_LOCAL = {"x": "LOCX", "y": "LOCY", "ground": "LOCZ"}

REPEATED_HEADING = Message(
    "ags.repeated_heading", "{heading} is given twice, and the first is used"
)
UNIT_COUNT = Message(
    "ags.unit_count", "there are {units} units for {headings} headings;", "check the units"
)
BAD_LOCATION_ROW = Message(
    "ags.bad_location_row", "its row of {group} has a wrong number of values, and is not used"
)
TEXT_IN_LOCATION = Message("ags.text_in_location", "{heading} is '{text:.20}', not a number")
IN_TWO_GROUPS = Message("ags.in_two_groups", "{hole} is in {group} too, where it is not read")
ROWS_DROPPED = Message(
    "ags.rows_dropped", "dropped {count:,} of the rows of '{hole:.30}', " + WRONG_LENGTH
)
PWP1_AS_U2 = Message(
    "ags.pwp1_as_u2",
    "STCN_PWP1 is taken as u2;",
    "if its filter was on the face, give --column u2=STCN_PWP2",
)
OTHER_PORE_PRESSURE = Message(
    "ags.other_pore_pressure",
    "the pore pressure is {channel}, which is not used;",
    "if it was measured behind the cone, give --column u2={heading}",
)
MIXED_AREA_RATIOS = Message(
    "ags.mixed_area_ratios", "the pushes have different area ratios, so none is used"
)


@dataclass
class Group:
    """One table of the file.

    Attributes
    ----------
    rows
        The rows that have a cell for each heading.
    dropped
        The other rows.
    fault
        Why the group cannot be read. It is raised only if the group is needed.
    """

    headings: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    dropped: list[list[str]] = field(default_factory=list)
    fault: InputError | None = None

    def column(self, *headings: str) -> list[str]:
        """Return the cells under the first of `headings` that the group has, or else empty ones."""
        if self.fault:
            raise self.fault
        place = self._column_index(headings)
        return ["" if place is None else row[place] for row in self.rows]

    def unit(self, heading: str) -> str:
        """Return a column's unit, or ""."""
        place = self._column_index((heading,))
        return self.units[place] if place is not None and place < len(self.units) else ""

    def holes(self) -> list[str]:
        """Return the name of each row's location."""
        return [tidied(cell) for cell in self.column("LOCA_ID", "HOLE_ID")]

    def dropped_by_hole(self) -> Counter[str]:
        """Count the dropped rows at each location."""
        place = self._column_index(("LOCA_ID", "HOLE_ID")) or 0
        return Counter(tidied("".join(row[place : place + 1])) for row in self.dropped)

    def column_notes(self, headings: list[str]) -> list[str]:
        """Return notes on repeated headings or misplaced units, which may make columns wrong."""
        notes: list[str] = [
            REPEATED_HEADING(heading=name) for name in headings if self.headings.count(name) > 1
        ]
        if self.units and not _fits(self.units, len(self.headings)):
            notes.append(UNIT_COUNT(units=len(self.units), headings=len(self.headings)))
        return notes

    def _column_index(self, headings: tuple[str, ...]) -> int | None:
        """The index of the first of `headings` that the group has, or None."""
        return next(
            (self.headings.index(heading) for heading in headings if heading in self.headings), None
        )


def _fits(row: list[str], width: int) -> bool:
    """True if a row has a cell for each heading. A spreadsheet may have added empty ones."""
    return len(row) >= width and not any(row[width:])


def groups_of(text: str) -> dict[str, Group]:
    """Parse the tables of an AGS file, by name."""
    found = re.search(r'^[ \t]*"?(?:HEADING|\*\w+)"? *([,;\t])', text, re.IGNORECASE | re.MULTILINE)
    separator = found[1] if found else ","
    lines = lines_of(text.rstrip())
    # A file that ends inside a quoted cell was cut off. Without that cell, its row is too short and
    # is dropped.
    if re.match(r'\s*"[^"]+"[,;\t]', lines[-1]) and lines[-1].count('"') % 2:
        lines[-1] = lines[-1].rpartition('"')[0].rstrip().removesuffix(separator)
    rows = delimited_rows(lines, separator)
    is_edition_3 = any(row and row[0].startswith("**") for row in rows)

    # Join the parts of a group that is given more than once.
    groups: dict[str, Group] = {}
    for name, line, part in _edition_3(rows, lines) if is_edition_3 else _edition_4(rows):
        group = groups.setdefault(name, Group(part.headings, part.units))
        if part.headings not in ([], group.headings) or part.units not in ([], group.units):
            cause = (
                f"the group {name} is given twice, with other headings or units; save each part "
                "as a file"
            )
            group.fault = InputError(cause, f"line {line}")
        for row in part.rows:
            (group.rows if _fits(row, len(group.headings)) else group.dropped).append(row)
    return groups


def _headings(cells: list[str]) -> list[str]:
    """Normalise a row of headings, and drop only the empty cells at its end.

    They become upper case, without AGS3's leading * and ?.
    """
    count = max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
    return [cell.lstrip("*?").upper() for cell in cells[:count]]


def _edition_4(rows: list[list[str]]) -> list[tuple[str, int, Group]]:
    """Parse AGS4 rows into the name, the first line and the unchecked contents of each group."""
    parts = []
    name = ""
    group = Group()
    for line, row in enumerate(rows, 1):
        kind = row[0].upper() if row else ""
        if kind == "GROUP" and len(row) > 1:
            name = row[1].upper()
            group = Group()
            parts.append((name, line, group))
        elif kind == "HEADING":
            if group.headings:
                group = Group()
                parts.append((name, line, group))
            group.headings = _headings(row[1:])
        elif kind == "UNIT":
            if group.units:
                group = Group(group.headings)
                parts.append((name, line, group))
            group.units = row[1:]
        elif kind == "DATA":
            group.rows.append(row[1:])
        elif kind != "TYPE" and group.headings and sum(map(bool, row)) > 1:
            raise InputError(
                f"a row must begin with GROUP, HEADING, UNIT, TYPE or DATA, not '{kind:.20}'",
                f"line {line}",
            )
    return parts


def _edition_3(rows: list[list[str]], lines: list[str]) -> list[tuple[str, int, Group]]:
    """Parse AGS3 rows, with the same result as `_edition_4`.

    Headings and units may go on over several lines, and ``<CONT>`` continues a row.
    """
    parts = []
    group = Group()
    for line, (row, text) in enumerate(zip(rows, lines, strict=False), 1):
        if not any(row):
            continue
        first = row[0].upper()
        # A line that is continued ends in a separator, which is no cell.
        continued = row[:-1] if re.search('"[,;]$', text.strip()) else row
        if first.startswith("**"):
            group = Group()
            parts.append((first.lstrip("*?"), line, group))
        elif first.startswith("*") and not group.rows:
            group.headings += _headings(row)
        elif first == "<UNITS>" or (
            not group.rows and 0 < len(group.units) < len(group.headings) > len(continued)
        ):
            group.units += continued
        elif first == "<CONT>" and group.rows:
            pairs = zip_longest(group.rows[-1], ["", *row[1:]], fillvalue="")
            group.rows[-1] = [start + rest for start, rest in pairs]
        else:
            group.rows.append(row)
    return parts


def _locations(groups: Mapping[str, Group]) -> tuple[str, Group]:
    """The name and the contents of the group of locations: LOCA, or HOLE in AGS3."""
    name = "LOCA" if "LOCA" in groups else "HOLE"
    return name, groups.get(name, Group())


def places_of(groups: Mapping[str, Group]) -> dict[str, dict[str, Any]]:
    """Return the x, y and ground level of each location, in metres.

    They are in the local grid if the file has no national one. A value that is not given is left
    out of its location's dict.
    """
    prefix, group = _locations(groups)

    def metres(quantity: str, suffixes: Mapping[str, str]) -> Floats:
        """Each location's x, y or ground level in metres, in the grid of these heading suffixes."""
        heading = f"{prefix}_{suffixes[quantity]}"
        values = without_voids(numbers({heading: group.column(heading)})[heading])
        if not np.isfinite(values).any():
            return values
        return values * factor(quantity, group.unit(heading) or "m")

    plan = np.column_stack([metres("x", _NATIONAL), metres("y", _NATIONAL)])
    plan[(plan == 0).all(axis=1)] = np.nan  # two zeros mean that no position was entered
    if np.isnan(plan).all():
        plan = np.column_stack([metres("x", _LOCAL), metres("y", _LOCAL)])
    ground = metres("ground", _NATIONAL)
    if np.isnan(ground).all():
        ground = metres("ground", _LOCAL)

    places: dict[str, dict[str, Any]] = {}
    for hole, values in zip(group.holes(), np.column_stack([plan, ground]).tolist(), strict=True):
        place = places.setdefault(hole, {})
        for quantity, value in zip(_NATIONAL, values, strict=True):
            if np.isfinite(value) and place.setdefault(quantity, value) != value:
                raise InputError(f"the location '{hole}' is given twice, at different places")
    return places


def _place_notes(groups: Mapping[str, Group]) -> dict[str, list[str]]:
    """Return, for each location, notes on why its position or its level is not known."""
    prefix, group = _locations(groups)
    notes: dict[str, list[str]] = defaultdict(list)
    for hole in group.dropped_by_hole():
        notes[hole].append(BAD_LOCATION_ROW(group=prefix))
    for heading in (f"{prefix}_{suffix}" for suffix in _NATIONAL.values()):
        for hole, cell in zip(group.holes(), group.column(heading), strict=True):
            if optional_number(cell) is None and not is_blank(cell):
                notes[hole].append(TEXT_IN_LOCATION(heading=heading, text=cell))
    return notes


def read(
    text: str, name: str, units: Mapping[str, str], named: Mapping[str, str]
) -> list[Sounding]:
    """Read one sounding for each location with cone data, with its pushes joined.

    `name` serves for a location without one. `units` and `named` override the quantities' units and
    headings.
    """
    groups = groups_of(text)
    prefixes = [prefix for prefix in _CONE_GROUPS if prefix in groups]
    if not any(groups[prefix].rows for prefix in prefixes):
        damaged = [prefix for prefix in prefixes if groups[prefix].dropped]
        if damaged:
            raise InputError(
                f"the rows of {damaged[0]} do not have a value for each of its headings"
            )
        raise NoSoundings("holds no cone penetration test (no rows of SCPT, CPTT or STCN)")
    places = places_of(groups)
    place_notes = _place_notes(groups)
    soundings: dict[str, Sounding] = {}
    skipped = []
    for prefix in prefixes:
        dropped = groups[prefix].dropped_by_hole()
        for hole, columns, stated, notes in _readings(groups[prefix], prefix, named):
            if hole in soundings:
                skipped.append(IN_TWO_GROUPS(hole=hole, group=prefix))
                continue
            cone, cone_notes = _cone_details(groups, prefix, hole)
            try:
                soundings[hole] = assembled(
                    columns,
                    stated | dict(units),
                    name=hole or name,
                    **places.get(hole, {}),
                    **cone,
                    dropped={WRONG_LENGTH: dropped.pop(hole, 0)},
                    notes=[*notes, *cone_notes, *place_notes[hole]],
                )
            except NoSoundings as error:
                skipped.append(OTHER_SKIPPED(reason=error.message))
        skipped += [ROWS_DROPPED(count=count, hole=hole) for hole, count in dropped.items()]
    return with_notes(list(soundings.values()), skipped)


def _readings(
    group: Group, prefix: str, named: Mapping[str, str]
) -> Iterator[tuple[str, dict[str, Floats], dict[str, str], list[str]]]:
    """Yield each location of a group of readings, with its columns, their units, and notes.

    `prefix` is the group's name, such as SCPT. `named` overrides the quantities' headings.
    """
    headings = {quantity: f"{prefix}_{suffix}" for quantity, suffix in _CONE_GROUPS[prefix].items()}
    if prefix == "CPTT" and not any(group.column(headings["depth"])):
        headings["depth"] = "CPTT_PLEN"
    chosen = {
        quantity: str(given).upper() for quantity, given in named.items() if quantity in headings
    }
    chosen = {
        quantity: heading for quantity, heading in chosen.items() if heading in group.headings
    }
    headings |= chosen
    cells = {quantity: group.column(heading) for quantity, heading in headings.items()}
    values = numbers(cells)
    rows = defaultdict(list)
    for index, hole in enumerate(group.holes()):
        rows[hole].append(index)

    for hole, indices in rows.items():
        columns = {quantity: column[indices] for quantity, column in values.items()}
        stated = {quantity: group.unit(heading) for quantity, heading in headings.items()}
        notes = group.column_notes(list(headings.values()))
        counts = {
            name: np.count_nonzero(np.nan_to_num(without_voids(columns[name])))
            for name in ("u1", "u2", "u3")
        }
        others = {name: columns.pop(name) for name in ("u1", "u3")}
        notes += text_notes(
            {quantity: [cells[quantity][index] for index in indices] for quantity in columns},
            columns,
        )

        # Most of the pore pressures may be in another column than that of u2.
        fullest = max(others, key=lambda name: counts[name])
        if "u2" not in chosen and counts[fullest] > 2 * counts["u2"]:
            if prefix == "STCN" and fullest == "u1":
                # AGS3 numbers the pore pressures, and names no filter.
                columns["u2"] = others["u1"]
                stated["u2"] = stated["u1"]
                notes.append(PWP1_AS_U2())
            else:
                notes.append(OTHER_PORE_PRESSURE(channel=fullest, heading=headings[fullest]))
        yield hole, columns, stated, notes


def _cone_details(
    groups: Mapping[str, Group], prefix: str, hole: str
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Return the area ratio and the pre-drilled depth of a location's pushes, and notes.

    The area ratio is None unless the pushes give exactly one value. The depth is their least, in
    metres, or None.
    """
    name = _TEST_GROUPS.get(prefix, "")
    tests = groups.get(name, Group())

    def given(heading: str) -> set[float]:
        """The distinct numbers under a heading, in this location's rows."""
        cells = (
            cell
            for own, cell in zip(tests.holes(), tests.column(heading), strict=True)
            if own == hole
        )
        return {value for value in map(optional_number, cells) if value is not None}

    ratios = given(f"{name}_CAR")
    depths = given(f"{name}_PED")
    cone: dict[str, float | None] = {"area_ratio": None, "predrilled": None}
    if len(ratios) == 1:
        cone["area_ratio"] = min(ratios)
    if depths:
        cone["predrilled"] = min(depths) * factor("predrilled", tests.unit(f"{name}_PED") or "m")
    notes = [MIXED_AREA_RATIOS()] if len(ratios) > 1 else []
    return cone, notes
