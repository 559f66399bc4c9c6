"""Figures of a continuum model: its fields, its response, and how and where it fails."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem.basics.arrays import Floats
from sfem.fields.discrete import DiscreteField, NonGaussianField
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.problem import ContinuumProblem
from sfem.models.continuum.stage import Conduction
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.continuum.views import Snapshot
from sfem.probability.marginals import LogNormal
from sfem.reliability.results import Result
from sfem.report.figures.expansion import draw_histograms, set_margins, spectrum_figure
from sfem.report.figures.mesh import draw_values, mark_points, mesh_figure, setup
from sfem.report.figures.mesh_view import cut_open
from sfem.report.figures.seepage import flow_net
from sfem.report.findings import Design, Failures, Findings, Scatter, findings
from sfem.report.style import DIVERGING, RED, SEQUENTIAL, Picture, new_figure, plain

__all__ = ["pictures", "setup"]

_MOST_FIELDS, _MOST_EXPANSIONS, _MOST_MODES, _MOST_RESPONSES = 6, 3, 4, 3
_MAPPED_SHARE = 0.2  # of the nodes or cells: a response that is checked at fewer makes no map
_AVERAGED = 30  # the mean of a field over fewer samples is mostly noise
_RING: dict[str, Any] = {
    "color": RED,
    "markersize": 11,
    "fillstyle": "none",
    "markeredgewidth": 2,
    "clip_on": False,
}


class _Panel(NamedTuple):
    label: str
    at: Any
    values: Floats
    colours: str = SEQUENTIAL
    logarithmic: bool = False


def pictures(problem: ContinuumProblem, analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """The figures for which the model and these analyses have something to show."""
    limit_state, found = problem.limit_state, findings(problem, analyses)
    if found.realisation:
        figure, _ = _drawn(limit_state, _field_panels(limit_state, found.realisation))
        caption = "One sample of each random field, as the model sees it." + _hidden(limit_state)
        yield Picture("realisation", "A realisation", caption, figure)
    truncated = (
        (name, field)
        for name, field in limit_state.random.fields.items()
        if field.modes is not None
    )
    for name, field in islice(truncated, _MOST_EXPANSIONS):
        yield from _expansion(limit_state, name, field)
    yield from _responses(limit_state, found)
    yield from _flow_nets(limit_state, found.design)
    if found.design:
        yield _design_point(limit_state, found.design)
    if found.failures and (
        picture := _failures(limit_state, found.failures, with_fields=not found.design)
    ):
        yield picture


def _expansion(
    limit_state: ContinuumLimitState, name: str, field: DiscreteField
) -> Iterator[Picture]:
    assert field.modes is not None
    whose = "the field" if isinstance(field, NonGaussianField) else "the underlying normal field"
    modes = enumerate(limit_state.field_on_cells(name, field.modes[:_MOST_MODES]), 1)
    mesh, panels = (
        limit_state.model.mesh,
        [_Panel(f"mode {k}", "cells", mode, DIVERGING) for k, mode in modes],
    )
    figure = (
        _curves(mesh, "mode", panels) if mesh.dimension == 1 else _drawn(limit_state, panels)[0]
    )
    yield Picture(
        f"modes_{name}", f"Modes of {name}", f"The first Karhunen-Loève modes of {whose}.", figure
    )
    caption = (
        f"The modes that are kept hold {field.variance_captured:.1%} of the variance of {whose}."
    )
    yield Picture(f"spectrum_{name}", f"Spectrum of {name}", caption, spectrum_figure(field))
    if isinstance(field, NonGaussianField):
        figure, axes = new_figure(height=4.0 if field.reduced_dimension > 3 else 2.2)
        axes.remove()
        caption = (
            f"The first variables of the non-Gaussian expansion, from {draw_histograms(figure, field):,} samples. "
            "Each curve is the normal density of the same mean and standard deviation."
        )
        set_margins(figure, left=0.55, right=0.05)
        yield Picture(f"variables_{name}", f"Karhunen-Loève variables of {name}", caption, figure)


def _responses(limit_state: ContinuumLimitState, found: Findings) -> Iterator[Picture]:
    """A map of each limit's response: at its own places if they cover enough of the mesh, or else everywhere."""
    mapped, shown = _mapped(limit_state), set[str]()
    for name in mapped[:_MOST_RESPONSES]:
        scatter, response = found.responses.get(name), limit_state.checks[name].response.name
        arrays = [
            limit_state.on_mesh(name, each)
            for each in (found.at_means.responses[name], *(scatter or ())[:2])
        ]
        figure, caption = _moments(limit_state, response, arrays, scatter)
        shown.add(response)
        yield Picture(f"response_{name}", f"The response of {name}", caption, figure)
    for name in (name for name in limit_state.checks if name not in mapped):
        label, at, values, axis = _everywhere(limit_state, name, found.at_means)
        if label not in shown and len(shown) < _MOST_RESPONSES:
            scatter = found.solution if at == "nodes" else None
            arrays = [
                (at, values),
                *((at, _there(limit_state, each[:, axis])) for each in (scatter or ())[:2]),
            ]
            figure, caption = _moments(limit_state, label, arrays, scatter)
            title = f"The solution from which {name} is read"
            yield Picture(f"response_{name}" if shown else "response", title, caption, figure)
            shown.add(label)


def _flow_nets(limit_state: ContinuumLimitState, design: Design | None) -> Iterator[Picture]:
    for stage in limit_state.model.stages:
        if isinstance(stage, Conduction) and limit_state.mesh.dimension == 2:
            states = {"At the means": limit_state.at_means}
            if design:
                states[f"At the design point, from {plain(design.analysis, 30)}"] = (
                    limit_state.state(design.snapshot.values)
                )
            there = np.where(stage.space.active_nodes, 0.0, np.nan)
            heads = {label: stage.solution(state)[0] + there for label, state in states.items()}
            picture = flow_net(
                stage.space.active_mesh, heads, unconfined=isinstance(stage, Unconfined)
            )
            last = limit_state.model.stage
            if stage is not last and stage not in last.water.stages:
                picture = replace(
                    picture,
                    name="initial_equipotentials",
                    title="Equipotentials as the ground was found",
                )
            yield picture


def _moments(
    limit_state: ContinuumLimitState,
    response: str,
    arrays: list[tuple[str, Floats]],
    scatter: Scatter | None,
) -> tuple[Figure, str]:
    """The response at the means, and then its mean and standard deviation if it has any."""
    labels = f"{response} at the means", f"mean of {response}", f"std of {response}"
    figure, _ = _drawn(
        limit_state, [_Panel(label, *array) for label, array in zip(labels, arrays, strict=False)]
    )
    if scatter is None:
        return figure, "From one solve at the means of the inputs."
    caption = (
        f"One solve at the means of the inputs; then the mean and the standard deviation over {scatter.samples:,} "
        f"samples, which give the latter to about {(2 * scatter.samples) ** -0.5:.0%}."
    )
    return figure, caption


def _design_point(limit_state: ContinuumLimitState, design: Design) -> Picture:
    mesh, point, snapshot = limit_state.model.mesh, design.point, design.snapshot
    panels = _field_panels(
        limit_state, {name: snapshot.values[name][0] for name in limit_state.random.fields}
    )
    margins = limit_state.margins(
        limit_state.state(snapshot.values),
        {name: each[None] for name, each in snapshot.responses.items()},
    )
    component = int(margins.argmin()) if point.component is None else point.component
    name, part = next(
        (name, part) for name, part in limit_state.limit_states.items() if component < part.stop
    )
    check = limit_state.checks[name]
    if name in _mapped(limit_state):
        panels.append(
            _Panel(check.response.name, *limit_state.on_mesh(name, snapshot.responses[name]))
        )
    else:
        panels.append(_Panel(*_everywhere(limit_state, name, snapshot)[:3]))
    figure, every = _drawn(limit_state, panels)
    caption = f"The most probable state in which a limit is just reached (β = {point.beta:.3f}, from {design.analysis})."
    if check.place.kind != "whole":
        for axes in every:
            mark_points(axes, mesh, check.place.points[component - part.start], **_RING)
        caption += f" The ring marks {limit_state.component_name(component)}."
    return Picture("design_point", "At the design point", caption + _hidden(limit_state), figure)


def _failures(
    limit_state: ContinuumLimitState, failures: Failures, with_fields: bool
) -> Picture | None:
    """The shares, unless there is but one place to fail; and the fields, where no design point shows them."""
    mesh = limit_state.model.mesh
    has_map = sum(
        len(c.place) for c in limit_state.checks.values() if c.place.kind != "whole"
    ) > 1 and bool(failures.shares.any())
    panels = (
        _field_panels(limit_state, failures.fields, "mean of ")
        if with_fields and failures.samples >= _AVERAGED
        else []
    )
    caption = f"From {failures.samples:,} failing samples of {failures.analysis}."
    if has_map:
        panels.insert(0, _Panel("share of failures (%)", "cells", 100 * failures.shares, "Oranges"))
        caption += " Each element shows the share of them that pass a limit there, and the ring marks the largest."
    if not panels:
        return None
    figure, every = _drawn(limit_state, panels)
    if has_map:
        mark_points(
            every[0], mesh, mesh.centroids[failures.shares.argmax()], **_RING | {"color": "black"}
        )
    caption += " The fields are averaged over these samples." * (len(panels) > has_map)
    return Picture("failures", "Where it fails", caption + _hidden(limit_state), figure)


def _drawn(limit_state: ContinuumLimitState, panels: list[_Panel]) -> tuple[Figure, list[Axes]]:
    """One panel for each array, with its label above it and room for its colour bar. A solid is cut open."""
    mesh, section = limit_state.mesh, None
    if mesh.dimension == 3:
        mesh, kept = cut_open(mesh, section := _section(limit_state))
        panels = [
            each._replace(values=each.values[kept]) if each.at == "cells" else each
            for each in panels
        ]
    figure, every = mesh_figure(mesh, len(panels))
    figure.set_figheight(figure.get_figheight() + 0.1 * len(panels))
    for axes, panel in zip(every, panels, strict=True):
        label = panel.label if mesh.dimension == 1 else ""
        own = (
            limit_state.model.space.active_mesh if panel.at == "nodes" and section is None else mesh
        )
        draw_values(
            axes,
            own,
            panel.values,
            label,
            at=panel.at,
            colours=panel.colours,
            logarithmic=panel.logarithmic,
        )
        if section is not None:
            axes.set_xlabel(
                f"{axes.get_xlabel()}\ncut open at y = {spot(np.array([section]))[1:-1]}",
                fontsize="small",
            )
        axes.set_title("" if label else plain(panel.label, 36), fontsize="medium", y=1)
        for bar in axes.child_axes:
            bar.yaxis.set_major_formatter(
                partial(_tick, 0.0 if panel.logarithmic else np.ptp(bar.get_ylim()))
            )
    far = np.abs(mesh.bounds).max() > 1e3 or np.ptp(mesh.bounds, axis=0).min() < 0.5
    stacked = every[0].get_position(original=True).width > 0.5
    left = {1: 1.0, 2: 1.0 if far else 0.72, 3: 0.05}[mesh.dimension]
    set_margins(figure, left=left, right=0.2 if mesh.dimension == 1 else 1.3 if stacked else 0.95)
    return figure, every


def _tick(span: float, value: float, position: int) -> str:
    """Each number in full, since a common factor above the colour bar would run into the title."""
    return (
        f"{value * (abs(value) > 1e-9 * span) + 0:.5g}".replace("e+0", "e")
        .replace("e+", "e")
        .replace("-", "−")
    )


def _curves(mesh: Mesh, label: str, panels: list[_Panel]) -> Figure:
    """Several arrays on a mesh of lines, in one panel."""
    figure, [axes] = mesh_figure(mesh)
    for panel in panels:
        draw_values(axes, mesh, panel.values, label, at=panel.at)
    for line, style in zip(axes.lines, ("-", "--", "-.", ":"), strict=False):
        line.set(linestyle=style)
    figure.legend(
        axes.lines,
        [panel.label for panel in panels],
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    return figure


def _field_panels(
    limit_state: ContinuumLimitState, fields: Mapping[str, Floats], prefix: str = ""
) -> list[_Panel]:
    shown = islice(fields.items(), _MOST_FIELDS)
    lognormal = {
        name
        for name, field in limit_state.given_fields.items()
        if isinstance(field.marginal, LogNormal)
    }
    return [
        _Panel(
            prefix + name,
            "cells",
            limit_state.field_on_cells(name, values),
            SEQUENTIAL,
            name in lognormal and values.min() > 0,
        )
        for name, values in shown
    ]


def _mapped(limit_state: ContinuumLimitState) -> list[str]:
    """The limits whose places cover enough of the mesh for a map."""
    spread = {
        name: limit_state.on_mesh(name, np.ones(len(each.place)))[1]
        for name, each in limit_state.checks.items()
    }
    return [
        name for name, ones in spread.items() if np.nansum(ones) > max(_MAPPED_SHARE * len(ones), 1)
    ]


def _everywhere(
    limit_state: ContinuumLimitState, name: str, snapshot: Snapshot
) -> tuple[str, str, Floats, int]:
    """What a limit reads, over the whole mesh: its name, where it lies, its values, and its axis if it is nodal.

    For what has no map, such as a flow, that is the solution, or its largest component.
    """
    read = [each.name for each in limit_state.checks[name].response.leaves()]
    if label := next((each for each in read if each in snapshot.cellwise), None):
        return label, "cells", snapshot.cellwise[label], 0
    [nodal] = snapshot.nodal.values()
    if nodal.ndim == 1:
        dry = (
            isinstance(limit_state.model.stage, Unconfined)
            and nodal < limit_state.mesh.points[:, -1]
        )
        return "value", "nodes", np.where(dry, np.nan, nodal), 0
    names = [f"displacement_{axis}" for axis in limit_state.mesh.axes]
    axis = next(
        (names.index(each) for each in read if each in names),
        int(np.abs(nodal).max(axis=0).argmax()),
    )
    return names[axis], "nodes", _there(limit_state, nodal[:, axis]), axis


def _there(limit_state: ContinuumLimitState, nodal: Floats) -> Floats:
    """NaN at the nodes that were excavated."""
    return np.where(limit_state.model.space.active_nodes, nodal, np.nan)


def _section(limit_state: ContinuumLimitState) -> float:
    """The y at which a solid is cut open: that of its worst point at the means, unless that is near a face."""
    state, (low, high) = limit_state.at_means, limit_state.mesh.bounds[:, 1]
    points = np.concatenate([check.place.points for check in limit_state.checks.values()])
    y = points[limit_state.margins(state, limit_state.responses(state)).argmin(), 1]
    return float(y if abs(y - (low + high) / 2) < 0.3 * (high - low) else (low + high) / 2)


def _hidden(limit_state: ContinuumLimitState) -> str:
    """What a figure of the fields leaves to the VTU file."""
    if len(limit_state.random.fields) > _MOST_FIELDS:
        return f" Only the first {_MOST_FIELDS} fields are drawn; results.vtu holds them all."
    return ""
