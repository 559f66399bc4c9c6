"""The index that each order of the model correction factor method reaches from each start."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sfem.reliability.results import McfmResult, Result
from sfem.report.style import BLACK, BLUE, GREEN, GREY, RED, Picture, new_figure, plain

_STAGES = {
    "idealised": ("idealised model", "_", GREY),
    "zeroth": ("zeroth order", "*", BLUE),
    "corrected": ("with angle correction", "o", GREEN),
    "first": ("first order", "s", RED),
}
_NAMED_STARTS = 12


def pictures(analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """One picture of all the analyses by this method; none where there are none."""
    results = [
        each
        for each in analyses.values()
        if isinstance(each, McfmResult) and each.details.get("starts")
    ]
    if results:
        yield Picture(
            "mcfm-starts",
            "Reliability index from each start",
            "Each start is one failure mode of the idealised model. Starts that reach the same design point share its "
            "index. A start that was abandoned shows the index at which it had settled; a mark is missing where it "
            "failed, and results.json says why.",
            starts_figure(results),
        )


def starts_figure(results: list[McfmResult]) -> Figure:
    """Beta against start, for analyses of one model, with the system index of the highest order."""
    results = sorted(results, key=lambda each: each.details["order"])
    names = [
        start["name"] for start in results[-1].details["starts"]
    ]  # a higher order may add starts at the end
    numbers = np.arange(1, len(names) + 1)
    figure, axes = new_figure(height=3.7)
    for stage, (label, marker, colour) in _STAGES.items():
        betas = np.full(len(names), np.nan)
        for result in results:
            found = np.array([start[stage] for start in result.details["starts"]], float)
            betas[: len(found)] = np.where(np.isnan(found), betas[: len(found)], found)
        if not np.isnan(betas).all():
            axes.plot(
                numbers,
                betas,
                marker,
                color=colour,
                markerfacecolor="none",
                markersize=8,
                label=label,
            )
    if (system := results[-1].system) and system.beta is not None and len(names) > 1:
        axes.axhline(
            system.beta,
            color=BLACK,
            linestyle="--",
            linewidth=1,
            label=f"system, {system.beta:.3f}",
        )
    if len(names) <= _NAMED_STARTS:
        slant = {"rotation": 35, "ha": "right"} if len(names) > 4 else {}
        axes.set_xticks(numbers, [plain(name, 24) for name in names], **slant)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="start", ylabel="reliability index β", xlim=(0.4, len(names) + 0.6))
    axes.grid(axis="y", alpha=0.3)
    if axes.lines:
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
