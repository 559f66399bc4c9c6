"""Soundings as they were read: their profiles, their plan, and the layers that are proposed from them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from sfem.basics.arrays import Floats
from sfem.report.style import BLACK, BLUE, COLOURS, new_figure, plain
from sfem.site.layer import labels, long_axis
from sfem.site.profiles import UNIT_WEIGHT, behaviour_index, elevations, friction_ratio
from sfem.site.relations import CLAY_LIKE
from sfem.site.sounding import Sounding, running_median
from sfem.site.stratigraphy import Stratigraphy, positions

_NAMED = 30
"""The most soundings that get their names in a figure."""

_OUTLYING = 0.002
"""The share of the smoothed readings that may lie beyond either end of an axis."""


def plot_soundings(
    soundings: Sequence[Sounding],
    *,
    unit_weight: float = UNIT_WEIGHT,
    water_level: float | None = None,
) -> Figure:
    """The profiles of qc, the friction ratio, u2 and Ic: by elevation if all have a ground level, and else by depth.

    Parameters
    ----------
    unit_weight, water_level
        For the stresses in Ic: in kN/m³, and an elevation. The water is at the ground by default.
    """
    channels = {
        "qc (MPa)": [np.where(sounding.qc > 0, sounding.qc, np.nan) for sounding in soundings],
        "friction ratio (%)": [friction_ratio(sounding) for sounding in soundings],
        "u2 (MPa)": [
            np.nan * sounding.qc if sounding.u2 is None else sounding.u2 for sounding in soundings
        ],
        "Ic": [behaviour_index(sounding, unit_weight, water_level) for sounding in soundings],
    }
    shown = [
        label for label, rows in channels.items() if np.isfinite(np.concatenate(rows)).any()
    ] or ["qc (MPa)"]
    figure, axes = new_figure(1, len(shown), height=5.5, sharey=True, squeeze=False)
    for panel, label in zip(axes[0], shown, strict=True):
        profiles = zip(labels(soundings), channels[label], elevations(soundings), strict=True)
        for number, (name, values, z) in enumerate(profiles):
            panel.plot(
                values,
                z,
                color=COLOURS[number % len(COLOURS)],
                linewidth=0.6,
                label=plain(name, 24),
            )
        panel.set_xlabel(label)
        panel.grid(alpha=0.3)
        _limit_without_spikes(panel, channels[label], is_logarithmic=label == "qc (MPa)")
        if label == "Ic":
            panel.axvline(CLAY_LIKE, color=BLACK, linewidth=0.8, linestyle=":")
            water = "at the ground" if water_level is None else f"at {water_level:g} m"
            panel.set_xlabel(f"Ic (clay above {CLAY_LIKE:g})")
            panel.set_title(f"{unit_weight:g} kN/m³, water {water}", size="x-small", loc="right")
    _label_levels(axes[0, 0], soundings)
    if len(soundings) <= len(COLOURS):
        lines = axes[0, 0].lines
        legend = figure.legend(handles=lines, loc="outside upper center", ncols=4, fontsize="small")
        for line in legend.get_lines():
            line.set_linewidth(2)
    return figure


def sounding_figures(
    soundings: Sequence[Sounding],
    proposal: Stratigraphy | None,
    unit_weight: float,
    water_level: float | None,
) -> dict[str, Figure]:
    """The profiles, the proposed layers, and the plan of those soundings that have a position."""
    figures = {
        "profiles": plot_soundings(soundings, unit_weight=unit_weight, water_level=water_level)
    }
    if proposal:
        figures["layers"] = _layers(soundings, proposal)
    placed = {
        name: (sounding.x, sounding.y)
        for name, sounding in zip(labels(soundings), soundings, strict=True)
        if sounding.x is not None and sounding.y is not None and not sounding.geographic
    }
    if placed:
        figures["plan"], axes = new_figure(height=5.5)
        draw_plan(axes, list(placed), np.array(list(placed.values())))
    return figures


def _range_without_spikes(profiles: Sequence[Floats]) -> Floats | None:
    """The least and greatest of the running medians, but for a few; None if there is no range."""
    smoothed = np.concatenate([running_median(values[np.isfinite(values)]) for values in profiles])
    if not len(smoothed):
        return None
    ends = np.quantile(smoothed, [_OUTLYING, 1 - _OUTLYING])
    return ends if ends[0] < ends[1] else None


def _limit_without_spikes(axes: Axes, profiles: Sequence[Floats], *, is_logarithmic: bool) -> None:
    ends = _range_without_spikes(profiles)
    if ends is None:
        return
    if is_logarithmic and ends[1] > 5 * ends[0]:
        axes.set(xscale="log", xlim=ends * [0.7, 1.4])
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if ends[1] < 100 * ends[0] else (1,)))
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(*(ends + np.ptp(ends) * np.array([-0.15, 0.15])))


def _label_levels(axes: Axes, soundings: Sequence[Sounding]) -> None:
    if all(sounding.ground is not None for sounding in soundings):
        axes.set_ylabel("elevation (m)")
    else:
        axes.set_ylabel("depth (m)")
        axes.yaxis.set_major_formatter(lambda z, _: f"{0 - z:g}")


def _layers(soundings: Sequence[Sounding], proposal: Stratigraphy) -> Figure:
    """A column for each sounding, in their order along the site, coloured by layer, with ln qc drawn across it."""
    plan = positions(soundings)
    start, end = long_axis(plan, 1.0)
    order = np.argsort((plan - start) @ (end - start), kind="stable")
    order = order[:: 1 + (len(order) - 1) // _NAMED]
    logs = [np.log(np.where(sounding.qc > 0, sounding.qc, np.nan)) for sounding in soundings]
    ends = _range_without_spikes(logs)
    levels = elevations(soundings)
    figure, axes = new_figure(height=5.0)
    for column, row in enumerate(order):
        for layer in np.flatnonzero(np.isfinite(proposal.tops[row])):
            bottom = proposal.bottoms[row, layer]
            axes.bar(
                column,
                proposal.tops[row, layer] - bottom,
                0.9,
                bottom,
                color=COLOURS[layer],
                alpha=0.45,
            )
        if ends is not None:
            axes.plot(
                column + np.interp(logs[row], ends, [-0.4, 0.4]),
                levels[row],
                color=BLACK,
                linewidth=0.5,
            )
    names = labels(soundings)
    axes.set_xticks(range(len(order)), [plain(names[row], 16) for row in order], size="small")
    axes.tick_params("x", labelrotation=90 if len(order) > 8 else 0)
    axes.set_xlabel("soundings in their order along the site, each with its ln qc")
    axes.use_sticky_edges = False
    axes.margins(0.02)
    _label_levels(axes, soundings)
    patches = [
        Patch(color=COLOURS[layer], alpha=0.45, label=name)
        for layer, name in enumerate(proposal.names)
    ]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches), fontsize="small")
    return figure


def draw_plan(axes: Axes, names: Sequence[str], plan: Floats) -> None:
    """Mark named places in plan."""
    axes.plot(*plan.T, "v", color=BLUE, zorder=1)
    at: dict[tuple[float, ...], list[str]] = {}
    for name, place in zip(names, plan, strict=True):
        at.setdefault(tuple(place), []).append(name)
    for (x, y), here in at.items() if len(at) <= _NAMED else ():
        axes.annotate(
            plain(", ".join(here), 24),
            (x, y),
            (0, 6),
            textcoords="offset points",
            ha="center",
            size="x-small",
        )
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params("x", nbins=4)
    axes.grid(alpha=0.3)
