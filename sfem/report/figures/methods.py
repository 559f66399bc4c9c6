"""Figures that any model has: the methods side by side, convergence, and what drives the failure."""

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
    """Each analysis's probability and interval, beside its cost."""
    figure, (left, right) = new_figure(
        1, 2, height=1.2 + 0.42 * len(results), sharey=True, width_ratios=(2, 1)
    )
    for row, result in enumerate(results.values()):
        pf = whole_pf(result)
        if isinstance(result, SamplingResult) and result.pf_interval:
            low, high = result.pf_interval
            if pf:
                left.plot([low or pf / 10, high], [row, row], "|-", color=BLUE, markersize=9)
            left.plot(
                pf or high,
                row,
                "o" if pf else "<",
                color=BLUE,
                label="sampled" if pf else "upper bound",
            )
        elif pf:
            left.plot(pf, row, "s", color=RED, label="approximated")
    left.set_yticks(range(len(results)), [plain(name, 22) for name in results])
    left.set(xlabel="failure probability, with 95% interval", ylim=(len(results) - 0.5, -0.5))
    left.margins(x=0.1)
    log_axis(left, "x")
    left.grid(axis="x", alpha=0.3)
    runs = [result.model_runs for result in results.values()]
    right.bar_label(
        right.barh(range(len(runs)), runs, 0.5, color=GREY), [f" {count:,}" for count in runs]
    )
    right.set(xlabel="model runs", xlim=(0, 1.6 * max(*runs, 1)), xticks=[])
    handles = dict(zip(*reversed(left.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def convergence(results: Mapping[str, SamplingResult]) -> Figure:
    """Each sampler's estimate and interval as its samples came in."""
    figure, axes = new_figure(height=2.6)
    _draw_convergence(axes, results)
    axes.legend()
    return figure


def importance(result: ProbabilityResult) -> Figure:
    """The share of each variable and field in the failure."""
    figure, axes = new_figure(height=0.9 + 0.27 * min(len(result.importance), _MOST_BARS))
    _draw_importance(axes, result)
    return figure


def one_result(result: ProbabilityResult) -> Figure:
    """How one result came about, and what drives it."""
    figure, panels = new_figure(1, 1 + bool(result.importance), height=3.2, squeeze=False)
    if isinstance(result, SamplingResult):
        _draw_convergence(panels[0, 0], {result.method: result})
    elif isinstance(result, FormResult):
        points = result.design_points[:_MOST_BARS]
        _draw_bars(
            panels[0, 0],
            [each.name or "design point" for each in points],
            [each.beta for each in points],
            "{:.3f}",
        )
        panels[0, 0].set_xlabel("reliability index β")
    if result.importance:
        _draw_importance(panels[0, 1], result)
    return figure


def _draw_convergence(axes: Axes, results: Mapping[str, SamplingResult]) -> None:
    tops = []
    for index, (name, result) in enumerate(results.items()):
        history = result.history or [
            (result.samples, result.pf or 0.0, *(result.pf_interval or (0.0, 0.0)))
        ]
        samples, pf, low, high = np.array(history).T
        colour = COLOURS[index % len(COLOURS)]
        axes.plot(samples, pf, color=colour, label=plain(name, 30))
        axes.fill_between(samples, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.errorbar(
            samples[-1],
            pf[-1],
            np.abs([[pf[-1] - low[-1]], [high[-1] - pf[-1]]]),
            fmt="o",
            color=colour,
            capsize=3,
        )
        tops.append(high[-1])
    axes.set(xlabel="samples", ylabel="failure probability")
    axes.set_xlim(left=0)
    axes.set_ylim(max(axes.get_ylim()[0], 0), min(axes.get_ylim()[1], 3 * max(tops)) or None)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params("x", nbins=5)
    axes.ticklabel_format(axis="y", scilimits=(-3, 3), useOffset=False)
    axes.grid(alpha=0.3)


def _draw_importance(axes: Axes, result: ProbabilityResult) -> None:
    shares = sorted(result.importance.items(), key=lambda item: -item[1])
    if len(shares) > _MOST_BARS:
        rest = shares[_MOST_BARS - 1 :]
        shares[_MOST_BARS - 1 :] = [(f"the other {len(rest)}", sum(share for _, share in rest))]
    _draw_bars(axes, [name for name, _ in shares], [share for _, share in shares], "{:.1%}")
    axes.set_xlabel("share in the failure")
    axes.set_xticks(
        [tick for tick in axes.get_xticks() if 0 <= tick <= min(axes.get_xlim()[1], 1.001)]
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _draw_bars(axes: Axes, names: list[str], values: list[float], style: str) -> None:
    axes.bar_label(axes.barh(range(len(names)), values, 0.6, color=BLUE), fmt=style, padding=3)
    axes.set_yticks(range(len(names)), [plain(name, 36) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.margins(x=0.25)
