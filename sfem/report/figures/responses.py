"""Figures of any model's responses: their histograms, and their Sobol indices."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.reliability.results import Moments, MomentsResult, Result
from sfem.reliability.sobol import SobolIndices, SobolResult
from sfem.report.style import BLACK, BLUE, ORANGE, RED, SKY, Picture, new_figure, plain

_MOST_PANELS, _MOST_INPUTS = 6, 10


def pictures(analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """A figure for each analysis that describes responses."""
    for name, result in analyses.items():
        if (drawn := figure(result)) is None:
            continue
        assert isinstance(result, MomentsResult | SobolResult)
        source = f"From the {result.samples:,} samples of the analysis '{name}'."
        if len(result.responses) > _MOST_PANELS:
            source += f" The first {_MOST_PANELS} responses are shown."
        if isinstance(result, SobolResult):
            caption = (
                "The share of the variance that each input causes alone, and with its interactions."
            )
            yield Picture(
                f"sobol-{name}",
                "Sobol indices",
                f"{caption} Lines are 95% intervals. {source}",
                drawn,
            )
        else:
            caption = (
                "The dashed lines are quantiles, and the bands around them their 95% intervals."
            )
            yield Picture(
                f"histograms-{name}", "Distribution of the responses", f"{caption} {source}", drawn
            )


def figure(result: Result) -> Figure | None:
    """The histograms or the Sobol indices of a result; None if it has neither."""
    if isinstance(result, SobolResult) and result.responses:
        rows = min(max(len(each.total) for each in result.responses.values()), _MOST_INPUTS)
        drawn, panels = _panels(list(result.responses), 1.0 + 0.32 * rows)
        for name, axes in panels.items():
            _draw_indices(axes, result.responses[name])
            axes.set_xlabel(f"share of the variance of {plain(name, 24)}")
        drawn.legend(
            *drawn.axes[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=2,
            frameon=False,
        )
        return drawn
    if isinstance(result, MomentsResult) and (
        names := [n for n, each in result.responses.items() if each.histogram]
    ):
        drawn, panels = _panels(names, 2.8)
        for name, axes in panels.items():
            _draw_histogram(axes, result.responses[name])
            axes.set_xlabel(plain(name, 40))
        return drawn
    return None


def _panels(names: list[str], height: float) -> tuple[Figure, dict[str, Axes]]:
    names = names[:_MOST_PANELS]
    rows = (len(names) + 1) // 2
    drawn, grid = new_figure(rows, min(len(names), 2), height=rows * height, squeeze=False)
    for axes in grid.flat[len(names) :]:
        axes.remove()
    return drawn, dict(zip(names, grid.flat, strict=False))


def _draw_histogram(axes: Axes, response: Moments) -> None:
    assert response.histogram
    edges, counts = response.histogram.edges, response.histogram.counts
    if len(counts) == 1:
        axes.text(
            0.5, 0.5, f"{response.mean:.5g} in every sample", ha="center", transform=axes.transAxes
        )
        axes.set(xticks=[], yticks=[])
        return
    axes.stairs(counts, edges, fill=True, color=SKY)
    shown = [each for each in response.quantiles if edges[0] <= each.value <= edges[-1]]
    for each in shown:
        low, high = np.clip(
            np.where(np.isnan(each.interval), (edges[0], edges[-1]), each.interval),
            edges[0],
            edges[-1],
        )
        axes.axvspan(low, high, color=RED, alpha=0.2, linewidth=0)
        axes.axvline(each.value, color=RED, linestyle="--", linewidth=1)
    above = axes.secondary_xaxis("top")
    labels: dict[float, str] = {}
    for each in sorted(
        shown, key=lambda each: -abs(each.probability - 0.5)
    ):  # where they crowd, the tails win
        if all(abs(each.value - other) > 0.04 * (edges[-1] - edges[0]) for other in labels):
            labels[each.value] = f"{100 * each.probability:g}%"
    above.set_xticks(list(labels), list(labels.values()))
    above.tick_params(labelsize="small", labelrotation=90, colors=RED)
    axes.set_ylabel("samples")
    axes.locator_params("x", nbins=6)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))


def _draw_indices(axes: Axes, indices: SobolIndices) -> None:
    names = sorted(indices.total, key=lambda name: -indices.total[name])[:_MOST_INPUTS]
    for label, values, intervals, offset, colour in (
        ("first order", indices.first_order, indices.first_order_interval, -0.19, BLUE),
        ("total", indices.total, indices.total_interval, 0.19, ORANGE),
    ):
        rows = np.arange(len(names)) + offset
        axes.barh(rows, [values[name] for name in names], 0.36, color=colour, label=label)
        axes.hlines(
            rows, *np.transpose([intervals[name] for name in names]), color=BLACK, linewidth=1.2
        )
    axes.set_yticks(range(len(names)), [plain(name, 18) for name in names])
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
