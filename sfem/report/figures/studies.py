"""Figures of the comparison of surrogates, and of the convergence study."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.report.figures.expansion import draw_histograms
from sfem.report.style import BLACK, BLUE, COLOURS, GREY, MARKERS, RED, log_axis, new_figure, plain
from sfem.study.compare import GOAL, Comparison
from sfem.study.convergence import (
    CASE,
    DIVERGES,
    EXPANSIONS,
    MESH,
    WHOLE,
    Convergence,
    sources,
    worded,
)
from sfem.study.sweep import Grid

Rows = list[dict[str, Any]]

_SMALLEST = 0.01  # percent; smaller errors are drawn at this height
_DEPTH = 1e-8  # a probability this far below the largest is off the axis
_MEASURES = {
    "error_percent": "size of the error in Pf (%)",
    "misjudged_percent": "misjudged samples (% of Pf)",
}


def study_figure(study: Grid) -> Figure:
    """The figure of either study."""
    if isinstance(study, Convergence):
        return _convergence_figure(study)
    assert isinstance(study, Comparison)
    return _comparison_figure(study)


def _comparison_figure(comparison: Comparison) -> Figure:
    """The raw surrogates' errors against their FE runs: the net error, and that in which nothing cancels."""
    figure, panels = new_figure(1, 2, height=4.3, sharex=True, sharey=True)
    direct, *others = comparison.rows
    for axes, (column, label) in zip(panels, _MEASURES.items(), strict=True):
        for number, method in enumerate(dict.fromkeys(row["method"] for row in others)):
            if rows := [
                row for row in others if row["method"] == method and row[column] is not None
            ]:
                errors = np.maximum(np.abs(_column(rows, column)), _SMALLEST)
                style = {"color": COLOURS[number], "marker": MARKERS[number], "markersize": 5}
                axes.plot(_column(rows, "model_runs"), errors, label=method, **style)
        axes.axhline(GOAL, color=GREY, linestyle="--", linewidth=1)
        axes.axvline(direct["model_runs"], color=BLACK, linestyle=":", label="direct FE sampling")
        axes.set(
            xscale="log", yscale="log", xlabel="FE runs, with the design-point search", ylabel=label
        )
        axes.grid(alpha=0.3)
    if not any(row["pf"] is not None for row in others):
        panels[0].set(xlim=(1, 3 * direct["model_runs"]), ylim=(_SMALLEST, 100))
        panels[0].text(0.05, 0.75, "no surrogate could be measured", transform=panels[0].transAxes)
    figure.suptitle(plain(comparison.title, 80))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _convergence_figure(study: Convergence) -> Figure:
    """Pf against modes and against cells, the errors side by side, and the variables of a non-Gaussian expansion."""
    heights = [3.4, 2.0, 3.2] if study._expansion else [3.4, 2.0]
    figure, unused = new_figure(height=sum(heights))
    unused.remove()
    curves, errors, *histograms = figure.subfigures(
        len(heights), height_ratios=heights, squeeze=False
    )[:, 0]
    curves.suptitle(plain(study.title, 80))
    *modes, cells = curves.subplots(
        1, 2 if any(row["study"] in EXPANSIONS for row in study.rows) else 1, squeeze=False
    )[0]
    for axes in modes:
        _draw_modes(axes, study)
    _draw_cells(cells, study)
    _draw_errors(errors.subplots(), study)
    if study._expansion:
        name, field = study._expansion
        histograms[0].suptitle(
            f"The variables of the non-Gaussian expansion of {plain(name)}", fontsize="medium"
        )
        draw_histograms(histograms[0], field)
    return figure


def _draw_modes(axes: Axes, study: Convergence) -> None:
    for number, name in enumerate(EXPANSIONS):
        _draw_estimates(
            axes,
            _rows(study, name),
            "modes",
            label=name,
            color=COLOURS[number],
            marker=MARKERS[number],
        )
    own = _rows(study, CASE)
    _draw_estimates(
        axes, own, "modes", label="the case", color=BLACK, marker="*", markersize=11, linestyle=""
    )
    for row in _rows(study, WHOLE):
        axes.axhline(row["pf"], color=GREY, label=WHOLE)
        axes.axhspan(row["pf_low"], row["pf_high"], color=GREY, alpha=0.25, linewidth=0)
    _finish(
        axes, "modes", sorted({row["modes"] for row in study.rows if row["study"] in EXPANSIONS})
    )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def _draw_cells(axes: Axes, study: Convergence) -> None:
    rows = _rows(study, CASE) + _rows(study, MESH)
    _draw_estimates(axes, rows, "cells", color=BLUE, marker="o")
    _draw_estimates(axes, _rows(study, CASE), "cells", color=BLACK, marker="*", markersize=11)
    if study.diverges:
        axes.set_title(DIVERGES, color=RED, fontsize="medium")
    _finish(axes, "elements", [row["cells"] for row in rows])


def _draw_errors(axes: Axes, study: Convergence) -> None:
    names = sources(study.errors)
    errors = [study.errors.get(name) for name in names]
    sizes = [abs(error.log_factor) / math.log(10) if error else 0.0 for error in errors]
    bars = axes.barh(names, sizes, color=[RED if name == study.largest else BLUE for name in names])
    axes.bar_label(
        bars, [worded(name, study.errors.get(name)) for name in names], padding=4, fontsize="small"
    )
    axes.set(xlabel="size of the error in Pf, as a power of ten", xlim=(0, 2 * max(sizes) or 1))
    axes.invert_yaxis()


def _draw_estimates(axes: Axes, rows: Rows, key: str, **style: Any) -> None:
    if rows:
        pf, low, high = (_column(rows, name) for name in ("pf", "pf_low", "pf_high"))
        style.setdefault("markersize", 5)
        axes.errorbar(_column(rows, key), pf, np.abs([pf - low, high - pf]), capsize=3, **style)


def _finish(axes: Axes, label: str, ticks: list[int]) -> None:
    axes.set(xlabel=label, ylabel="failure probability")
    axes.grid(alpha=0.3)
    if ticks:
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    axes.set_xticks(ticks, [f"{each:,}" for each in ticks])
    if axes.lines:
        log_axis(axes, "y")
    if axes.get_yscale() == "log":
        top = axes.dataLim.y1
        axes.set_ylim(max(axes.dataLim.y0, _DEPTH * top) / 1.5, 1.5 * top)


def _rows(study: Convergence, name: str) -> Rows:
    """Those of one series in which some sample failed."""
    return [row for row in study.rows if row["study"] == name and row["pf"]]


def _column(rows: Rows, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)
