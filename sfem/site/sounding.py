"""One cone penetration test, whatever file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, counted
from sfem.site.headings import tidied
from sfem.site.numbers import first_text, without_voids
from sfem.site.units import factor

MAX_QC = 150.0
"""In MPa: no cone measures more, so a larger value is a wrong unit or a mark for a missing one."""

_SPIKE = 5.0
"""A spike is this many times the readings around it, and this many MPa above them."""

CHANNELS = ("depth", "qc", "fs", "u2", "qt", "corrected_depth")


class NoSoundings(InputError):
    """The file is sound, but holds no cone penetration test."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sounding(Checked):
    """A cone penetration test, in metres and MPa. What the file does not give is None, and a gap is NaN.

    Attributes
    ----------
    depth, qc
        The penetration length, downwards and in order, and the cone resistance; neither has gaps.
    fs, u2, qt, corrected_depth
        The sleeve friction, the pore pressure behind the cone, and the file's own corrected resistance and depth.
    x, y, ground
        The position, and the elevation from which the depth is measured.
    geographic
        Whether x and y are degrees.
    dropped
        How many rows of the file were left out, by cause.
    notes
        What else the reader met.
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
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(given, dtype=float))
                if np.ndim(given) != 1 or len(given) != len(self.depth) or not len(given):
                    raise InputError("must have one value for each depth", name)

    @property
    def vertical_depth(self) -> Floats:
        """The depth corrected for inclination where the file has it, and otherwise the penetration length."""
        if self.corrected_depth is None or not (known := np.isfinite(self.corrected_depth)).any():
            return self.depth
        shortening = np.interp(
            self.depth, self.depth[known], (self.depth - self.corrected_depth)[known]
        )
        return np.where(known, self.corrected_depth, self.depth - shortening)

    def summary(self) -> dict[str, Any]:
        """What the sounding holds, as plain JSON values."""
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
        return f"<Sounding {self.name!r}: {len(self.depth):,} rows from {self.depth[0]:g} to {self.depth[-1]:g} m>"


def assembled(
    columns: Mapping[str, Floats],
    units: Mapping[str, str],
    *,
    dropped: Mapping[str, int] | None = None,
    notes: Sequence[str] = (),
    **header: Any,
) -> Sounding:
    """A sounding from a file's columns, in which NaN is a gap. It keeps every row that has a depth and a qc."""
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
    notes, channels = list(notes), dict[str, Any]()
    for name, values in columns.items():
        if np.isfinite(values[kept]).any():
            try:
                channels[name] = values[kept] * factor(name, units.get(name, ""))
            except InputError as error:
                if name in ("depth", "qc"):
                    raise
                notes.append(f"{name} is not used: {error.message.partition(', one of')[0]}")
    for name in ("fs", "u2", "qt"):
        if name in channels and (wild := np.abs(channels[name]) > MAX_QC).any():
            channels[name] = np.where(wild, np.nan, channels[name])
            notes.append(
                f"{name} is a gap in {counted(wild.sum(), 'row')}, being beyond {MAX_QC:g} MPa; is the unit right?"
            )
    for name in ("depth", "corrected_depth"):
        if name in channels and np.nanmax(channels[name]) <= 0:
            channels[name] = np.abs(channels[name])
    order = np.argsort(channels["depth"], kind="stable")
    notes += _doubts(channels["depth"], channels["qc"], header.get("predrilled"))
    if (ratio := header.get("area_ratio")) is not None and not 0 < ratio <= 1:
        notes += (
            [f"the area ratio of {ratio:g} is not used, since it must lie between 0 and 1"]
            if ratio
            else []
        )
        header["area_ratio"] = None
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


def with_notes(soundings: list[Sounding], skipped: Sequence[str]) -> list[Sounding]:
    """The soundings of one file, of which the first says why others were skipped."""
    if not soundings:
        raise NoSoundings(skipped[0])
    return [replace(soundings[0], notes=(*soundings[0].notes, *skipped)), *soundings[1:]]


def text_notes(cells: Mapping[str, Sequence[str]], columns: Mapping[str, Floats]) -> list[str]:
    """A note for each of the `columns` in whose `cells` some text stands in place of a number."""
    rows = {quantity: first_text(cells[quantity], values) for quantity, values in columns.items()}
    return [
        f"{quantity} is '{cells[quantity][row]:.20}' in row {row + 1}, not a number"
        for quantity, row in rows.items()
        if row is not None
    ]


def unused_pore_pressure(names: Sequence[str]) -> list[str]:
    """The note for a sounding with no u2, whose pore pressure was measured at other places on the cone."""
    return [f"the pore pressure is {' and '.join(names)}, which is not used"] if names else []


def position(x: float | None, y: float | None) -> dict[str, Any]:
    """The position in a logger's header, where two zeros mean that none was entered."""
    known = x is not None and y is not None and (x, y) != (0, 0)
    return {"x": x if known else None, "y": y if known else None}


def running_median(values: Floats) -> Floats:
    """The median of each reading and the three on either side, which has no spikes but keeps steps."""
    if not len(values):
        return values
    return np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(values, 3, "reflect"), 7), axis=1
    )


def _doubts(depth: Floats, qc: Floats, predrilled: float | None) -> list[str]:
    ordered = qc[np.argsort(depth, kind="stable")]
    around = running_median(ordered)
    spikes = ordered[
        (ordered > _SPIKE * around) & (ordered > around + _SPIKE) & (ordered <= MAX_QC)
    ]
    counts = {
        "out of depth order, and sorted": (np.diff(depth) < 0).sum(),
        "at a depth that is repeated": len(depth) - len(np.unique(depth)),
        "with qc ≤ 0": (qc <= 0).sum(),
        f"with qc above {MAX_QC:g} MPa; is the unit right?": (qc > MAX_QC).sum(),
        f"in a spike of qc, up to {spikes.max(initial=0):.3g} MPa": len(spikes),
        f"above the pre-drilled depth of {predrilled or 0:g} m": (depth < (predrilled or 0)).sum(),
    }
    return [f"{counted(count, 'row')} {what}" for what, count in counts.items() if count]
