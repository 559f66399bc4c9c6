"""Values of a property at points, from a table or an AGS file, and what they say of a relation's error."""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import special

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, counted, in_file
from sfem.basics.files import decode, read_bytes
from sfem.site.columns import Table, find_table, geographic
from sfem.site.coordinates import Coordinates, refuse_degrees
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
"""The sd of the logarithm of a test about the field is not known; these are equally likely."""


@dataclass(frozen=True, eq=False)
class PointValues(Checked):
    """Values of one property at (n, 3) points: x, y and elevation, in metres. `dropped` counts rows by cause."""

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
        """The values between two elevations; those at one place in plan make a borehole."""
        z = self.points[:, 2]
        if not (inside := (between[0] <= z) & (z <= between[1])).any():
            raise no_data(between, z.min(), z.max())
        if inside.sum() > MAX_VALUES:
            raise InputError(
                f"the layer has {inside.sum():,} values, and the limit is {MAX_VALUES:,}", "between"
            )
        if (wrong := np.flatnonzero(inside & ~(np.isfinite(self.values) & (self.values > 0)))).size:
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
    """Laboratory or field values, in the unit that the file gives them in.

    A table has a column ``value`` (or ``su`` or ``cu``), and either x, y and ``z``, the elevation, or a ``depth`` below
    a ``ground`` level. With a column ``name``, the position and ground may come from `coordinates`. Of an AGS file,
    the triaxial strength is read, or the heading given as ``columns={"value": "ISPT_NVAL"}``.
    """
    path, columns, units = Path(path), dict(columns or {}), dict(units or {})
    places = Coordinates(Path(coordinates)) if coordinates else None
    with in_file(path):
        data = read_bytes(path, MAX_BYTES)
        text = decode(data)
        found = (
            _of_ags(text, columns.get("value"))
            if ags.SIGNATURE.search(text)
            else _of_table(data, columns, units)
        )
        rows = {
            key: found.columns.get(key, np.full(len(found.names), np.nan))
            for key in ("x", "y", "ground", "depth")
        }
        for hole in set(found.names):
            for key, value in places.place([hole]).items() if places else ():
                rows[key] = np.where(np.array(found.names) == hole, value, rows[key])
        if _z_is_the_ground(found):
            rows["ground"] = np.where(np.isnan(rows["ground"]), found.columns["z"], rows["ground"])
        notes = list(found.notes)
        if (rows["depth"] < 0).any() and not (rows["depth"] > 0).any():
            rows["depth"] = -rows["depth"]
            notes.append("The depths are negative, and are taken to lie below the ground.")
        z = rows["ground"] - rows["depth"]
        z = (
            np.where(np.isnan(z), found.columns.get("z", np.nan), z)
            if "depth" in found.columns
            else found.columns["z"]
        )
        kept = np.isfinite(found.columns["value"])
        points = np.column_stack([rows["x"], rows["y"], z])
        if not kept.any():
            raise InputError(f"{found.quantity} has no values")
        if (lacking := np.flatnonzero(kept & np.isnan(points).any(axis=1))).size:
            what = (
                "elevation (z, or depth and ground)"
                if np.isfinite(points[lacking[0], :2]).all()
                else "coordinates"
            )
            mend = "add the columns, name them with --column, or give --coordinates"
            raise InputError(f"no {what} for {found.labels[lacking[0]]}; {mend}")
    if above := int(np.sum(kept & (z > rows["ground"]))):
        notes.append(
            f"The elevation lies above the ground in {counted(above, 'row')}; a depth must be headed 'depth'."
        )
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
class _Found:
    """A file's rows, before they are placed. `labels` name them in a message."""

    columns: dict[str, Floats]
    names: list[str]
    labels: list[str]
    quantity: str
    unit: str
    blank: int = 0
    notes: tuple[str, ...] = ()
    wrong_length: int = 0


def _z_is_the_ground(found: _Found) -> bool:
    """Whether each borehole has one elevation beside several depths, so that it cannot be that of the samples."""
    if not {"z", "depth"} <= found.columns.keys():
        return False
    columns = [
        found.names,
        *(found.columns[key].astype(str) for key in "xy" if key in found.columns),
    ]
    holes = list(zip(*columns, strict=True))
    levels, depths = (
        {*zip(holes, found.columns[key].astype(str), strict=True)} for key in ("z", "depth")
    )
    return len(set(holes)) == len(levels) < len(depths)


def _of_table(data: bytes, named: dict[str, str], units: Mapping[str, str]) -> _Found:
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
    if (table := next(filter(None, tables.values()), None)) is None:
        raise NoSoundings(
            f"has no column '{headings[0]}'; name the property's column as --column value=HEADING"
        )
    notes = [f"{remark[0].upper()}{remark[1:]}." for remark in table.remarks()]
    for title in (title for title, other in tables.items() if other and other is not table):
        notes.append(
            f"The sheet '{title}' has such values too, and is not read; join the sheets to use them."
        )
    if "longitude" in table.cells and "x" not in table.cells:
        raise geographic()
    if not {"z", "depth"} & set(table.cells):
        raise InputError("needs a column z (the elevation), or depth with a ground level")
    values = table.numbers()
    rows = table.data_rows(values)
    table.require_numbers(values, rows, or_blank=True)
    values = {key: without_voids(column) for key, column in values.items()}
    columns = {
        key: table.in_metres(key, each)
        for key, each in values.items()
        if key in ("x", "y", "z", "ground")
    }
    if "depth" in values:
        columns["depth"] = values["depth"] * factor(
            "depth", units.get("depth") or table.units["depth"]
        )
    names = table.cells.get("name", [""] * len(table.lines))
    return _Found(
        {key: column[rows] for key, column in (columns | {"value": values["value"]}).items()},
        [names[row] for row in rows],
        [f"line {table.lines[row]}" for row in rows],
        heading_and_unit(table.headings["value"])[0].strip(),
        table.units["value"],
        notes=tuple(notes),
    )


def _of_ags(text: str, heading: str | None) -> _Found:
    """The stages of one specimen are not samples of their own, so they are averaged."""
    groups = ags.groups_of(text)
    wanted = (heading.upper(),) if heading else _AGS_STRENGTHS
    found = [
        (name, each) for each in wanted for name, group in groups.items() if each in group.headings
    ]
    if not found:
        raise NoSoundings(
            f"has no heading {' or '.join(wanted)}; name one as --column value=HEADING"
        )
    filled = [(name, heading) for name, heading in found if any(groups[name].column(heading))]
    name, heading = (filled or found)[0]
    notes = [
        f"{other} has values too, which --column value={other} reads instead."
        for _, other in filled[1:]
    ]
    places = ags.places_of(groups)
    group = groups[name]
    depths = [
        each
        for each in ("SPEC_DPTH", "SAMP_TOP", f"{name}_TOP", f"{name}_DPTH")
        if each in group.headings
    ]
    read = numbers({each: group.column(each) for each in (heading, *depths)})
    if (row := first_text(group.column(heading), read[heading])) is not None:
        notes.append(
            f"Text such as '{group.column(heading)[row]:.20}' in {heading} is no number, and is left out."
        )
    read = {key: without_voids(column) for key, column in read.items()}
    depth = np.full(len(group.rows), np.nan)
    for each in depths:
        depth = np.where(np.isnan(depth), read[each] * factor("depth", group.unit(each)), depth)
    specimens = defaultdict(list)
    for row, key in enumerate(
        zip(group.holes(), *map(group.column, (*_SPECIMEN, *depths)), strict=True)
    ):
        if np.isfinite(read[heading][row]):
            specimens[key].append(row)
    holes, used = [key[0] for key in specimens], sum(map(len, specimens.values()))
    columns = {
        key: np.array([places.get(hole, {}).get(key) for hole in holes], float)
        for key in ("x", "y", "ground")
    }
    columns["depth"] = np.array([depth[rows[0]] for rows in specimens.values()])
    columns["value"] = np.array([read[heading][rows].mean() for rows in specimens.values()])
    if used > len(holes):
        notes.append(f"{used} results of {heading} are averaged into {len(holes)} specimens.")
    blank = len(group.rows) - used
    return _Found(
        columns, holes, holes, heading, group.unit(heading), blank, tuple(notes), len(group.dropped)
    )


def relation_bias(residuals: Floats, covariance: Floats, prior: float) -> tuple[float, float]:
    """The mean and sd of a relation's error b, from ln(test) − ln(predicted) = b + the field's error + the test's.

    `covariance` is that of the predicted field at the tests, and `prior` the sd of b before them.
    """
    values, vectors = np.linalg.eigh(covariance)
    variances = np.maximum(values, 0) + _TEST_ERRORS[:, None] ** 2
    ones, turned = vectors.sum(axis=0), residuals @ vectors
    precision = 1 / prior**2 + (ones**2 / variances).sum(axis=1)
    means = (ones * turned / variances).sum(axis=1) / precision
    deviances = (
        (np.log(variances) + turned**2 / variances).sum(axis=1)
        + np.log(precision)
        - precision * means**2
    )
    weights = special.softmax(-deviances / 2)
    mean = weights @ means
    return float(mean), float(np.sqrt(weights @ (1 / precision + (means - mean) ** 2)))
