"""Figures of sweeps and designs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.basics.arrays import Floats
from sfem.reliability.results import failure_probability, reliability_index
from sfem.report.style import BLUE, COLOURS, GREY, MARKERS, RED, log_axis, new_figure, plain
from sfem.study.design import Design, Designs
from sfem.study.sweep import Grid, Sweep, shown

_LINE_STYLES = ("-", "--", ":", "-.")
_LINEAR_ABOVE = 0.1  # a curve that reaches this Pf is drawn as a fragility curve, on a linear scale
_NOT_RESPONSES = ("analysis", "pf_of", "model_runs", "status", "warnings")
_LABELS = {
    "system_beta": "reliability index β",
    "system_pf": "failure probability Pf",
    "nu": "correction factor ν",
}


class _Curve(NamedTuple):
    """The rows of one analysis at one value of a grid's second key, with their `x`, in order."""

    analysis: str
    second_value: str
    x: Floats
    rows: list[dict[str, Any]]

    def has(self, column: str) -> bool:
        """True if any row has a value in the column."""
        return any(row[column] is not None for row in self.rows)

    def values(self, column: str) -> Floats:
        """Return a column, with NaN for what is missing."""
        return np.array([row[column] for row in self.rows], dtype=float)


def sweep_figure(sweep: Sweep) -> Figure:
    """Draw the system's β, its Pf (the fragility curve) and any MCFM correction factor ν.

    They are drawn against the first varied key. A sweep that has none of these shows its first two
    responses.
    """
    filled = [name for name in sweep.columns if any(row[name] is not None for row in sweep.rows)]
    responses = [name for name in filled if name not in (*sweep.keys, *_NOT_RESPONSES)]
    columns = [name for name in _LABELS if name in filled] or responses[:2]
    figure, panels = _grid_figure(sweep, columns)
    if "system_pf" in columns:
        axes = panels[columns.index("system_pf")]
        highest = max(row["system_pf"] or 0 for row in sweep.rows)
        if 0 < highest < _LINEAR_ABOVE:
            axes.set_yscale("log", nonpositive="mask")
        else:
            axes.set_ylim(bottom=-0.02 * (highest or 1))
    return figure


def designs_figure(designs: Designs) -> Figure:
    """Draw the value that each design found against the first key that was varied."""
    found_column = designs.columns[len(designs.keys)]
    figure, _ = _grid_figure(designs, [found_column])
    return figure


def design_figure(design: Design) -> Figure:
    """Draw β at the values that were tried, the target, and the value that was found."""
    figure, axes = new_figure()
    values, betas = zip(*design.trials, strict=True)
    axes.plot(values, betas, "o-", color=BLUE, label=plain(f"tried, by '{design.analysis}'"))
    axes.axhline(design.target, color=GREY, linestyle="--", label=f"target, {design.target:g}")
    label = f"found, {design.value:.5g}"
    axes.plot(design.value, design.beta, "*", color=RED, markersize=15, label=label)
    axes.set(xlabel=plain(design.key), ylabel=_LABELS["system_beta"])
    axes.grid(alpha=0.3)
    axes.legend()
    _add_probability_axis(axes)
    return figure


def _grid_figure(grid: Grid, columns: list[str]) -> tuple[Figure, Sequence[Axes]]:
    """Draw each column of a study's table against its first varied key, in stacked panels.

    Returns the figure and the panels.
    """
    count = max(len(columns), 1)
    figure, axes_grid = new_figure(count, height=1.6 + 2.2 * count, sharex=True, squeeze=False)
    panels = axes_grid[:, 0]
    second_key = grid.keys[1] if len(grid.keys) > 1 else None
    x, tick_labels = _positions([row[grid.keys[0]] for row in grid.rows])
    curves = [curve for curve in _curves(grid, x, second_key) if any(map(curve.has, columns))]

    # The line shows the analysis. Colour and marker show the second key, or else the analysis too.
    analyses = list(dict.fromkeys(curve.analysis for curve in curves))
    second_values = list(dict.fromkeys(curve.second_value for curve in curves))
    names_analysis = len(analyses) > 1 or not second_key
    for axes, column in zip(panels, columns, strict=False):
        for curve in curves:
            if not curve.has(column):
                continue
            line_number = analyses.index(curve.analysis)
            number = second_values.index(curve.second_value) if second_key else line_number
            label_parts = [curve.analysis if names_analysis else "", curve.second_value]
            style = {
                "color": COLOURS[number % len(COLOURS)],
                "marker": MARKERS[number % len(MARKERS)],
                "linestyle": _LINE_STYLES[line_number % len(_LINE_STYLES)],
                "label": plain(", ".join(filter(None, label_parts)), 40),
            }
            _draw_curve(axes, curve, column, style)
        axes.set_ylabel(_LABELS.get(column) or plain(column, 30))
        axes.grid(alpha=0.3)

    if tick_labels:
        panels[-1].set_xticks(range(len(tick_labels)), [plain(text, 14) for text in tick_labels])
    elif x.min() > 0 and x.max() >= 30 * x.min():
        log_axis(panels[-1], "x")
    panels[-1].set_xlabel(plain(grid.keys[0]))
    panels[0].set_title(plain(grid.title, 80))
    handles, _ = panels[0].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=min(len(handles), 4),
            frameon=False,
            title=plain(second_key) if second_key else None,
        )
    return figure, panels


def _positions(values: list[Any]) -> tuple[Floats, list[str]]:
    """Return the x of each value, and the tick labels.

    Numbers are their own x and need no labels. Otherwise the distinct values lie at 0, 1, 2 and so
    on.
    """
    if all(isinstance(value, int | float) and math.isfinite(value) for value in values):
        return np.array(values, dtype=float), []
    labels = list(dict.fromkeys(map(shown, values)))
    return np.array([labels.index(shown(value)) for value in values], dtype=float), labels


def _curves(grid: Grid, x: Floats, second_key: str | None) -> list[_Curve]:
    """Group a study's rows into a curve for each analysis and each value of `second_key`.

    `x` holds each row's position on the horizontal axis.
    """
    groups: dict[tuple[str, str], list[int]] = {}
    for index in np.argsort(x, kind="stable"):
        row = grid.rows[index]
        second_value = shown(row[second_key]) if second_key else ""
        groups.setdefault((row.get("analysis", ""), second_value), []).append(index)
    return [
        _Curve(analysis, second_value, x[indices], [grid.rows[index] for index in indices])
        for (analysis, second_value), indices in groups.items()
    ]


def _draw_curve(axes: Axes, curve: _Curve, column: str, style: dict[str, Any]) -> None:
    """Draw one column of a curve; Pf and β with their 95% intervals."""
    values = curve.values(column)
    axes.plot(curve.x, values, markersize=5, **style)
    if column == "system_pf":
        low = curve.values("pf_low")
        high = curve.values("pf_high")
    elif column == "system_beta":
        low = np.array([reliability_index(row.get("pf_high")) for row in curve.rows], dtype=float)
        high = np.array([reliability_index(row.get("pf_low")) for row in curve.rows], dtype=float)
    else:
        return
    bars = {"fmt": "none", "color": style["color"]}
    axes.errorbar(curve.x, values, np.abs([values - low, high - values]), capsize=3, **bars)
    if column == "system_beta":
        # Where no sample failed, an arrow shows that β is at least the interval's lower end.
        only_bounded = np.isnan(values) & np.isfinite(low)
        axes.errorbar(curve.x[only_bounded], low[only_bounded], 0.1, lolims=True, **bars)


def _add_probability_axis(axes: Axes) -> None:
    """Label the ticks of β once more, on the right, with their probabilities."""
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    right = axes.secondary_yaxis("right")
    right.set_yticks(ticks, [f"{failure_probability(tick):.1e}" for tick in ticks])
    right.set_ylabel("failure probability")
