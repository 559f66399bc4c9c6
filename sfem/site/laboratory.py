"""Values of a property at points, from a table or an AGS file, and their check of a relation."""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import special

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError, counted, in_file
from sfem.basics.files import decode, read_bytes
from sfem.site.columns import Table, find_table, geographic
from sfem.site.coordinates import Coordinates, refuse_degrees
from sfem.site.doubts import as_sentence
from sfem.site.formats import ags
from sfem.site.headings import heading_and_unit
from sfem.site.layer import Layer, no_data
from sfem.site.numbers import first_text, numbers, without_voids
from sfem.site.sheets import MAX_BYTES, sheets_of
from sfem.site.sounding import NoSoundings
from sfem.site.units import factor

MAX_VALUES = 5000
"""The most values in a layer."""

_AGS_STRENGTHS = ("TRIT_CU", "TRIX_CU", "TRIG_CU")
_SPECIMEN = ("SAMP_TOP", "SAMP_REF", "SAMP_TYPE", "SAMP_ID", "SPEC_REF", "SPEC_DPTH")
_TEST_ERRORS = np.geomspace(0.05, 1.0, 40)
"""Equally likely values of the unknown sd of a test's logarithm about the field."""

NEGATIVE_DEPTHS = Message(
    "values.negative_depths", "The depths are negative, and are taken to lie below the ground."
)
ABOVE_GROUND = Message(
    "values.above_ground",
    "The elevation lies above the ground in {rows};",
    "a depth must be headed 'depth'.",
)
OTHER_SHEET = Message(
    "values.other_sheet",
    "The sheet '{sheet}' has such values too, and is not read;",
    "join the sheets to use them.",
)
OTHER_HEADING = Message(
    "values.other_heading",
    "{heading} has values too, which --column value={heading} reads instead.",
)
TEXT_VALUES = Message(
    "values.text", "Text such as '{text:.20}' in {heading} is no number, and is left out."
)
STAGES_AVERAGED = Message(
    "values.stages_averaged",
    "{results} results of {heading} are averaged into {specimens} specimens.",
)


@dataclass(frozen=True, eq=False)
class PointValues(Checked):
    """Values of one property at (n, 3) points: x, y and elevation, in metres.

    `dropped` counts the file's rows that were left out, by cause.
    """

    points: Floats
    values: Floats
    quantity: str = "value"
    unit: str = ""
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("points", "values"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        if (
            self.values.ndim != 1
            or self.points.shape != (len(self.values), 3)
            or not np.isfinite(self.points).all()
        ):
            raise InputError("must hold x, y and the elevation for each value", "points")

    def layer(self, between: tuple[float, float]) -> Layer:
        """Select the values between two elevations. Those with the same x and y form a borehole.

        The layer holds their natural logarithms, so a value that is not positive is refused.
        """
        z = self.points[:, 2]
        inside = (between[0] <= z) & (z <= between[1])
        if not inside.any():
            raise no_data(between, z.min(), z.max())
        if inside.sum() > MAX_VALUES:
            raise InputError(
                f"the layer has {inside.sum():,} values, and the limit is {MAX_VALUES:,}", "between"
            )
        wrong = np.flatnonzero(inside & ~(np.isfinite(self.values) & (self.values > 0)))
        if wrong.size:
            value = f"{self.quantity} is {self.values[wrong[0]]:g} at the elevation {z[wrong[0]]:g}"
            raise InputError(
                f"{value}, outside the range of a lognormal field, whose values are positive"
            )
        plan, hole = np.unique(self.points[inside, :2], axis=0, return_inverse=True)
        refuse_degrees(plan)
        names = tuple(f"({x:.10g}, {y:.10g})" for x, y in plan)
        return Layer(
            names, plan, hole.ravel(), z[inside], np.log(self.values[inside]), 0.0, between
        )


def read_values(
    path: str | os.PathLike[str],
    *,
    coordinates: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> PointValues:
    """Read laboratory or field values, in the unit that the file gives them in.

    A table has a column ``value`` (or ``su`` or ``cu``), and either x, y and ``z``, the elevation,
    or a ``depth`` below a ``ground`` level. With a column ``name``, the position and ground may
    come from `coordinates`. Of an AGS file, the triaxial strength is read, or the heading given as
    ``columns={"value": "ISPT_NVAL"}``.
    """
    path = Path(path)
    columns = dict(columns or {})
    units = dict(units or {})
    places = Coordinates(Path(coordinates)) if coordinates else None
    with in_file(path):
        data = read_bytes(path, MAX_BYTES)
        text = decode(data)
        if ags.SIGNATURE.search(text):
            found = _read_ags(text, columns.get("value"))
        else:
            found = _read_table(data, columns, units)

        # Place each row. The table of coordinates overrides the file.
        rows = {
            key: found.columns.get(key, np.full(len(found.names), np.nan))
            for key in ("x", "y", "ground", "depth")
        }
        if places:
            for hole in set(found.names):
                for key, value in places.place([hole]).items():
                    rows[key] = np.where(np.array(found.names) == hole, value, rows[key])
        if _z_is_the_ground(found):
            rows["ground"] = np.where(np.isnan(rows["ground"]), found.columns["z"], rows["ground"])

        # Find the elevations: from the depth and the ground where both are known, or else from z.
        notes = list(found.notes)
        if (rows["depth"] < 0).any() and not (rows["depth"] > 0).any():
            rows["depth"] = -rows["depth"]
            notes.append(NEGATIVE_DEPTHS())
        if "depth" in found.columns:
            z = rows["ground"] - rows["depth"]
            z = np.where(np.isnan(z), found.columns.get("z", np.nan), z)
        else:
            z = found.columns["z"]

        # Keep the rows with a value, all of which need a place.
        kept = np.isfinite(found.columns["value"])
        points = np.column_stack([rows["x"], rows["y"], z])
        if not kept.any():
            raise InputError(f"{found.quantity} has no values")
        lacking = np.flatnonzero(kept & np.isnan(points).any(axis=1))
        if lacking.size:
            what = (
                "elevation (z, or depth and ground)"
                if np.isfinite(points[lacking[0], :2]).all()
                else "coordinates"
            )
            remedy = "add the columns, name them with --column, or give --coordinates"
            raise InputError(f"no {what} for {found.labels[lacking[0]]}; {remedy}")

    above = int(np.sum(kept & (z > rows["ground"])))
    if above:
        notes.append(ABOVE_GROUND(rows=counted(above, "row")))
    dropped = +Counter(
        {"with no value": int((~kept).sum()) + found.blank, ags.WRONG_LENGTH: found.wrong_length}
    )
    return PointValues(
        points[kept],
        found.columns["value"][kept],
        found.quantity,
        found.unit,
        dropped,
        tuple(notes),
    )


@dataclass(frozen=True)
class _FileRows:
    """A file's rows, before they are placed.

    `names` are their boreholes, and `labels` name them in a message. `blank` and `wrong_length`
    count the rows that were already left out.
    """

    columns: dict[str, Floats]
    names: list[str]
    labels: list[str]
    quantity: str
    unit: str
    blank: int = 0
    notes: tuple[str, ...] = ()
    wrong_length: int = 0


def _z_is_the_ground(found: _FileRows) -> bool:
    """True if the column z is the ground level: each borehole has one z but several depths."""
    if not {"z", "depth"} <= found.columns.keys():
        return False
    columns = [
        found.names,
        *(found.columns[key].astype(str) for key in "xy" if key in found.columns),
    ]
    holes = list(zip(*columns, strict=True))
    levels = set(zip(holes, found.columns["z"].astype(str), strict=True))
    depths = set(zip(holes, found.columns["depth"].astype(str), strict=True))
    return len(set(holes)) == len(levels) < len(depths)


def _read_table(data: bytes, named: dict[str, str], units: Mapping[str, str]) -> _FileRows:
    """Read the values from the first sheet of a CSV, text or XLSX file that has their column."""
    sheets = sheets_of(data)
    optional = ("name", "x", "y", "z", "depth", "ground", "longitude")
    headings = [named["value"]] if "value" in named else ["value", "su", "cu"]
    tables: dict[str, Table | None] = {}
    for heading in headings:
        tables = {
            sheet.name: find_table(sheet, ["value"], optional, named | {"value": heading})
            for sheet in sheets
        }
        if any(tables.values()):
            break
    table = next(filter(None, tables.values()), None)
    if table is None:
        raise NoSoundings(
            f"has no column '{headings[0]}'; name the property's column as --column value=HEADING"
        )
    notes = [as_sentence(remark) for remark in table.remarks()]
    for title, other in tables.items():
        if other and other is not table:
            notes.append(OTHER_SHEET(sheet=title))
    if "longitude" in table.cells and "x" not in table.cells:
        raise geographic()
    if not {"z", "depth"} & set(table.cells):
        raise InputError("needs a column z (the elevation), or depth with a ground level")

    # Convert the lengths to metres.
    values = table.numbers()
    rows = table.data_rows(values)
    table.require_numbers(values, rows, or_blank=True)
    values = {key: without_voids(column) for key, column in values.items()}
    columns = {
        key: table.in_metres(key, column)
        for key, column in values.items()
        if key in ("x", "y", "z", "ground")
    }
    if "depth" in values:
        columns["depth"] = values["depth"] * factor(
            "depth", units.get("depth") or table.units["depth"]
        )
    names = table.cells.get("name", [""] * len(table.lines))
    return _FileRows(
        {key: column[rows] for key, column in (columns | {"value": values["value"]}).items()},
        [names[row] for row in rows],
        [f"line {table.lines[row]}" for row in rows],
        heading_and_unit(table.headings["value"])[0].strip(),
        table.units["value"],
        notes=tuple(notes),
    )


def _read_ags(text: str, heading: str | None) -> _FileRows:
    """Read the values under a heading of an AGS file; by default, the triaxial strengths.

    The stages of one specimen are not samples of their own, so they are averaged.
    """
    # Find the group that holds the values.
    groups = ags.groups_of(text)
    wanted = (heading.upper(),) if heading else _AGS_STRENGTHS
    found = [
        (name, key) for key in wanted for name, group in groups.items() if key in group.headings
    ]
    if not found:
        raise NoSoundings(
            f"has no heading {' or '.join(wanted)}; name one as --column value=HEADING"
        )
    filled = [(name, heading) for name, heading in found if any(groups[name].column(heading))]
    name, heading = (filled or found)[0]
    notes = [OTHER_HEADING(heading=other) for _, other in filled[1:]]
    places = ags.places_of(groups)
    group = groups[name]

    # Read the values, and each row's depth from the first heading that gives one.
    depths = [
        key
        for key in ("SPEC_DPTH", "SAMP_TOP", f"{name}_TOP", f"{name}_DPTH")
        if key in group.headings
    ]
    read = numbers({key: group.column(key) for key in (heading, *depths)})
    text_row = first_text(group.column(heading), read[heading])
    if text_row is not None:
        notes.append(TEXT_VALUES(text=group.column(heading)[text_row], heading=heading))
    read = {key: without_voids(column) for key, column in read.items()}
    depth = np.full(len(group.rows), np.nan)
    for key in depths:
        depth = np.where(np.isnan(depth), read[key] * factor("depth", group.unit(key)), depth)

    # Average the rows of each specimen.
    specimens = defaultdict(list)
    identities = zip(group.holes(), *map(group.column, (*_SPECIMEN, *depths)), strict=True)
    for row, identity in enumerate(identities):
        if np.isfinite(read[heading][row]):
            specimens[identity].append(row)
    holes = [identity[0] for identity in specimens]
    used = sum(map(len, specimens.values()))
    columns = {
        key: np.array([places.get(hole, {}).get(key) for hole in holes], float)
        for key in ("x", "y", "ground")
    }
    columns["depth"] = np.array([depth[rows[0]] for rows in specimens.values()])
    columns["value"] = np.array([read[heading][rows].mean() for rows in specimens.values()])
    if used > len(holes):
        notes.append(STAGES_AVERAGED(results=used, heading=heading, specimens=len(holes)))
    blank = len(group.rows) - used
    return _FileRows(
        columns, holes, holes, heading, group.unit(heading), blank, tuple(notes), len(group.dropped)
    )


def relation_bias(residuals: Floats, covariance: Floats, prior: float) -> tuple[float, float]:
    """Return the posterior mean and sd of the transformation error b, given laboratory tests.

    The `residuals` are ln(test) − ln(predicted) = b + the field's error + the test's error.
    `covariance` is that of the predicted field at the tests, and `prior` the sd of b before them.
    """
    # In the eigenvectors of the covariance, the residuals are independent.
    values, vectors = np.linalg.eigh(covariance)
    variances = np.maximum(values, 0) + _TEST_ERRORS[:, None] ** 2
    ones = vectors.sum(axis=0)
    rotated = residuals @ vectors

    # The normal posterior of b for each size of the tests' error, and that size's deviance.
    precision = 1 / prior**2 + (ones**2 / variances).sum(axis=1)
    means = (ones * rotated / variances).sum(axis=1) / precision
    deviances = (
        (np.log(variances) + rotated**2 / variances).sum(axis=1)
        + np.log(precision)
        - precision * means**2
    )

    # The moments of their mixture.
    weights = special.softmax(-deviances / 2)
    mean = weights @ means
    return float(mean), float(np.sqrt(weights @ (1 / precision + (means - mean) ** 2)))
