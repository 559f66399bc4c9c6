"""Values on a mesh of any dimension, and the picture of a continuum model's set-up."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats, Ints
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.pore_pressure import Hydrostatic
from sfem.models.continuum.problem import ContinuumProblem
from sfem.models.continuum.responses.reduced import Derived
from sfem.models.continuum.stage import Conduction
from sfem.models.continuum.unconfined import Unconfined
from sfem.report.figures.mesh_view import View
from sfem.report.style import (
    BLACK,
    BLUE,
    DIVERGING,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SEQUENTIAL,
    SKY,
    WIDTH,
    Picture,
    log_axis,
    new_figure,
    plain,
)

_NO_VALUE = "0.85"
_REGIONS = ("#E8DCC0", "#C6DDEE", "#CDE5D5", "#EBD3E0", "#F6EFA6", "#D9D9D9", "#E9C4A8", "#B9C2DE")
_HELD: dict[tuple[int, ...], str] = {(): "x", (0,): ">", (1,): "^", (2,): "^"}
_MARKS_ACROSS = {1: 50, 2: 50, 3: 16}
_ARROW = 0.08  # of the picture's size
_MOST_NAMED = 8


def mesh_figure(mesh: Mesh, panels: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, each shaped like the mesh: stacked if it is wide, and otherwise two abreast."""
    width, height = View(mesh).size
    shape = 0.3 if mesh.dimension == 1 else height / width
    columns = 2 if panels > 1 and shape > 0.5 else 1
    rows = -(-panels // columns)
    each = float(np.clip((WIDTH / columns - 1.5) * shape, 0.9, 4.0)) + 0.85
    figure, grid = new_figure(rows, columns, height=rows * each, squeeze=False)
    for spare in grid.flat[panels:]:
        spare.remove()
    return figure, list(grid.flat[:panels])


def draw_values(
    axes: Axes,
    mesh: Mesh,
    values: ArrayLike,
    label: str,
    *,
    at: Literal["cells", "nodes"] = "cells",
    colours: str = SEQUENTIAL,
    limits: tuple[float, float] | None = None,
    logarithmic: bool = False,
    displacement: Floats | None = None,
) -> None:
    """Draw one value for each cell or node: as a curve in 1D, and otherwise in colour, with a colour bar.

    Parameters
    ----------
    values
        NaN, and on a logarithmic scale anything not positive, is left grey.
    colours, limits
        The colour map, and the values at its ends. By default `DIVERGING` is centred on zero.
    displacement
        Shape (nodes, dimension), already scaled: draws the deformed shape.
    """
    shown = np.asarray(values, dtype=float)
    shown = np.where(np.isfinite(shown) & ((shown > 0) | (not logarithmic)), shown, np.nan)
    if mesh.dimension == 1:
        _curve(axes, mesh, shown, at)
        axes.set(xlabel="x", ylabel=plain(label, 28))
        if logarithmic and (shown > 0).any():
            log_axis(axes, "y")
        return
    low, high = limits or _range(shown, centred=colours == DIVERGING and not logarithmic)
    norm = (LogNorm if logarithmic else Normalize)(low, high)
    scale = ScalarMappable(norm, colormaps[colours].with_extremes(bad=_NO_VALUE))
    view = View(mesh, displacement)
    (view.paint_cells if at == "cells" else view.paint_nodes)(
        axes, scale.to_rgba(np.ma.masked_invalid(shown))
    )
    width, height = view.size
    tall = max(1.0, 0.2 * width / height)
    bar = axes.inset_axes(
        (1 + 0.03 * max(1, height / width), (1 - tall) / 2, 0.03 * max(1, height / width), tall)
    )
    axes.figure.colorbar(scale, cax=bar, label=plain(label, 20 if height < 0.35 * width else 32))
    if (
        logarithmic and high < 1000 * low
    ):  # over a few decades, plain numbers read better than powers
        ticks = (
            MaxNLocator(4)
            if high < 5 * low
            else LogLocator(subs=(1, 2, 5) if high < 30 * low else (1, 3))
        )
        bar.yaxis.set(
            major_locator=ticks, major_formatter=ScalarFormatter(), minor_locator=NullLocator()
        )


def mark_points(axes: Axes, mesh: Mesh, points: ArrayLike, **style: Any) -> None:
    """Mark points, shape (n, dimension), on a drawing of the mesh; `style` is as for `Axes.plot`."""
    x, y = View(mesh).project(np.asarray(points, dtype=float).reshape(-1, mesh.dimension)).T
    along_the_foot = (
        {"transform": axes.get_xaxis_transform(), "clip_on": False} if mesh.dimension == 1 else {}
    )
    axes.plot(x, y, **{"marker": "o", "linestyle": "none", "zorder": 5, **along_the_foot, **style})


def _range(values: Floats, centred: bool) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    low, high = (known.min(), known.max()) if len(known) else (1.0, 1.0)
    if centred:
        return -(high := max(-low, high) or 1.0), high
    if high - low <= 1e-9 * abs(high):  # rounding is not to look like a pattern
        return low - (0.05 * abs(low) or 1), high + (0.05 * abs(high) or 1)
    return low, high


def _curve(axes: Axes, mesh: Mesh, values: Floats, at: str) -> None:
    if at == "nodes":
        order = np.argsort(mesh.points[:, 0])
        x, y = mesh.points[order, 0], values[order]
    else:
        order = np.argsort(mesh.centroids[:, 0])
        x = (mesh.centroids[order] + mesh.measures[order, None] * [-0.5, 0.5]).ravel()
        y = np.repeat(values[order], 2)
    axes.plot(x, y, linewidth=1.2, marker="o" if np.count_nonzero(~np.isnan(y)) == 1 else "")
    axes.update_datalim(np.c_[mesh.bounds, [0, 0]], updatey=False)
    axes.grid(alpha=0.3)


def setup(problem: ContinuumProblem) -> Picture:
    """The materials, supports, loads and places of the limit states, as they were understood."""
    mesh = problem.mesh
    views = [View(mesh), View(mesh, behind=True)] if mesh.dimension == 3 else [View(mesh)]
    figure, panels = mesh_figure(mesh, len(views))
    for axes, view in zip(panels, views, strict=True):
        kinds = [
            list(draw(axes, view, problem))
            for draw in (_regions, _water, _supports, _loads, _limit_states)
        ]
        axes.autoscale_view()
    if mesh.dimension == 3:
        panels[0].set_title("From the front and above", fontsize="medium")
        panels[1].set_title("From behind and below", fontsize="medium")
    handles = [handle for kind in kinds for handle in _shortened(kind)]
    lines = sum(1 + str(handle.get_label()).count("\n") for handle in handles)
    figure.set_figheight(
        figure.get_figheight() + 0.11 * lines + (0.6 if mesh.dimension > 1 else -1.3)
    )
    figure.legend(
        handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
    )
    caption = "Arrows show the loads at the means, each load to a scale of its own. Dense marks are thinned out."
    return Picture("setup", "The model", caption, figure)


def _shortened(handles: list[Artist]) -> list[Artist]:
    if len(handles) <= _MOST_NAMED:
        return handles
    return [
        *handles[: _MOST_NAMED - 1],
        Patch(color="none", label=f"and {len(handles) - _MOST_NAMED + 1} more"),
    ]


def _label(kind: str, name: str, rest: str = "") -> str:
    return plain(f"{kind} {name}" + f": {rest}" * bool(rest), 52)


def _regions(axes: Axes, view: View, problem: ContinuumProblem) -> Iterator[Artist]:
    colours = np.ones((view.mesh.cell_count, 4))
    for (name, cells), colour in zip(problem.model.regions.items(), cycle(_REGIONS)):
        colours[cells] = to_rgba_array(colour)
        yield Patch(facecolor=colour, edgecolor="0.4", label=_label("Material", name))
    stage = problem.model.stage
    for label, colour, step in (
        ("Excavated", "white", stage),
        ("Placed", "#D9A05B", getattr(stage, "before", None)),
    ):
        if step and not step.space.active.all():
            colours[~step.space.active] = to_rgba_array(colour)
            yield Patch(facecolor=colour, edgecolor="0.4", label=label)
    view.paint_cells(axes, colours)


def _supports(axes: Axes, view: View, problem: ContinuumProblem) -> Iterator[Artist]:
    mesh, model = view.mesh, problem.model
    for (name, support), colour in zip(
        model.stage.supports.items(), cycle([BLACK, BLUE, SKY, "0.5"])
    ):
        held = (
            ", ".join(mesh.axes[axis] for axis in support.axes) if model.space.dofs > 1 else "value"
        )
        marker = _HELD.get(support.axes, "s") if model.space.dofs > 1 else "s"
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "linestyle": "none",
            "zorder": 3,
        }
        style["markersize"] = 3 if mesh.dimension == 3 else 4.5
        _marks(axes, view, mesh.points[support.nodes], view.sees(support.nodes), style)
        does = f"{held} given" if support.moves or model.space.dofs == 1 else f"{held} fixed"
        yield Line2D(
            [], [], label=_label("Support", name, "springs" if support.springs else does), **style
        )


def _loads(axes: Axes, view: View, problem: ContinuumProblem) -> Iterator[Artist]:
    for (name, (points, vectors)), colour in zip(
        problem.load_arrows().items(), cycle([RED, ORANGE])
    ):
        load = problem.model.stage.loads[name]
        if load.facets is None:
            outward, seen = (
                points - view.mesh.centroids[load.place.cells],
                np.ones(len(points), dtype=bool),
            )
        else:
            facets = np.unique(np.asarray(load.place.facets), return_inverse=True)[1]
            points, vectors, outward = (
                _means(facets, each) for each in (points, vectors, load.place.normals)
            )
            seen = view.faces(outward)
        if len(acting := np.flatnonzero(vectors.any(axis=1))):
            rows = acting[_thinned(view, points[acting])]
            scaled = (
                vectors[rows]
                * _ARROW
                * view.size.max()
                / np.linalg.norm(vectors[rows], axis=1).max()
            )
            for chosen, order in ((seen[rows], 6), (~seen[rows], 0)):
                _arrows(
                    axes,
                    view,
                    points[rows][chosen],
                    scaled[chosen],
                    outward[rows][chosen],
                    color=colour,
                    zorder=order,
                )
        label = _label(
            "Load",
            name,
            "zero at the means"
            if not len(acting)
            else f"{load.footing} rigid footing"
            if load.footing
            else load.kind,
        )
        yield Line2D(
            [],
            [],
            color=colour,
            marker=r"$\rightarrow$",
            markersize=11,
            linestyle="none",
            label=label,
        )


def _means(labels: Ints, rows: Any) -> Floats:
    return (
        np.column_stack([np.bincount(labels, column) for column in rows.T])
        / np.bincount(labels)[:, None]
    )


def _arrows(
    axes: Axes, view: View, points: Floats, vectors: Floats, outward: Floats, **style: Any
) -> None:
    """An arrow stands outside the body: it ends at its point if it pushes, and starts there if it pulls."""
    pushes = np.sum(vectors * outward, axis=1) < -1e-9 * np.linalg.norm(
        vectors, axis=1
    ) * np.linalg.norm(outward, axis=1)
    tails, arrows = view.project(points - vectors * pushes[:, None]), view.project(vectors)
    axes.quiver(
        *tails.T,
        *arrows.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        units="inches",
        width=0.014,
        **style,
    )
    axes.update_datalim(np.concatenate([tails, tails + arrows]))


def _limit_states(axes: Axes, view: View, problem: ContinuumProblem) -> Iterator[Artist]:
    mesh, limit_state = view.mesh, problem.limit_state
    shown = [("Response", name, each.inner) for name, each in limit_state.named.items()]
    shown += [
        ("Limit state", n, c.response)
        for n, c in limit_state.checks.items()
        if not isinstance(c.response, Derived)
    ]
    for (kind, name, response), colour, marker in zip(shown, cycle([GREEN, PURPLE]), cycle("oDv")):
        place = response.place
        if (
            len(place)
            >= (len(mesh.points) if place.kind == "nodes" else len(problem.model.space.sites))
            > 1
        ):
            yield Patch(color="none", label=_label(kind, name, f"{response.name}, everywhere"))
            continue
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 7}
        style |= {"fillstyle": "none", "markeredgewidth": 1.4, "linestyle": "none", "zorder": 5}
        nodes = getattr(
            response, "nodes", place.nodes
        )  # a flow or a reaction stands for a whole surface
        points = place.points if nodes is None else mesh.points[nodes]
        _marks(
            axes,
            view,
            points,
            (np.ones(len(place), bool) if nodes is None else view.sees(nodes)) | (len(points) < 5),
            style,
        )
        yield Line2D([], [], label=_label(kind, name, response.name), **style)


def _water(axes: Axes, view: View, problem: ContinuumProblem) -> Iterator[Artist]:
    mesh, means = view.mesh, problem.limit_state.at_means
    for water in dict.fromkeys(each.water for each in problem.model.stages):
        if isinstance(water, Hydrostatic) and mesh.dimension == 2:
            dashes, label = (
                ("-", "Water table")
                if water is problem.model.stage.water
                else (":", "Initial water table")
            )
            yield from axes.plot(
                *water.table.across(means.values, *mesh.bounds[:, 0]).T,
                dashes,
                color=BLUE,
                label=label,
            )
    for stage in (each for each in problem.model.stages if isinstance(each, Conduction)):
        for name, support in stage.supports.items():
            if stage is not problem.model.stage:
                style: dict[str, Any] = {
                    "color": SKY,
                    "marker": "o",
                    "markersize": 3,
                    "linestyle": "none",
                    "zorder": 4,
                }
                _marks(axes, view, mesh.points[support.nodes], view.sees(support.nodes), style)
                yield Line2D([], [], label=_label("Water", name, "head given"), **style)
            if isinstance(stage, Unconfined) and mesh.dimension == 2:
                (x, y), heads = mesh.points[support.nodes].T, means[support.values[0]][0]
                if len(heads) == 1 and (under := y < heads).any() and not under.all():
                    shore = x[np.abs(y - heads).argmin()]
                    axes.plot(
                        [x[under][np.abs(x[under] - shore).argmax()], shore],
                        [heads, heads],
                        color=BLUE,
                    )


def _marks(axes: Axes, view: View, points: Floats, seen: np.ndarray, style: dict[str, Any]) -> None:
    """Marks on the far side of a solid are left to the other view, and those within it are drawn faintly."""
    chosen, alpha = (seen, 1.0) if seen.any() else (~seen, 0.2)
    axes.plot(
        *view.project(points[chosen][_thinned(view, points[chosen])]).T,
        alpha=alpha,
        clip_on=False,
        **style,
    )


def _thinned(view: View, points: Floats) -> Ints:
    """Some of the points, evenly apart and as symmetric as they all are: from the outside in, unless one is close."""
    step, centre = (
        view.size.max() / _MARKS_ACROSS[view.mesh.dimension],
        (points.min(axis=0) + points.max(axis=0)) / 2,
    )
    offsets = np.round((points - centre) * 4 / step, 6)
    cells = np.sign(offsets) * np.ceil(np.abs(offsets))
    inwards = np.argsort(-np.square(points - centre).sum(axis=1), kind="stable")
    rows = inwards[np.unique(cells[inwards], axis=0, return_index=True)[1]]
    reach = np.square(cells[rows]).sum(axis=1)
    tree, kept = KDTree(cells[rows]), np.ones(len(rows), dtype=bool)
    for row in np.argsort(-reach, kind="stable"):
        if kept[row]:
            kept[
                [
                    near
                    for near in tree.query_ball_point(tree.data[row], 4)
                    if reach[near] < reach[row]
                ]
            ] = False
    return rows[kept]
