"""One cone penetration test, whatever file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError, counted
from sfem.site.headings import tidied
from sfem.site.numbers import first_text, without_voids
from sfem.site.units import factor, unit_fault

MAX_QC = 150.0
"""In MPa: no cone measures more, so a larger value has a wrong unit or marks a missing one."""

_SPIKE = 5.0
"""A spike is this many times the readings around it, and this many MPa above them."""

CHANNELS = ("depth", "qc", "fs", "u2", "qt", "corrected_depth")

# A sounding's notes are clauses.
UNKNOWN_UNIT = Message(
    "sounding.unknown_unit", "{channel} is not used: {fault};", "give it as --unit {channel}=UNIT"
)
BEYOND_RANGE = Message(
    "sounding.beyond_range",
    "{channel} is a gap in {rows}, being beyond {limit:g} MPa;",
    "is the unit right?",
)
BAD_AREA_RATIO = Message(
    "sounding.bad_area_ratio",
    "the area ratio of {ratio:g} is not used, since it must lie between 0 and 1",
)
TEXT_IN_ROW = Message(
    "sounding.text_in_row", "{channel} is '{text:.20}' in row {row}, not a number"
)
OTHER_PORE_PRESSURE = Message(
    "sounding.other_pore_pressure", "the pore pressure is {channels}, which is not used"
)
OTHER_SKIPPED = Message("sounding.other_skipped", "{reason}")
OUT_OF_ORDER = Message("sounding.out_of_order", "{rows} out of depth order, and sorted")
REPEATED_DEPTH = Message("sounding.repeated_depth", "{rows} at a depth that is repeated")
QC_NOT_POSITIVE = Message("sounding.qc_not_positive", "{rows} with qc ≤ 0")
QC_TOO_HIGH = Message(
    "sounding.qc_too_high", "{rows} with qc above {limit:g} MPa;", "is the unit right?"
)
SPIKE = Message("sounding.spike", "{rows} in a spike of qc, up to {peak:.3g} MPa")
PREDRILLED = Message("sounding.predrilled", "{rows} above the pre-drilled depth of {depth:g} m")


class NoSoundings(InputError):
    """Raised for a file that is sound, but holds no cone penetration test."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sounding(Checked):
    """A cone penetration test, in metres and MPa.

    What the file does not give is None, and a gap is NaN.

    Attributes
    ----------
    depth, qc
        The penetration length, downwards and in order, and the cone resistance; neither has gaps.
    fs, u2, qt, corrected_depth
        The sleeve friction, the pore pressure behind the cone, and the file's own corrected
        resistance and depth.
    x, y, ground
        The position, and the elevation from which the depth is measured.
    geographic
        True if x and y are degrees.
    dropped
        How many rows of the file were left out, by cause.
    notes
        Remarks on anything else that the reader found odd.
    """

    name: str
    depth: Floats
    qc: Floats
    fs: Floats | None = None
    u2: Floats | None = None
    qt: Floats | None = None
    corrected_depth: Floats | None = None
    x: float | None = None
    y: float | None = None
    ground: float | None = None
    geographic: bool = False
    area_ratio: float | None = None
    predrilled: float | None = None
    file: str = ""
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in CHANNELS:
            given = getattr(self, name)
            if given is None:
                continue
            object.__setattr__(self, name, np.asarray(given, dtype=float))
            if np.ndim(given) != 1 or len(given) != len(self.depth) or not len(given):
                raise InputError("must have one value for each depth", name)

    @property
    def vertical_depth(self) -> Floats:
        """The file's depth corrected for inclination, or else the penetration length."""
        if self.corrected_depth is None:
            return self.depth
        known = np.isfinite(self.corrected_depth)
        if not known.any():
            return self.depth

        # Fill the gaps by interpolating the correction.
        shortening = np.interp(
            self.depth, self.depth[known], (self.depth - self.corrected_depth)[known]
        )
        return np.where(known, self.corrected_depth, self.depth - shortening)

    def summary(self) -> dict[str, Any]:
        """Summarise the sounding as plain JSON values."""
        return {
            "name": self.name,
            "x": self.x,
            "y": self.y,
            "ground": self.ground,
            "rows": len(self.depth),
            "depth": [float(self.depth[0]), float(self.depth[-1])],
            "mean_qc": float(self.qc.mean()),
            "area_ratio": self.area_ratio,
            "predrilled": self.predrilled,
            "channels": [name for name in CHANNELS if getattr(self, name) is not None],
            "dropped": dict(self.dropped),
            "notes": list(self.notes),
            "file": self.file,
        }

    def __repr__(self) -> str:
        return (
            f"<Sounding {self.name!r}: {len(self.depth):,} rows from {self.depth[0]:g} to "
            f"{self.depth[-1]:g} m>"
        )


def assembled(
    columns: Mapping[str, Floats],
    units: Mapping[str, str],
    *,
    dropped: Mapping[str, int] | None = None,
    notes: Sequence[str] = (),
    **header: Any,
) -> Sounding:
    """Build a sounding from a file's columns, in which NaN is a gap.

    It keeps every row that has a depth and a qc. `header` holds the other attributes of `Sounding`.
    Marks such as -999 become gaps, the channels are converted from `units` to metres and MPa, and
    the rows are sorted by depth. If no row is left, it raises `NoSoundings`.
    """
    columns = {name: without_voids(values) for name, values in columns.items()}
    kept = np.isfinite(columns["depth"]) & np.isfinite(columns["qc"])
    if not kept.any():
        raise NoSoundings(
            "; ".join([f"no row of {header['name']} has both a depth and a qc", *notes])
        )
    header["name"] = tidied(header["name"])
    for name in ("x", "y", "ground"):
        if header.get(name) is not None and np.isnan(without_voids(header[name])):
            header[name] = None
    ratio = header.get("area_ratio")

    channels, channel_notes = _converted(
        {name: values[kept] for name, values in columns.items()}, units
    )
    notes = [*notes, *channel_notes]
    notes += _notes_on_rows(channels["depth"], channels["qc"], header.get("predrilled"))
    if ratio is not None and not 0 < ratio <= 1:
        header["area_ratio"] = None
        if ratio:  # zero means that none was entered
            notes.append(BAD_AREA_RATIO(ratio=ratio))

    order = np.argsort(channels["depth"], kind="stable")
    no_depth = int(np.isnan(columns["depth"]).sum())
    counts = {
        **(dropped or {}),
        "with no depth": no_depth,
        "with no qc": int((~kept).sum()) - no_depth,
    }
    return Sounding(
        **{name: values[order] for name, values in channels.items()},
        **header,
        dropped={cause: count for cause, count in counts.items() if count},
        notes=tuple(notes),
    )


def _converted(
    columns: Mapping[str, Floats], units: Mapping[str, str]
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Convert the columns that hold any number to metres and MPa; return them with notes.

    A channel of unknown unit is dropped, or refused if it is depth or qc. fs, u2 and qt beyond ±150
    MPa become NaN. Depths of which none is positive change sign.
    """
    channels = {}
    notes = []
    for name, values in columns.items():
        if not np.isfinite(values).any():
            continue
        unit = units.get(name, "")
        try:
            channels[name] = values * factor(name, unit)
        except InputError:
            if name in ("depth", "qc"):
                raise
            notes.append(UNKNOWN_UNIT(channel=name, fault=unit_fault(name, unit)))

    # A stress that no cone can measure becomes a gap.
    for name in ("fs", "u2", "qt"):
        if name not in channels:
            continue
        is_beyond = np.abs(channels[name]) > MAX_QC
        if is_beyond.any():
            channels[name] = np.where(is_beyond, np.nan, channels[name])
            notes.append(
                BEYOND_RANGE(channel=name, rows=counted(is_beyond.sum(), "row"), limit=MAX_QC)
            )

    # Some files count depths as negative.
    for name in ("depth", "corrected_depth"):
        if name in channels and np.nanmax(channels[name]) <= 0:
            channels[name] = np.abs(channels[name])
    return channels, notes


def with_notes(soundings: list[Sounding], skipped: Sequence[str]) -> list[Sounding]:
    """Add the reasons why some of a file's soundings were `skipped` to the first that was read.

    If none was read, the first reason is raised as `NoSoundings`.
    """
    if not soundings:
        raise NoSoundings(skipped[0])
    return [replace(soundings[0], notes=(*soundings[0].notes, *skipped)), *soundings[1:]]


def text_notes(cells: Mapping[str, Sequence[str]], columns: Mapping[str, Floats]) -> list[str]:
    """Return a note for each of the `columns` in whose `cells` text stands for a number."""
    rows = {quantity: first_text(cells[quantity], values) for quantity, values in columns.items()}
    return [
        TEXT_IN_ROW(channel=quantity, text=cells[quantity][row], row=row + 1)
        for quantity, row in rows.items()
        if row is not None
    ]


def unused_pore_pressure(names: Sequence[str]) -> list[str]:
    """Return the note for a sounding whose pore pressure was measured elsewhere than at u2.

    `names` are those other channels, such as u1. Without any, the list is empty.
    """
    return [OTHER_PORE_PRESSURE(channels=" and ".join(names))] if names else []


def position(x: float | None, y: float | None) -> dict[str, Any]:
    """Return x and y from a logger's header, where two zeros mean that none was entered.

    Both are then None, as they are if either is missing.
    """
    known = x is not None and y is not None and (x, y) != (0, 0)
    return {"x": x if known else None, "y": y if known else None}


def running_median(values: Floats) -> Floats:
    """Take the median of each reading and the three on either side: it drops spikes, not steps."""
    if not len(values):
        return values
    return np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "reflect"), 7), axis=1
    )


def _notes_on_rows(depth: Floats, qc: Floats, predrilled: float | None) -> list[Diagnostic]:
    """Count the rows that are odd in depth or in qc, with a note for each kind."""
    ordered = qc[np.argsort(depth, kind="stable")]
    around = running_median(ordered)
    is_spike = (ordered > _SPIKE * around) & (ordered > around + _SPIKE) & (ordered <= MAX_QC)
    spikes = ordered[is_spike & (len(qc) > 2)]  # two readings cannot tell a spike from a step
    findings: list[tuple[Message, int, dict[str, float]]] = [
        (OUT_OF_ORDER, (np.diff(depth) < 0).sum(), {}),
        (REPEATED_DEPTH, len(depth) - len(np.unique(depth)), {}),
        (QC_NOT_POSITIVE, (qc <= 0).sum(), {}),
        (QC_TOO_HIGH, (qc > MAX_QC).sum(), {"limit": MAX_QC}),
        (SPIKE, len(spikes), {"peak": float(spikes.max(initial=0))}),
        (PREDRILLED, (depth < (predrilled or 0)).sum(), {"depth": predrilled or 0}),
    ]
    return [
        message(rows=counted(count, "row"), **figures)
        for message, count, figures in findings
        if count
    ]
