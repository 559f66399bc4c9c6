"""Piles in their layers, and the friction on their shafts: at the means, in one realisation, and at failure."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sfem.basics.arrays import Floats
from sfem.models.piles.margins import Cells, PileMargins
from sfem.models.piles.problem import Piles
from sfem.reliability.results import DesignPoint, FormResult, ProbabilityResult, Result
from sfem.reliability.streams import normals
from sfem.report.figures import mcfm, readings
from sfem.report.style import BLACK, BLUE, COLOURS, GREY, ORANGE, RED, Picture, new_figure, plain

_SHOWN_PILES, _NAMED_PILES = 5, 12
_PROFILE_CELLS = 100


def setup(problem: Piles) -> Picture:
    """The piles and layers, beside the mean friction on the shafts."""
    figure, (ground, profile) = new_figure(1, 2, height=3.6, sharey=True, width_ratios=(2, 1))
    piles = problem.piles.values()
    deepest, places = max(pile.length for pile in piles), [pile.x for pile in piles]
    margin = max(0.3 * np.ptp(places), deepest / 2, *(pile.diameter for pile in piles))
    floor = min(1.25 * deepest, max(layer.bottom for layer in problem.layers.values()))
    layers = sorted(
        (layer.top, min(layer.bottom, floor), name) for name, layer in problem.layers.items()
    )
    for number, (top, bottom, name) in enumerate(each for each in layers if each[0] < floor):
        ground.axhspan(top, bottom, color=ORANGE, alpha=0.3 if number % 2 else 0.14, linewidth=0)
        ground.text(
            0.02,
            (top + bottom) / 2,
            plain(name, 14),
            transform=ground.get_yaxis_transform(),
            va="center",
        )
    for name, pile in problem.piles.items():
        ground.bar(pile.x, pile.length, pile.diameter, color=GREY, edgecolor=BLACK)
        if len(piles) <= _NAMED_PILES:
            ground.annotate(
                plain(name, 14), (pile.x, 0), (0, 4), textcoords="offset points", ha="center"
            )
    limits = {
        "xlim": (min(places) - margin, max(places) + margin),
        "ylim": (floor + deepest / 30, -deepest / 10),
    }
    ground.set(xlabel="x", ylabel="depth", **limits)
    for number, name in enumerate(list(problem.totals)[: len(COLOURS)]):
        profile.plot(*_mean_profile(problem, name), color=COLOURS[number], label=plain(name, 14))
    _finish(profile, "mean shear stress")
    profile.legend(fontsize="small")
    totals = ", ".join(
        f"{name} = {total:.5g}" for name, total in list(problem.totals.items())[:_NAMED_PILES]
    )
    return Picture(
        "setup",
        "The piles",
        f"The layers, and the stress on each shaft. At the means, {totals}.",
        figure,
    )


def pictures(problem: Piles, analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """The friction on the shafts, and the starts of the model correction factor method."""
    if problem.is_random:
        yield _friction(problem, analyses)
    model, boxes = problem.foundation, {}
    for name in model.fields:
        if len(points := problem.points(name)):
            reach = max(pile.length for pile in problem.piles.values()) * np.array([0.5, 0.0125])
            boxes[name] = np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])
            boxes[name][0, 1] = max(boxes[name][0, 1], 0.0)
    yield from readings.ground_pictures(model.fields, model.groups, boxes)
    yield from mcfm.pictures(analyses)


def _friction(problem: Piles, analyses: Mapping[str, Result]) -> Picture:
    names, fine = list(problem.totals)[:_SHOWN_PILES], problem.limit_state
    figure, panels = new_figure(1, len(names), height=3.8, sharex=True, sharey=True, squeeze=False)
    caption = "The realisation is one draw of the soil, on the cells that the samplers use."
    curves: list[tuple[PileMargins, Floats, dict[str, Any]]] = [
        (
            fine,
            normals(0, 0, 1, fine.dimension),
            {"color": BLUE, "linewidth": 0.9, "label": "a realisation"},
        )
    ]
    if found := _design_point(problem, analyses):
        analysis, model, point = found
        curves.append(
            (model, point.u[None], {"color": RED, "linewidth": 2, "label": "at the design point"})
        )
        caption += f" The design point is the nearest of '{analysis}': {point.name}, beta = {point.beta:.3f}."
    for axes, name in zip(panels[0], names, strict=True):
        axes.plot(*_mean_profile(problem, name), "--", color=BLACK, label="mean")
        for model, u, style in curves:
            shaft = [
                (c, stress[0])
                for c, stress in zip(model.cells, model.stresses(u), strict=True)
                if _on(c, name)
            ]
            stresses = np.concatenate([stress.repeat(2) for _, stress in shaft])
            axes.plot(
                stresses,
                np.concatenate([cells.lines[..., 1].ravel() for cells, _ in shaft]),
                **style,
            )
        axes.set_title(plain(name, 20))
    for axes in panels[0]:
        _finish(axes, "shear stress")
    panels[0, 0].set_ylabel("depth")
    panels[0, 0].invert_yaxis()
    figure.legend(
        handles=panels[0, 0].get_legend_handles_labels()[0], loc="outside lower center", ncols=3
    )
    if len(names) < len(problem.totals):
        caption += f" The first {len(names)} of {len(problem.totals)} are shown."
    return Picture("shaft-friction", "Friction on the shafts", caption, figure)


def _design_point(
    problem: Piles, analyses: Mapping[str, Result]
) -> tuple[str, PileMargins, DesignPoint] | None:
    """The nearest point, its analysis and its model; FORM's for choice, since it lies on the limit state."""
    found = [
        (n, each)
        for n, each in analyses.items()
        if isinstance(each, ProbabilityResult) and each.design_points
    ]
    if not found:
        return None
    name, result = min(found, key=lambda item: item[1].method == "mcfm")
    return (
        name,
        problem.sub_integrals if isinstance(result, FormResult) else problem.limit_state,
        result.design_points[0],
    )


def _mean_profile(problem: Piles, name: str) -> tuple[Floats, Floats]:
    """The mean stress along a pile or a load, and the depths."""
    model = problem.foundation
    parts = (
        Cells(each, each.pile.length / _PROFILE_CELLS, model)
        for each in model.stretches
        if each.total == name
    )
    shaft = [cells for cells in parts if _on(cells, name)]
    stresses = np.concatenate([cells.mean_stress(model.variables) for cells in shaft])
    return stresses, np.concatenate([cells.lines[..., 1].mean(axis=1) for cells in shaft])


def _on(cells: Cells, name: str) -> bool:
    """Whether the cells lie along the shaft of this pile or load; a tip does not."""
    return cells.stretch.total == name and not cells.stretch.is_tip


def _finish(axes: Axes, label: str) -> None:
    axes.set_xlim(left=min(0.0, axes.dataLim.x0, axes.get_xlim()[0]))
    axes.set_xlabel(label)
    axes.grid(alpha=0.3)
