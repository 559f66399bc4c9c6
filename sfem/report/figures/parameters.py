"""Figures of sweeps and designs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.reliability.results import failure_probability, reliability_index
from sfem.report.style import BLUE, COLOURS, GREY, MARKERS, RED, log_axis, new_figure, plain
from sfem.study.design import Design, Designs
from sfem.study.sweep import Grid, Sweep, shown

_LINES = ("-", "--", ":", "-.")
_LINEAR_ABOVE = 0.1  # a Pf above which the curve is drawn as a fragility curve, on a linear scale
_NOT_FIGURES = ("analysis", "pf_of", "model_runs", "status", "warnings")
_LABELS = {
    "system_beta": "reliability index β",
    "system_pf": "failure probability Pf",
    "nu": "correction factor ν",
}


def sweep_figure(sweep: Sweep) -> Figure:
    """The system's index, its Pf (the fragility curve) and any correction factor; responses where there is no Pf."""
    filled = [name for name in sweep.columns if any(row[name] is not None for row in sweep.rows)]
    columns = [name for name in _LABELS if name in filled]
    columns = columns or [name for name in filled if name not in (*sweep.keys, *_NOT_FIGURES)][:2]
    figure, panels = _grid_figure(sweep, columns)
    if "system_pf" in columns:
        axes, highest = (
            panels[columns.index("system_pf")],
            max(row["system_pf"] or 0 for row in sweep.rows),
        )
        if 0 < highest < _LINEAR_ABOVE:
            axes.set_yscale("log", nonpositive="mask")
        else:
            axes.set_ylim(bottom=-0.02 * (highest or 1))
    return figure


def designs_figure(designs: Designs) -> Figure:
    """The value found against the first key."""
    return _grid_figure(designs, [designs.columns[len(designs.keys)]])[0]


def design_figure(design: Design) -> Figure:
    """The values that were tried, the target, and the value found."""
    figure, axes = new_figure()
    axes.plot(
        *zip(*design.trials, strict=True),
        "o-",
        color=BLUE,
        label=plain(f"tried, by '{design.analysis}'"),
    )
    axes.axhline(design.target, color=GREY, linestyle="--", label=f"target, {design.target:g}")
    axes.plot(
        design.value, design.beta, "*", color=RED, markersize=15, label=f"found, {design.value:.5g}"
    )
    axes.set(xlabel=plain(design.key), ylabel=_LABELS["system_beta"])
    axes.grid(alpha=0.3)
    axes.legend()
    _probability_axis(axes)
    return figure


def _grid_figure(grid: Grid, columns: list[str]) -> tuple[Figure, Sequence[Axes]]:
    count = max(len(columns), 1)
    figure, panels = new_figure(count, height=1.6 + 2.2 * count, sharex=True, squeeze=False)
    key, *second = grid.keys
    values = [row[key] for row in grid.rows]
    numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
    labels = list(dict.fromkeys(map(shown, values)))
    places = np.array(
        values if numeric else [labels.index(shown(value)) for value in values], dtype=float
    )
    curves: dict[tuple[str, str], list[int]] = {}
    for index in np.argsort(places, kind="stable"):
        row = grid.rows[index]
        curves.setdefault(
            (row.get("analysis", ""), shown(row[second[0]]) if second else ""), []
        ).append(index)

    def filled(names: Sequence[str]) -> dict[tuple[str, str], list[int]]:
        return {
            c: each
            for c, each in curves.items()
            if any(grid.rows[i][n] is not None for i in each for n in names)
        }

    analyses, seconds = (
        list(dict.fromkeys(names)) for names in zip(*(filled(columns) or curves), strict=True)
    )
    for axes, column in zip(panels[:, 0], columns, strict=False):
        for (analysis, value), indices in filled([column]).items():
            number = seconds.index(value) if second else analyses.index(analysis)
            label = ", ".join(filter(None, (analysis * (len(analyses) > 1 or not second), value)))
            style = {
                "color": COLOURS[number % len(COLOURS)],
                "marker": MARKERS[number % len(MARKERS)],
            }
            style["linestyle"] = _LINES[analyses.index(analysis) % len(_LINES)]
            _draw_curve(
                axes,
                places[indices],
                [grid.rows[i] for i in indices],
                column,
                plain(label, 40),
                style,
            )
        axes.set_ylabel(_LABELS.get(column) or plain(column, 30))
        axes.grid(alpha=0.3)
    first, last = panels[0, 0], panels[-1, 0]
    if not numeric:
        last.set_xticks(range(len(labels)), [plain(label, 14) for label in labels])
    elif places.min() > 0 and places.max() >= 30 * places.min():
        log_axis(last, "x")
    last.set_xlabel(plain(key))
    first.set_title(plain(grid.title, 80))
    if handles := first.get_legend_handles_labels()[0]:
        title = plain(second[0]) if second else None
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=min(len(handles), 4),
            frameon=False,
            title=title,
        )
    return figure, panels[:, 0]


def _draw_curve(
    axes: Axes, places: Any, rows: list[dict[str, Any]], column: str, label: str, style: Any
) -> None:
    values = np.array([row[column] for row in rows], dtype=float)
    axes.plot(places, values, label=label, markersize=5, **style)
    if column == "system_pf":
        low, high = (
            np.array([row[end] for row in rows], dtype=float) for end in ("pf_low", "pf_high")
        )
        spans = np.abs([values - low, high - values])
        axes.errorbar(places, values, spans, fmt="none", color=style["color"], capsize=3)
    if column != "system_beta":
        return
    low, high = (
        np.array([reliability_index(r.get(end)) for r in rows], dtype=float)
        for end in ("pf_high", "pf_low")
    )
    axes.errorbar(
        places,
        values,
        np.abs([values - low, high - values]),
        fmt="none",
        color=style["color"],
        capsize=3,
    )
    bounded = np.isnan(values) & np.isfinite(low)  # no sample failed: the index is at least this
    axes.errorbar(places[bounded], low[bounded], 0.1, lolims=True, fmt="none", color=style["color"])


def _probability_axis(axes: Axes) -> None:
    """Label the same ticks, on the right, with their probabilities."""
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    right = axes.secondary_yaxis("right")
    right.set_yticks(ticks, [f"{failure_probability(tick):.1e}" for tick in ticks])
    right.set_ylabel("failure probability")
