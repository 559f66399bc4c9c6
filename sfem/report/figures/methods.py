"""Figures that any model has: the methods side by side, convergence, and the inputs' importance."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sfem.reliability.results import FormResult, ProbabilityResult, SamplingResult
from sfem.report.style import BLUE, COLOURS, GREY, RED, log_axis, new_figure, plain
from sfem.report.summary import whole_pf

_MOST_BARS = 12


def side_by_side(results: Mapping[str, ProbabilityResult]) -> Figure:
    """Draw each analysis's Pf and interval, beside its number of model runs."""
    height = 1.2 + 0.42 * len(results)
    figure, (left, right) = new_figure(1, 2, height=height, sharey=True, width_ratios=(2, 1))
    for row, result in enumerate(results.values()):
        _draw_probability(left, row, result)
    left.set_yticks(range(len(results)), [plain(name, 22) for name in results])
    left.set(xlabel="failure probability, with 95% interval", ylim=(len(results) - 0.5, -0.5))
    left.margins(x=0.1)
    log_axis(left, "x")
    left.grid(axis="x", alpha=0.3)

    runs = [result.model_runs for result in results.values()]
    bars = right.barh(range(len(runs)), runs, 0.5, color=GREY)
    right.bar_label(bars, [f" {count:,}" for count in runs])
    right.set(xlabel="model runs", xlim=(0, 1.6 * max(*runs, 1)), xticks=[])

    # The legend has each label once.
    handles, labels = left.get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    figure.legend(by_label.values(), by_label, loc="outside upper center", ncols=3, frameon=False)
    return figure


def convergence(results: Mapping[str, SamplingResult]) -> Figure:
    """Draw each sampler's estimate and interval against its number of samples."""
    figure, axes = new_figure(height=2.6)
    _draw_convergence(axes, results)
    axes.legend()
    return figure


def importance(result: ProbabilityResult) -> Figure:
    """Draw the importance factor of each variable and field as a bar."""
    figure, axes = new_figure(height=0.9 + 0.27 * min(len(result.importance), _MOST_BARS))
    _draw_importance(axes, result)
    return figure


def one_result(result: ProbabilityResult) -> Figure:
    """Draw a sampler's convergence, or β at each design point, beside the inputs' importance."""
    figure, grid = new_figure(1, 2 if result.importance else 1, height=3.2, squeeze=False)
    left = grid[0, 0]
    if isinstance(result, SamplingResult):
        _draw_convergence(left, {result.method: result})
    elif isinstance(result, FormResult):
        points = result.design_points[:_MOST_BARS]
        names = [point.name or "design point" for point in points]
        _draw_bars(left, names, [point.beta for point in points], "{:.3f}")
        left.set_xlabel("reliability index β")
    if result.importance:
        _draw_importance(grid[0, 1], result)
    return figure


def _draw_probability(axes: Axes, row: int, result: ProbabilityResult) -> None:
    """Mark one analysis's Pf at the height `row`.

    A sampled Pf has its interval, or is an upper bound if no sample failed. An approximation is a
    square.
    """
    pf = whole_pf(result)
    if isinstance(result, SamplingResult) and result.pf_interval:
        low, high = result.pf_interval
        if pf:
            axes.plot([low or pf / 10, high], [row, row], "|-", color=BLUE, markersize=9)
            axes.plot(pf, row, "o", color=BLUE, label="sampled")
        else:
            axes.plot(high, row, "<", color=BLUE, label="upper bound")
    elif pf:
        axes.plot(pf, row, "s", color=RED, label="approximated")


def _draw_convergence(axes: Axes, results: Mapping[str, SamplingResult]) -> None:
    """Draw each sampler's running Pf in its 95% interval, and the final Pf with an error bar."""
    final_highs = []
    for index, (name, result) in enumerate(results.items()):
        final = (result.samples, result.pf or 0.0, *(result.pf_interval or (0.0, 0.0)))
        samples, pf, low, high = np.array(result.history or [final]).T
        colour = COLOURS[index % len(COLOURS)]
        axes.plot(samples, pf, color=colour, label=plain(name, 30))
        axes.fill_between(samples, low, high, color=colour, alpha=0.18, linewidth=0)
        errors = np.abs([[pf[-1] - low[-1]], [high[-1] - pf[-1]]])
        axes.errorbar(samples[-1], pf[-1], errors, fmt="o", color=colour, capsize=3)
        final_highs.append(high[-1])
    axes.set(xlabel="samples", ylabel="failure probability")
    axes.set_xlim(left=0)

    # The first intervals are very wide, so the axis is cut off.
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, 0), min(top, 3 * max(final_highs)) or None)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params("x", nbins=5)
    axes.ticklabel_format(axis="y", scilimits=(-3, 3), useOffset=False)
    axes.grid(alpha=0.3)


def _draw_importance(axes: Axes, result: ProbabilityResult) -> None:
    """Draw each input's importance factor as a bar, the largest first.

    If there are many inputs, the smallest factors are summed in the last bar.
    """
    ranked = sorted(result.importance.items(), key=lambda item: -item[1])
    if len(ranked) > _MOST_BARS:
        rest = ranked[_MOST_BARS - 1 :]
        ranked[_MOST_BARS - 1 :] = [(f"the other {len(rest)}", sum(share for _, share in rest))]
    _draw_bars(axes, [name for name, _ in ranked], [share for _, share in ranked], "{:.1%}")
    axes.set_xlabel("share in the failure")
    last_tick = min(axes.get_xlim()[1], 1.001)
    axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick <= last_tick])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _draw_bars(axes: Axes, names: list[str], values: list[float], number_format: str) -> None:
    """Draw named horizontal bars from the top down, each with its value at its end."""
    bars = axes.barh(range(len(names)), values, 0.6, color=BLUE)
    axes.bar_label(bars, fmt=number_format, padding=3)
    axes.set_yticks(range(len(names)), [plain(name, 36) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.margins(x=0.25)
