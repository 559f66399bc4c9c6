"""A footing's mechanisms, and the strength on the slip lines at the design point."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sfem.models.footing.mechanism import Mechanism
from sfem.models.footing.problem import Footing
from sfem.reliability.results import ProbabilityResult, Result
from sfem.report.figures import readings
from sfem.report.style import BLACK, BLUE, GREY, ORANGE, RED, SEQUENTIAL, WIDTH, Picture, new_figure

_STRENGTHS = {"cohesion": "cohesion", "friction": "friction angle (°)"}


def setup(problem: Footing) -> Picture:
    """The footing and its weakest mechanism at the means."""
    mechanism = min(problem.deterministic, key=problem.soil.capacity)
    figure, (axes,) = _ground(problem, [mechanism])
    _draw(axes, mechanism, color=BLUE)
    caption = (
        f"The weakest mechanism of {mechanism.blocks} blocks at the means. It moves under {problem.capacity:.5g}, "
        f"which is {problem.capacity / problem.load:.3g} times the load."
    )
    return Picture("setup", "The footing", caption, figure)


def pictures(problem: Footing, analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """Any readings; and the surfaces, where an analysis has searched for them."""
    scores, corners = (
        problem.soil.scores,
        np.vstack([each.corners for each in problem.deterministic]),
    )
    box = np.array([corners.min(axis=0), corners.max(axis=0)]) * 1.2
    yield from readings.ground_pictures(
        scores.fields, scores.groups, dict.fromkeys(scores.fields, box)
    )
    if not any(isinstance(each, ProbabilityResult) and each.answered for each in analyses.values()):
        return
    if np.isfinite(problem.slips[0].beta):
        if problem.surface == "critical":
            yield _both_mechanisms(problem)
        yield _strengths(problem)


def _both_mechanisms(problem: Footing) -> Picture:
    slip = problem.slips[0]
    fixed = next(each for each in problem.deterministic if each.side == slip.mechanism.side)
    figure, (axes,) = _ground(problem, [fixed, slip.mechanism])
    _draw(axes, fixed, color=BLUE, linestyle="--", label="deterministic surface")
    _draw(axes, slip.mechanism, color=RED, label=f"critical surface, β = {slip.beta:.3f}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    caption = (
        "The deterministic surface is the weakest at the means; the critical one has the least reliability index. "
        "The soil may slip to the other side too, which the system index and the samplers include."
    )
    return Picture("mechanisms", "Deterministic and critical slip surfaces", caption, figure)


def _strengths(problem: Footing) -> Picture:
    mechanism, details = problem.slips[0].mechanism, problem.design_points[0].details
    shown = [key for key in _STRENGTHS if any(details[key])] or ["cohesion"]
    figure, panels = _ground(problem, [mechanism], len(shown))
    for axes, key in zip(panels, shown, strict=True):
        lines = LineCollection(
            list(mechanism.lines), array=np.round(details[key], 9), cmap=SEQUENTIAL, linewidth=3
        )
        figure.colorbar(axes.add_collection(lines), label=_STRENGTHS[key], shrink=0.8)
    caption = f"The average on each slip line of the {problem.surface} surface, in the likeliest soil at the limit."
    return Picture("design-point", "Soil at the design point", caption, figure)


def _ground(
    problem: Footing, mechanisms: Sequence[Mechanism], rows: int = 1
) -> tuple[Figure, Sequence[Axes]]:
    """Panels to scale, with the ground, the footing and its load, and room for the mechanisms."""
    corners, breadth = np.vstack([each.corners for each in mechanisms]), problem.breadth
    (left, _), (right, depth) = corners.min(axis=0), corners.max(axis=0)
    pad = 0.05 * (right - left)
    aspect = (depth + 4 * pad) / (right - left + 2 * pad)
    figure, panels = new_figure(
        rows, height=0.9 + rows * min(0.85 * WIDTH * aspect, 4.5), sharex=True, squeeze=False
    )
    for axes in panels[:, 0]:
        axes.axhspan(0, depth + pad, color=ORANGE, alpha=0.1, linewidth=0)
        axes.axhline(0, color=BLACK, linewidth=0.8)
        axes.bar(0, -0.6 * pad, breadth, color=GREY, edgecolor=BLACK)
        axes.annotate(
            "", (0, -0.6 * pad), (0, -2.6 * pad), arrowprops={"arrowstyle": "-|>", "color": BLACK}
        )
        axes.text(0.3 * pad, -1.8 * pad, f"load {problem.load:.5g}", va="center")
        axes.set(
            xlim=(left - pad, right + pad),
            ylim=(depth + pad, -3 * pad),
            ylabel="depth",
            aspect="equal",
        )
    panels[-1, 0].set_xlabel("x")
    return figure, panels[:, 0]


def _draw(axes: Axes, mechanism: Mechanism, label: str | None = None, **style: Any) -> None:
    axes.plot(*mechanism.corners.T, linewidth=2, label=label, **style)
    axes.add_collection(
        LineCollection(list(mechanism.lines[mechanism.blocks :]), linewidth=0.7, **style)
    )
