"""What `plot` draws of the objects that a script holds: a mesh, a field, values on a mesh, a model or a solution."""

from typing import Any, Literal

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown
from sfem.fields.random_field import RandomField
from sfem.mesh.mesh import Mesh
from sfem.mesh.read import as_mesh
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.model import Model
from sfem.models.continuum.views import Snapshot
from sfem.probability.marginals import LogNormal
from sfem.report.figures.expansion import set_margins
from sfem.report.figures.mesh import draw_values, mesh_figure
from sfem.report.figures.mesh_view import View
from sfem.report.style import COLOURS, plain

_MOST_PANELS, _MOST_GROUPS = 6, 8
_MOST_MARKS = 2000
_Map = tuple[Literal["cells", "nodes"], Floats]


def figure_of(thing: object, mesh: Any, response: str | None, seed: int) -> Figure | None:
    """The figure of one of these objects; None for anything else."""
    match thing:
        case Mesh():
            return _groups(thing)
        case RandomField() | np.ndarray() | list() if mesh is None:
            raise InputError("say on which mesh to draw it, as in plot(field, mesh=mesh)", "mesh")
        case RandomField():
            mesh = as_mesh(mesh)
            values = thing.sample(mesh, seed=seed)[0]
            logarithmic = isinstance(thing.marginal, LogNormal) and values.min() > 0
            return _maps(
                mesh, {f"a sample (seed {seed})": ("cells", values)}, logarithmic=logarithmic
            )
        case np.ndarray() | list():
            return _values(as_mesh(mesh), thing)
        case Snapshot():
            return _solution(thing, [response] if response else [])
        case Model():
            response = response or ("value" if thing.space.dofs == 1 else "displacement")
            if response in thing.names.fields:
                raise InputError("to draw a field, call plot(field, mesh=mesh)", "response")
            return _at_means(thing.exceeds(response, 1.0))
        case ContinuumLimitState():
            return figure_of(thing.model, None, response, seed) if response else _at_means(thing)
    return None


def _groups(mesh: Mesh) -> Figure:
    """The elements, tinted by their group, and the nodes of the other groups."""
    figure, [axes] = mesh_figure(mesh)
    view, fills = View(mesh), np.tile(to_rgba_array("0.93"), (mesh.cell_count, 1))
    handles: list[Any] = []
    for name, colour in zip(list(mesh.groups)[:_MOST_GROUPS], COLOURS, strict=False):
        if len(cells := mesh.groups[name].cells):
            fills[cells] = tint = 0.7 + 0.3 * to_rgba_array(colour)[0]
            handles.append(Patch(facecolor=tint, edgecolor="0.4", label=plain(name, 20)))
        else:
            nodes = mesh.select_nodes(name)
            points = view.project(
                mesh.points[nodes[view.sees(nodes)][:: len(nodes) // _MOST_MARKS + 1]]
            )
            style: dict[str, Any] = {
                "color": colour,
                "marker": "o",
                "markersize": 3,
                "linestyle": "none",
            }
            axes.plot(*points.T, zorder=3, **style)
            handles.append(Line2D([], [], label=plain(name, 20), **style))
    view.paint_cells(axes, fills)
    more = (
        f"; {_MOST_GROUPS} of {len(mesh.groups)} groups" if len(mesh.groups) > _MOST_GROUPS else ""
    )
    title = f"{mesh.cell_count:,} elements, {len(mesh.points):,} nodes{more}"
    figure.set_figheight(figure.get_figheight() + 0.9)
    figure.legend(handles=handles, title=title, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _values(mesh: Mesh, given: Any) -> Figure:
    counts = mesh.cell_count, len(mesh.points)
    wanted = f"must be a number for each of the {counts[0]:,} elements or {counts[1]:,} nodes, or up to 6 such rows"
    try:
        rows = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(wanted, "result") from None
    if rows.ndim > 2 or rows.shape[1] not in counts or not 0 < len(rows) <= _MOST_PANELS:
        raise InputError(f"{wanted}; its shape is {np.shape(given)}", "result")
    at: Any = "cells" if rows.shape[1] == counts[0] else "nodes"
    finite = rows[np.isfinite(rows)]
    limits = (
        (finite.min(), finite.max()) if len(rows) > 1 and len(finite) and np.ptp(finite) else None
    )
    return _maps(
        mesh,
        {f"row {k}" if len(rows) > 1 else "": (at, row) for k, row in enumerate(rows)},
        limits=limits,
    )


def _at_means(limit_state: ContinuumLimitState) -> Figure:
    """The responses that the limits read, or the solution itself for those that have no map, such as a flow."""
    snapshot = limit_state.snapshot()
    read = dict.fromkeys(
        leaf.name for check in limit_state.checks.values() for leaf in check.response.leaves()
    )
    return _solution(
        snapshot, [name for name in read if name in _drawable(snapshot)], " at the means"
    )


def _solution(snapshot: Snapshot, names: list[str], suffix: str = "") -> Figure:
    maps = _drawable(snapshot)
    for name in names:
        if name not in maps:
            raise unknown("response", name, maps, "response")
    return _maps(
        snapshot.mesh,
        {name + suffix: maps[name] for name in (names or list(maps)[:1])[:_MOST_PANELS]},
    )


def _drawable(snapshot: Snapshot) -> dict[str, _Map]:
    """Every response that the snapshot has over the whole mesh; the solution comes first."""
    [(name, nodal)] = snapshot.nodal.items()
    maps: dict[str, _Map] = {
        name: ("nodes", nodal if nodal.ndim == 1 else np.linalg.norm(nodal, axis=1))
    }
    if nodal.ndim == 2:
        maps |= {
            f"{name}_{axis}": ("nodes", each)
            for axis, each in zip(snapshot.mesh.axes, nodal.T, strict=True)
        }
    return maps | {name: ("cells", values) for name, values in snapshot.cellwise.items()}


def _maps(mesh: Mesh, maps: dict[str, _Map], **scale: Any) -> Figure:
    figure, panels = mesh_figure(mesh, len(maps))
    for axes, (label, (at, values)) in zip(panels, maps.items(), strict=True):
        draw_values(axes, mesh, values, "", at=at, **scale)
        axes.set_title(plain(label), fontsize="medium")
    if mesh.dimension > 1:
        set_margins(figure, left=0.85, right=1.1)  # the layout does not count the colour bars
    return figure
