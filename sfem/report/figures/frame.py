"""A frame as it was understood, how it gives way at each design point, and its load paths."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sfem.basics.arrays import Floats
from sfem.basics.errors import counted
from sfem.models.frame.problem import Frame
from sfem.models.frame.structure import Structure
from sfem.reliability.results import DesignPoint, ProbabilityResult, Result
from sfem.report.figures import mcfm
from sfem.report.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    WIDTH,
    Picture,
    new_figure,
    plain,
)
from sfem.report.summary import design_point_rank

_SHOWN_POINTS = 6
_LABELLED_HINGES, _NUMBERED_IN_A_MECHANISM = 120, 30
_TURNING = 0.02  # of the largest rotation in the mode of failure
_OFFSET: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}


def setup(problem: Frame) -> Picture:
    """The members, supports, hinges and mean loads."""
    structure = problem.structure
    figure, axes = new_figure(
        height=_height(structure, WIDTH, 3.2 if len(structure.names) < 30 else 7.5) + 0.8
    )
    _draw_outline(axes, structure, BLACK)
    spots = _hinge_spots(structure, _shapes(structure))
    labelled = len(spots) <= _LABELLED_HINGES
    axes.plot(*spots.T, "o", color=BLUE, markerfacecolor="white", markersize=5 if labelled else 2)
    if labelled:
        _number_hinges(axes, structure, spots)
        _name_parts(axes, structure)
    width, height = np.ptp(structure.beams.points, axis=0)
    is_stretched = (
        height > 1.5 * width > 0 and not structure.beams.chords.all(axis=1).any()
    )  # to make room for names
    axes.set_aspect("auto" if is_stretched else "equal", adjustable="datalim")
    axes.margins(0.13, 0.05)
    axes.set(xlabel="x", ylabel="y")
    _draw_loads(axes, structure, problem.collapse.mean_loads, labelled)
    caption = "Circles are the places where a hinge may form, with their numbers; arrows are the loads at their means."
    if is_stretched:
        caption += " The width is stretched."
    if labelled:
        caption += " Nodes are named in black, and members in grey."
    return Picture("setup", "The frame", caption, figure)


def pictures(problem: Frame, analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """The figures of the analyses. The design points are those of the analysis that locates them best."""
    collapse = problem.collapse
    found = {
        name: each
        for name, each in analyses.items()
        if isinstance(each, ProbabilityResult) and each.design_points
    }
    states = {"at the means": (collapse.mean_strengths, collapse.mean_loads)}
    if found:
        name = min(found, key=lambda each: design_point_rank(found[each]))
        points = found[name].design_points[:_SHOWN_POINTS]
        values = list(zip(*collapse.values(np.array([point.u for point in points])), strict=True))
        states |= {f"design point {number}": each for number, each in enumerate(values, 1)}
        count = len(found[name].design_points)
        which = f"the nearest {len(points)} of " if len(points) < count else ""
        yield Picture(
            "mechanisms",
            "Hinges and mechanism at each design point",
            f"The motion in which the frame gives way, at {which}the {counted(count, 'design point')} "
            f"of '{name}'. Filled circles are hinges that turn in it; open ones have formed but stand still. "
            "Members bend where the peak comes before a full mechanism.",
            _mechanisms_figure(collapse.structure, points, values),
        )
    if paths := {
        label: each
        for label, each in states.items()
        if (each[1] @ collapse.structure.elastic).any()
    }:
        yield Picture(
            "load-path",
            "Load path to the first peak",
            "The load factor against the largest displacement of a node. Dots mark where a hinge forms, and a cross "
            "the peak. The frame fails where the peak is below one.",
            _paths_figure(collapse.structure, paths),
        )
    yield from mcfm.pictures(analyses)


def _mechanisms_figure(
    structure: Structure, points: tuple[DesignPoint, ...], values: list[tuple[Floats, Floats]]
) -> Figure:
    width, height = np.ptp(structure.beams.points, axis=0)
    columns = min(len(points), 6 if height > 2.5 * width else 3 if height > 0.8 * width else 2)
    rows = -(-len(points) // columns)
    figure, grid = new_figure(
        rows,
        columns,
        height=rows * _height(structure, WIDTH / columns, 5.5 if height > width else 3.2),
        squeeze=False,
    )
    for axes in grid.flat:
        axes.set_axis_off()
    for number, (axes, point, (strengths, loads)) in enumerate(
        zip(grid.flat, points, values, strict=False), 1
    ):
        peak = structure.peaks(strengths[None], loads[None])
        mode, formed = peak.mode[0], peak.formed[0]
        shapes, turning = _shapes(structure, mode), np.abs(mode) > _TURNING * np.abs(mode).max()
        _draw_outline(axes, structure, "0.8")
        axes.add_collection(LineCollection(list(shapes), colors=BLUE, linewidths=1.5))
        spots, size = _hinge_spots(structure, shapes), 7 if len(mode) < 30 else 4
        axes.plot(
            *spots[formed & ~turning].T, "o", color=RED, markerfacecolor="white", markersize=size
        )
        axes.plot(*spots[turning].T, "o", color=RED, markersize=size)
        axes.set_title(f"{number}: β = {point.beta:.3f}", size=10)
        if len(mode) <= _NUMBERED_IN_A_MECHANISM:
            for hinge in np.flatnonzero(turning):
                axes.annotate(str(hinge + 1), spots[hinge], (8, 8), color=RED, size=8, **_OFFSET)
    return figure


def _paths_figure(structure: Structure, states: Mapping[str, tuple[Floats, Floats]]) -> Figure:
    figure, axes = new_figure(height=3.0)
    for label, (strengths, loads) in states.items():
        factors, rotations, unknowns = structure.path(strengths, loads)
        moved = np.linalg.norm(
            unknowns[:, : structure.beams.points.size].reshape(len(factors), -1, 2), axis=2
        ).max(axis=1)
        (line,) = axes.plot(moved, factors, label=plain(label))
        forms = np.flatnonzero(((rotations[:-1] == 0) & (rotations[1:] != 0)).any(axis=1))
        axes.plot(moved[forms], factors[forms], "o", color=line.get_color(), markersize=4)
        axes.plot(moved[-1], factors[-1], "x", color=line.get_color(), markersize=8)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set(
        xlabel="largest displacement of a node",
        ylabel="load factor",
        xlim=(0, None),
        ylim=(0, None),
    )
    axes.legend(frameon=False, loc="lower right")
    return figure


def _height(structure: Structure, width: float, most: float) -> float:
    """In inches, for a panel of that width."""
    across, up = np.ptp(structure.beams.points, axis=0) + _length(structure)
    return float(np.clip(width * up / across, 2.0, most))


def _length(structure: Structure) -> float:
    return float(np.hypot(*structure.beams.chords.T).mean())


def _shapes(structure: Structure, mode: Floats | None = None) -> Floats:
    """(beams, 21, 2) points along the beams, moved visibly by the hinge rotations `mode`."""
    beams, along = structure.beams, np.linspace(0, 1, 21)
    straight = np.c_[1 - along, along] @ beams.points[beams.nodes]
    if mode is None or not mode.any():
        return straight
    kinks = np.zeros(len(structure.ends))
    kinks[structure.hinged] = mode
    moved = beams.deflections(structure.by_rotation @ mode, kinks, along)
    return straight + moved * 0.25 * _length(structure) / max(
        np.abs(moved).max(), 1e-6 * np.abs(mode).max()
    )


def _hinge_spots(structure: Structure, shapes: Floats) -> Floats:
    """A little way into its beam, so that the hinges of one joint stand apart; on the node where it is alone there."""
    nodes = structure.beams.nodes.ravel()[structure.hinged]
    inset = 3 * (np.bincount(nodes)[nodes] > 1)
    return shapes[structure.hinged // 2, np.where(structure.hinged % 2, -1 - inset, inset)]


def _draw_outline(axes: Axes, structure: Structure, colour: str) -> None:
    layout, beams = structure.layout, structure.beams
    axes.add_collection(
        LineCollection(list(beams.points[beams.nodes]), colors=colour, linewidths=1.5)
    )
    for node, fixed in layout.supports.items():
        marker = "s" if "rotation" in fixed else "^"
        face = GREEN if {"x", "y"} <= set(fixed) else "white"
        axes.plot(
            *layout.nodes[node], marker, color=GREEN, markerfacecolor=face, markersize=11, zorder=1
        )
    for end, shape in zip(structure.ends, np.repeat(_shapes(structure), 2, axis=0), strict=True):
        if end.node in layout.members[end.member].pinned:
            near = shape[1] if np.allclose(shape[0], layout.nodes[end.node]) else shape[-2]
            axes.plot(*near, "o", color=colour, markersize=4)
    margin = 0.35 * _length(structure)
    axes.update_datalim([beams.points.min(axis=0) - margin, beams.points.max(axis=0) + margin])
    axes.set_aspect("equal")


def _number_hinges(axes: Axes, structure: Structure, spots: Floats) -> None:
    """Below beams, and on that side of a column which faces away from the middle of the frame."""
    beams, size = structure.beams, 9 if len(spots) < 30 else 8
    for number, (spot, end) in enumerate(zip(spots, structure.hinged, strict=True), 1):
        aside = beams.chords[end // 2, ::-1] * [1, -1] / np.hypot(*beams.chords[end // 2])
        outwards = [0.3 if spot[0] > beams.points[:, 0].mean() else -0.3, -1]
        distance = size + (5 if structure.ends[end].node in structure.layout.supports else 1)
        axes.annotate(
            str(number),
            spot,
            np.copysign(distance, aside @ outwards) * aside,
            color=BLUE,
            size=size,
            **_OFFSET,
        )


def _name_parts(axes: Axes, structure: Structure) -> None:
    """Nodes above and towards the middle; members along their first piece, opposite the hinges' numbers."""
    layout, size = structure.layout, 9 if len(structure.names) < 30 else 7
    middle = structure.beams.points[:, 0].mean()
    for name, place in layout.nodes.items():
        sideways, align = (
            (-6, "right") if place[0] > middle + _length(structure) / 10 else (6, "left")
        )
        axes.annotate(
            plain(name, 14),
            place,
            (sideways, 7),
            textcoords="offset points",
            ha=align,
            size=size,
            weight="bold",
        )
    for name, member in layout.members.items():
        first, last = np.array([layout.nodes[node] for node in member.nodes[:2]], float)
        spot, (across, up) = (first + last) / 2, (last - first) / np.linalg.norm(last - first)
        aside = np.array([up, -across])
        offset = -np.copysign(size, aside @ [0.3 if spot[0] > middle else -0.3, -1]) * aside
        angle = 90 - (90 - np.degrees(np.arctan2(up, across))) % 180
        axes.annotate(
            plain(name, 24), spot, offset, rotation=angle, color="0.4", size=size, **_OFFSET
        )


def _draw_loads(axes: Axes, structure: Structure, loads: Floats, labelled: bool) -> None:
    """Loads that share a node and a direction are drawn as their sum."""
    totals: dict[tuple[str, str], float] = {}
    for load, size in zip(structure.layout.loads, loads, strict=True):
        totals[load.node, load.direction] = (
            totals.get((load.node, load.direction), 0.0) + load.scale * size
        )
    for (node, direction), total in totals.items():
        at, text = structure.layout.nodes[node], f"{abs(total):.3g}" if labelled else ""
        style: dict[str, Any] = _OFFSET | {"color": ORANGE, "size": 9}
        if direction == "rotation":
            axes.annotate(f"{'↺' if total >= 0 else '↻'} {text}", at, (22, 12), **style)
        elif total:
            tail = (
                -np.sign(total)
                * np.array([48, 0] if direction == "x" else [0, 32])
                * (1 if labelled else 0.4)
            )
            axes.annotate(
                text,
                at,
                tail,
                arrowprops={"arrowstyle": "-|>", "color": ORANGE, "shrinkB": 4},
                **style,
            )
