"""A collapse model's section, its bounds, its mechanisms, and the distribution of its factor."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation
from scipy import special

from sfem.basics.arrays import Floats
from sfem.models.collapse.at_means import AtMeans
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.factors import CANNOT_FAIL, Factor, Mode
from sfem.models.collapse.groundwater import PiezometricLine, Seepage
from sfem.models.collapse.mechanisms import families, moving
from sfem.models.collapse.mesh_check import MeshCheck, most_precise
from sfem.models.collapse.problem import CollapseProblem
from sfem.reliability.results import Result, SamplingResult, view_of
from sfem.reliability.streams import Stream, normals
from sfem.report.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    PURPLE,
    RED,
    SEQUENTIAL,
    SKY,
    SOILS,
    WIDTH,
    Picture,
    new_figure,
    plain,
)

_SHEAR = "YlOrRd"
_MECHANISMS, _FIELDS = 3, 2
_PLAIN_SAMPLES = 160
_ARROWS_ACROSS = 22


def setup(problem: CollapseProblem) -> Picture:
    """The section with its soils, supports, loads and water, on the mesh of the samples."""
    state, body = problem.limit_state, problem.body
    figure, axes = new_figure(height=_height(state.mesh.bounds, WIDTH - 0.8) + 1.5)
    colours, handles = np.empty(state.mesh.cell_count, dtype=object), []
    for number, name in enumerate(body.soils):
        colours[state.mesh.groups[f"materials.{name}"].cells] = colour = SOILS[number % len(SOILS)]
        handles.append(Patch(facecolor=colour, edgecolor=GREY, label=plain(name, 24)))
    axes.add_collection(
        PolyCollection(
            _corners(state.bounds), facecolors=list(colours), edgecolors="0.6", linewidths=0.25
        )
    )
    triangles = state.start.triangles
    for held, label, colour in (
        ((0, 1), "fixed", BLACK),
        ((0,), "held in x", GREEN),
        ((1,), "held in y", PURPLE),
    ):
        groups = [
            state.start.mesh.groups[f"supports.{name}"]
            for name, own in body.supports.items()
            if set(own) == set(held)
        ]
        if groups:
            lines = np.vstack(
                [triangles.points[triangles.vertices(group.facets)] for group in groups]
            )
            axes.add_collection(
                LineCollection(list(lines), colors=colour, linewidths=3.5, label=label)
            )
    for name in body.loads:
        _draw_load(axes, problem, name)
    _draw_places(axes, problem)
    _frame(axes, problem, state.bounds, legend=True)
    axes.set(xlabel="x", ylabel="y")
    handles += axes.get_legend_handles_labels()[0]
    figure.legend(
        handles=handles[:15], loc="outside lower center", ncols=min(len(handles), 5), frameon=False
    )
    mesh = (
        "on which the samples are solved, refined where failures shear"
        if state.dimension
        else "from which refinement starts"
    )
    return Picture(
        "setup",
        "The section",
        f"The soils, and the {state.mesh.cell_count:,} triangles {mesh}.",
        figure,
    )


def at_means(problem: CollapseProblem) -> Picture | None:
    """Solve at the means, and draw the first mechanism; None if there is none."""
    return next(pictures(problem, {"mean": problem.mean_value()}), None)


def pictures(problem: CollapseProblem, analyses: Mapping[str, Result]) -> Iterator[Picture]:
    """The bounds and the mechanism at the means; and from the most precise sampler, the mechanisms at failure."""
    state = problem.limit_state
    if not any(each.answered for each in analyses.values()):
        return
    for number, (factor, found) in enumerate(state.at_means.items()):
        if found.is_bracketed:
            suffix = f"-{number + 1}" if number else ""
            yield _mechanism_at_means(problem, factor, found, suffix)
            if len(found.history) > 1:
                yield _closing_bounds(factor, found, suffix)
    if best := most_precise(analyses):
        name, result = best
        if isinstance(check := view_of(result), MeshCheck):
            yield _mechanisms_at_failure(problem, name, check)
        yield from _distribution(problem, name, result)


def _mechanism_at_means(
    problem: CollapseProblem, factor: Factor, found: AtMeans, suffix: str
) -> Picture:
    if not found.solution.depths[0]:
        return _local_failure(problem, factor, found, suffix)
    window = _window(found.bounds, found.solution.velocities)
    figure, axes = new_figure(height=_height(window, WIDTH - 1.7, 3.5) + 0.7)
    shading = _draw_mechanism(
        axes, problem, found.bounds, found.solution.shear[0], found.solution.velocities[0]
    )
    figure.colorbar(shading, ax=axes, label="shear strain rate", ticks=[], shrink=0.7)
    axes.set(xlabel="x", ylabel="y", xlim=window[:, 0], ylim=window[:, 1])
    lower, upper = found.solution.bounds[0]
    caption = (
        f"The upper bound's mechanism on {found.bounds.mesh.cell_count:,} elements, with arrows for its velocity. The "
        f"{factor.title} lies between {lower:.4g} and {upper:.4g}."
    )
    return Picture(f"mechanism{suffix}", "The mechanism at the means", caption, figure)


def _local_failure(
    problem: CollapseProblem, factor: Factor, found: AtMeans, suffix: str
) -> Picture:
    """A failure of vanishing size, marked on the section, over the deeper slide that it hides."""
    bounds, solution = found.bounds, found.solution
    figure, axes = new_figure(height=_height(bounds.mesh.bounds, WIDTH - 0.8, 3.5) + 1.0)
    caption = (
        f"The weakest failure has no depth, and its {factor.title} is {solution.bounds[0, 1]:.4g}."
    )
    deeper = problem.limit_state.deeper_slides.get(factor)
    if deeper and deeper.is_bracketed:
        _draw_mechanism(
            axes, problem, deeper.bounds, deeper.solution.shear[0], deeper.solution.velocities[0]
        )
        caption += (
            f" The shading shows the slide that it hides: the {deeper.factor.title} is about "
        )
        caption += f"{deeper.solution.estimate[0]:.3g}."
    else:
        _frame(axes, problem, bounds)
    if solution.modes[0] != Mode.LOAD_EDGE:
        on_failure = moving(bounds, solution.velocities)[0, bounds.surface.facets.cells]
        facets = bounds.triangles.points[bounds.surface.vertices[on_failure]]
        axes.add_collection(LineCollection(list(facets), colors=PURPLE, linewidths=3))
    label = Mode(solution.modes[0]).name.lower().replace("_", " ")
    axes.plot(*solution.places[0, 1], "o", color=PURPLE, label=f"weakest failure: {label}")
    axes.set(xlabel="x", ylabel="y")
    figure.legend(loc="outside lower center", frameon=False)
    return Picture(f"mechanism{suffix}", "The mechanism at the means", caption, figure)


def _closing_bounds(factor: Factor, found: AtMeans, suffix: str) -> Picture:
    figure, axes = new_figure(height=2.8)
    cells, lower, upper = np.transpose(found.history)
    axes.fill_between(cells, lower, upper, color=GREY, alpha=0.2, linewidth=0)
    axes.plot(cells, upper, "v-", color=RED, label="upper bound")
    axes.plot(cells, lower, "^-", color=BLUE, label="lower bound")
    axes.axhline(
        found.solution.estimate[0],
        color=BLACK,
        linewidth=0.8,
        linestyle="--",
        label="best estimate",
    )
    axes.set(xscale="log", xlabel="elements", ylabel=factor.label)
    axes.set_xticks(
        cells[:: len(cells) // 8 + 1], [f"{each:,.0f}" for each in cells[:: len(cells) // 8 + 1]]
    )
    axes.minorticks_off()
    axes.legend(frameon=False)
    caption = f"The {factor.title} at the means, as the mesh is refined where the bounds disagree. It lies between them."
    return Picture(f"bounds{suffix}", "The bounds", caption, figure)


def _mechanisms_at_failure(problem: CollapseProblem, name: str, check: MeshCheck) -> Picture:
    bounds, samples = check.bounds, check.samples
    groups = families(bounds, samples.velocities, check.shares)[:_MECHANISMS]
    effects = {
        key: np.sum(samples.directions[:, problem.limit_state.inputs[key]] ** 2)
        for key in samples.fields
    }
    shown = sorted(effects, key=lambda key: -effects[key])[:_FIELDS]
    columns = 1 + len(shown)
    window = _window(bounds, samples.velocities[[each.typical for each in groups]])
    each = _height(window, WIDTH / columns - 0.3, 2.4) + 0.4
    figure, grid = new_figure(
        len(groups),
        columns,
        height=len(groups) * each + 0.9,
        squeeze=False,
        sharex=True,
        sharey=True,
    )
    for number, ((share, typical), row) in enumerate(zip(groups, grid, strict=True), 1):
        shading = [
            _draw_mechanism(
                row[0],
                problem,
                bounds,
                samples.shear[typical],
                samples.velocities[typical],
                columns,
            )
        ]
        row[0].set_title(f"{number}: {share:.0%} of Pf", fontsize=10, loc="left")
        for axes, key in zip(row[1:], shown, strict=True):
            values = samples.fields[key]
            shading.append(
                _paint(
                    axes,
                    bounds,
                    values[typical],
                    SEQUENTIAL,
                    Normalize(*np.nanquantile(values, [0.01, 0.99])),
                )
            )
            _frame(axes, problem, bounds)
    grid[0, 0].set(xlim=window[:, 0], ylim=window[:, 1])
    for column, (painted, label) in enumerate(
        zip(shading, ["shear strain rate", *shown], strict=True)
    ):
        ticks: list[float] | None = None if column else []
        figure.colorbar(
            painted,
            ax=grid[:, column],
            location="bottom",
            label=plain(label),
            ticks=ticks,
            shrink=0.8,
            aspect=30,
        )
    caption = (
        f"From the analysis '{name}': {len(samples.governing)} samples at the limit, on the finest mesh, "
        "grouped by how they move. Each row is the most typical sample of a group"
        + (", with the soil that causes it." if shown else ".")
        + f" A share is uncertain by up to {1 / np.sqrt(len(samples.governing)):.0%} of Pf."
    )
    return Picture("failure-mechanisms", "The main mechanisms at failure", caption, figure)


def _distribution(problem: CollapseProblem, name: str, result: SamplingResult) -> Iterator[Picture]:
    state = problem.limit_state
    solved = state.solve(
        normals(0, 0, _PLAIN_SAMPLES, state.dimension, Stream.PROBE), counted=False
    )
    for number, (factor, solution) in enumerate(solved.solutions.items()):
        known = np.abs(solution.bounds).max(axis=1) < (1e20 if factor.loads else CANNOT_FAIL)
        if (
            known.sum() < 20
            or np.ptp(estimates := solution.estimate[known]) <= 1e-3 * np.abs(estimates).max()
        ):
            continue
        figure, (left, right) = new_figure(1, 2, height=3.0, sharex=True)
        left.hist(estimates, bins=14, density=True, color=SKY, edgecolor="white")
        left.set(xlabel=factor.label, ylabel="probability density")
        scores = special.ndtri((np.arange(known.sum()) + 0.5) / known.sum())
        right.fill_betweenx(
            scores,
            *np.sort(solution.bounds[known], axis=0).T,
            color=GREY,
            alpha=0.3,
            linewidth=0,
            label="bounds",
        )
        right.plot(np.sort(estimates), scores, color=BLUE, label="best estimate")
        for key, margin in state.margins.items():
            if (
                margin.least is not None
                and not margin.least.names
                and factor in margin.factors.values()
            ):
                least, own = float(margin.least.evaluate({})), result.limit_states.get(key, result)
                for axes in left, right:
                    axes.axvline(least, color=RED, linewidth=1)
                if own.pf and own.pf < 1:
                    right.plot(
                        least, special.ndtri(own.pf), "o", color=RED, label=f"Pf = {own.pf:.2g}"
                    )
        low, ticks = (
            right.get_ylim()[0],
            np.array([1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9, 0.99]),
        )
        ticks = ticks[special.ndtri(ticks) > low]
        right.set_yticks(special.ndtri(ticks), [f"{each:g}" for each in ticks])
        right.set(xlabel=factor.label, ylabel="probability of less")
        right.legend(frameon=False, loc="lower right")
        caption = (
            f"{known.sum()} plain samples on the sampling mesh of {state.mesh.cell_count:,} elements have a mean of "
            f"{estimates.mean():.3g} and a standard deviation of {estimates.std(ddof=1):.2g}. The line is the limit, "
            f"and the dot is Pf from the analysis '{name}'."
        )
        suffix = f"-{number + 1}" if number else ""
        yield Picture(
            f"distribution{suffix}", f"The distribution of the {factor.label}", caption, figure
        )


def _window(bounds: Bounds, velocities: Floats) -> Floats:
    """The (2, 2) corners of a view of some mechanisms, with the ground about them."""
    (low, high), moved = (
        bounds.mesh.bounds,
        bounds.triangles.centroids[moving(bounds, velocities).any(axis=0)],
    )
    if not len(moved):
        return bounds.mesh.bounds
    room = max(0.25 * np.ptp(moved, axis=0).max(), 0.02 * (high - low).max())
    return np.array(
        [
            np.maximum(moved.min(axis=0) - room, low - room / 8),
            np.minimum(moved.max(axis=0) + room, high + room / 4),
        ]
    )


def _height(window: Floats, width: float, most: float = 4.0) -> float:
    across, up = np.ptp(window, axis=0)
    return float(np.clip(1.1 * width * up / across, 0.6, most))


def _corners(bounds: Bounds) -> list[Floats]:
    return list(bounds.triangles.points[bounds.triangles.corners])


def _paint(
    axes: Axes, bounds: Bounds, values: Floats, colours: str, norm: Normalize
) -> PolyCollection:
    cells = PolyCollection(
        _corners(bounds),
        array=np.ma.masked_invalid(values),
        cmap=colours,
        norm=norm,
        antialiased=False,
        linewidths=0,
    )
    axes.add_collection(cells)
    return cells


def _draw_mechanism(
    axes: Axes,
    problem: CollapseProblem,
    bounds: Bounds,
    shear: Floats,
    velocities: Floats,
    panels: int = 1,
) -> PolyCollection:
    triangles, rates = bounds.triangles, shear / bounds.triangles.areas
    order = np.argsort(rates)
    usual = rates[order[np.searchsorted(np.cumsum(shear[order]), 0.7 * shear.sum())]]
    shading = _paint(axes, bounds, np.sqrt(rates / (usual or 1.0)), _SHEAR, Normalize(0, 1))
    if len(cells := np.flatnonzero(moving(bounds, velocities[None])[0])):
        points = triangles.centroids[cells]
        spacing = (
            max(np.ptp(points, axis=0).max(), 1e-3 * np.ptp(bounds.mesh.bounds[:, 0]))
            * panels**0.6
            / _ARROWS_ACROSS
        )
        nearest = np.argsort(np.hypot(*(points / spacing - np.round(points / spacing)).T))
        cells = cells[
            nearest[np.unique(np.round(points[nearest] / spacing), axis=0, return_index=True)[1]]
        ]
        speeds = np.linalg.norm(velocities[cells], axis=1, keepdims=True)
        arrows = 0.8 * spacing * velocities[cells] / np.maximum(speeds, np.quantile(speeds, 0.8))
        axes.quiver(
            *triangles.centroids[cells].T,
            *arrows.T,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.002 * panels,
            color="0.2",
        )
    _frame(axes, problem, bounds)
    return shading


def _frame(axes: Axes, problem: CollapseProblem, bounds: Bounds, legend: bool = False) -> None:
    """The outline, the interfaces, the footings and the water, to scale."""
    start, body = problem.limit_state.start, problem.body
    triangles, (low, high) = start.triangles, bounds.mesh.bounds
    for name in body.soils:
        outline = (
            np.bincount(
                triangles.edges[start.mesh.groups[f"materials.{name}"].cells].ravel(),
                minlength=len(triangles.ends),
            )
            == 1
        )
        axes.add_collection(
            LineCollection(
                list(triangles.points[triangles.ends[outline]]), colors=BLACK, linewidths=0.6
            )
        )
    for name in (name for name, load in body.loads.items() if load.footing):
        nodes = start.mesh.nodes_of(start.mesh.groups[f"loads.{name}"].facets)
        ends = np.array([triangles.points[nodes].min(axis=0), triangles.points[nodes].max(axis=0)])
        axes.plot(*ends.T, color="0.3", linewidth=4, solid_capstyle="butt")
    style: dict[str, Any] = {"color": BLUE, "linewidth": 1.2, "linestyle": "--"}
    if isinstance(water := body.water, PiezometricLine):
        x = np.clip([low[0], *water.line[:, 0], high[0]], low[0], high[0])
        axes.plot(x, np.interp(x, *water.line.T), label="water table" if legend else None, **style)
    elif (
        isinstance(water, Seepage)
        and (heads := water.heads - water.mesh.points[:, 1]).min() < 0 < heads.max()
    ):
        grid = Triangulation(
            water.mesh.points[:, 0], water.mesh.points[:, 1], water.mesh.blocks[0].nodes
        )
        axes.tricontour(grid, heads, [0], colors=BLUE, linewidths=1.2, linestyles="--")
        axes.plot([], [], label="phreatic line at the means" if legend else None, **style)
    axes.update_datalim([low, high])
    axes.use_sticky_edges = False  # which a contour would set
    axes.margins(0.02, 0.05)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.ticklabel_format(useOffset=False)


def _draw_places(axes: Axes, problem: CollapseProblem) -> None:
    """The cracks, the limits on which slides count, and the points at which a gauge is read."""
    body = problem.body
    given = body.given_mesh
    for name in body.cracks:
        points = given.points[given.nodes_of(given.groups[name].facets)]
        points = points[np.argsort(points[:, np.ptp(points, axis=0).argmax()])]
        axes.plot(
            *points.T,
            color=BLACK,
            linewidth=1.5,
            linestyle=":",
            label=f"open crack {plain(name, 16)}",
        )
    left, right = given.bounds[:, 0]
    x = np.linspace(left, right, 400)
    style: dict[str, Any] = {"color": PURPLE, "linewidth": 1, "linestyle": "-."}
    for depth in sorted({factor.min_depth for factor in problem.limit_state.factors} - {0.0}):
        axes.plot(x, body.ground.levels(x) - depth, label=f"min_depth {depth:g}", **style)
    ends = np.clip(sorted(body.verticals), left, right)
    if len(ends):
        axes.vlines(ends, given.bounds[0, 1], body.ground.levels(ends), label="within", **style)
    for gauge, where in body.gauges.items():
        size = 12 if len(where.points) < 10 else 1
        axes.scatter(
            where.points[:, 0],
            where.points[:, 1],
            s=size,
            color=BLUE,
            linewidths=0,
            label=gauge.response.replace("_", " "),
        )


def _draw_load(axes: Axes, problem: CollapseProblem, name: str) -> None:
    start = problem.limit_state.start
    ends = start.triangles.points[
        start.triangles.vertices(start.mesh.groups[f"loads.{name}"].facets)
    ]
    middles, size = ends.mean(axis=1), np.ptp(start.mesh.bounds[:, 0])
    tractions = start.load_vectors(name) / np.linalg.norm(
        ends[:, 1] - ends[:, 0], axis=1, keepdims=True
    )
    if not (largest := np.linalg.norm(tractions, axis=1).max()):
        return
    shown = np.unique(np.round(middles * 50 / size), axis=0, return_index=True)[1]
    arrows = 0.04 * size * tractions[shown] / largest
    axes.quiver(
        *middles[shown].T,
        *arrows.T,
        pivot="tip",
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.003,
        color=RED,
    )
    axes.update_datalim(middles[shown] - arrows)
    axes.plot([], [], color=RED, label=plain(name, 24))
