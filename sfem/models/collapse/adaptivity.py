"""Meshes for limit analysis: fans at singular points, and refinement where the two bounds disagree."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Facets
from sfem.mesh.flips import without_slivers
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import fanned, refined_at, split_edges
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.factors import Solution
from sfem.models.collapse.properties import Properties
from sfem.models.collapse.surface import Probes, Surface

_KINK = 5.0  # degrees by which a line must turn for the stress to be singular there
_CORNER = 15.0  # and for a fan to be there from the start
_FIRST_FAN = 30.0  # degrees that a cell opens in such a fan
_FINEST_FAN = 4.0
_WIDEST_ON_SAND = 50.0  # degrees that a cell opens at a face of wet sand, in the starting mesh
_WIDEST_WHEN_WET = 85.0  # and anywhere on the surface of a wet body
_MOST_OPENINGS = 4
_AT_FOOTINGS = 6  # times that the cells at a footing's edge are halved from the start
_SLIVER = 0.2  # the least share of an edge that the water table cuts off
_THINNEST_CUT = 0.02  # likewise for the end of a `within`
_AT_EXITS = 10  # the most times that the cells are halved where water leaves the ground
_HIDDEN_GRADIENT = 0.08
_NEARLY_STRAIGHT = 0.02  # radians

_LEAST_ANGLE = 20.0
_SWEEPS = 100
_SMALLEST_AREA = 1e-10  # of the body's; with smaller cells the cone solver fails
_MARKED = 0.3
_LEAST_MARKED = 0.03  # of the largest share of the gap, so that a small failure is refined several times in one step
_GROWTH = 2.0  # new cells for each that is marked
_ORDER = 1.4


def starting_mesh(body: Body) -> Mesh:
    """The body's triangles, with edges along the water table and the ends of each `within`, and fans at corners."""
    mesh = _smoothed(body, _cut_along_lines(body, body.mesh)[0])
    mesh = _corners_parted(body, _graded_at_exits(body, mesh))
    outer, _ = _singular_points(body, mesh, Triangles(mesh), _CORNER)
    mesh = _kinks_opened(fanned(mesh, mesh.points[outer], _FIRST_FAN)[0])
    mesh = _wet_surface_opened(body, _smoothed(body, mesh, keep_fans=True), _WIDEST_ON_SAND)[0]
    return _graded_at_footings(body, _crossings_made_exact(mesh))


def refined(body: Body, mesh: Mesh, gaps: Floats, cells: int) -> tuple[Mesh, Ints]:
    """The mesh with those cells cut that hold the most of the gap, up to about `cells`; and the parents.

    Such a cell at a singular point is first cut by a ray from there, since refinement alone keeps angles.
    """
    gaps = np.where(mesh.measures > _SMALLEST_AREA * mesh.measures.sum(), gaps, 0.0)
    count = max(round(min(_MARKED * len(gaps), (cells - len(gaps)) / _GROWTH)), 1)
    largest = np.argsort(-gaps, kind="stable")[:count]
    marked = np.zeros(mesh.cell_count, dtype=bool)
    marked[largest[gaps[largest] >= _LEAST_MARKED * gaps.max()]] = True
    triangles = Triangles(mesh)
    singular = np.logical_or(*_singular_points(body, mesh, triangles, _KINK))
    wide = marked[:, None] & singular[triangles.corners] & (triangles.angles > 2 * _FINEST_FAN)
    mesh, first = split_edges(mesh, _facets(np.roll(wide, 1, axis=1)))
    mesh, second = refined_at(mesh, np.flatnonzero(marked[first]), bisect=True)
    mesh, third = _cut_along_lines(body, mesh)
    mesh, fourth = _wet_surface_opened(
        body, _smoothed(body, mesh, keep_fans=True), _WIDEST_WHEN_WET
    )
    return _crossings_made_exact(mesh), first[second][third][fourth]


def refined_to(body: Body, mesh: Mesh, gaps: Floats, cells: int) -> Mesh:
    """A mesh of about so many cells, with no further solve. A child's gap is taken to follow from its area."""
    while mesh.cell_count < 0.92 * cells:
        areas = mesh.measures
        mesh, parents = refined(body, mesh, gaps, cells)
        gaps = gaps[parents] * (mesh.measures / areas[parents]) ** _ORDER
    return mesh


def halved_at(mesh: Mesh, cells: Ints) -> Mesh:
    """The mesh with every edge of some cells halved."""
    return _crossings_made_exact(refined_at(mesh, cells)[0])


def gap_shares(solutions: Iterable[Solution]) -> Floats:
    """Each cell's share of the gap, averaged over the samples."""
    return np.vstack([each.gaps for each in solutions]).mean(axis=0)


def _lines(body: Body) -> Iterator[tuple[Callable[[Floats], Floats], float]]:
    """The lines that edges follow: the signed distance of points from each, and the least share that it may cut off."""
    for distances in body.water.lines if body.water else ():
        yield distances, _SLIVER
    for x in sorted(body.verticals):
        yield (lambda points, x=x: points[:, 0] - x), _THINNEST_CUT  # type: ignore[misc]


def _cut_along_lines(body: Body, mesh: Mesh) -> tuple[Mesh, Ints]:
    """Put edges on the `_lines`, wherever that leaves no sliver. Also returns the parents."""
    parents = np.arange(mesh.cell_count)
    for distances, least_share in _lines(body):
        first = distances(mesh.points)[mesh.blocks[0].nodes]
        second = np.roll(first, -1, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = first / (first - second)
        crossed = (np.abs(shares - 0.5) < 0.5 - least_share) & (
            np.abs(first - second) > mesh.tolerance
        )
        if crossed.any():
            mesh, step = split_edges(mesh, _facets(crossed), shares[crossed])
            parents = parents[step]
    return mesh, parents


def _smoothed(body: Body, mesh: Mesh, keep_fans: bool = False) -> Mesh:
    """Flip the edges of slivers, which hold the lower bound back, above all in soil that bears no tension."""
    widest = np.full(len(mesh.points), 180.0)
    if keep_fans:
        triangles = Triangles(mesh)
        widest[triangles.vertices(mesh.boundary)] = _WIDEST_WHEN_WET
        widest[np.logical_or(*_singular_points(body, mesh, triangles, _KINK))] = 0.0
    lines = [np.abs(distances(mesh.points)) <= mesh.tolerance for distances, _ in _lines(body)]
    return without_slivers(mesh, _LEAST_ANGLE, widest, lines)


def _corners_parted(body: Body, mesh: Mesh) -> Mesh:
    """Refine round any two corners of a cohesionless surface that one cell touches, such as the ends of a bench.

    Fans that share a cell cut each other into slivers, in which no stress field is free of tension.
    """
    triangles = Triangles(mesh)
    surface = Surface(body, mesh, triangles)
    on_sand = (
        np.bincount(surface.vertices[surface.cohesionless].ravel(), minlength=len(triangles.points))
        > 0
    )
    at_corner = (_singular_points(body, mesh, triangles, _CORNER)[0] & on_sand)[triangles.corners]
    crowded = triangles.corners[at_corner & (at_corner.sum(axis=1, keepdims=True) > 1)]
    return refined_at(mesh, np.flatnonzero(np.isin(triangles.corners, crowded).any(axis=1)))[0]


def _wet_surface_opened(body: Body, mesh: Mesh, on_sand: float) -> tuple[Mesh, Ints]:
    """Cut by rays the cells that open wide at the surface, or over `on_sand` degrees at a cohesionless face.

    The effective weight of the cells jumps at the water line. Two cells at a vertex of the surface leave too few
    unknowns to bear that, and without cohesion the lower bound is then zero. Also returns the parents.
    """
    parents = np.arange(mesh.cell_count)
    for _ in range(_MOST_OPENINGS if body.water else 0):
        triangles = Triangles(mesh)
        surface = Surface(body, mesh, triangles)
        widest = np.full(len(triangles.points), 360.0)
        widest[surface.vertices] = _WIDEST_WHEN_WET
        widest[surface.vertices[surface.cohesionless & (np.abs(surface.normals[:, 0]) > 1e-6)]] = (
            on_sand
        )
        wide = triangles.angles > widest[triangles.corners]
        if not wide.any():
            break
        mesh, step = split_edges(mesh, _facets(np.roll(wide, 1, axis=1)))
        mesh = _smoothed(body, mesh, keep_fans=True)
        parents = parents[step]
    return mesh, parents


def _graded_at_exits(body: Body, mesh: Mesh) -> Mesh:
    """Smaller cells wherever water leaves the ground with a gradient that a cell's mean would hide.

    Otherwise the lower bound would hold for a body that lacks the real one's weakest spot. Cohesion sets a scale below
    which such a gradient does no harm.
    """
    for _ in range(_AT_EXITS if body.water else 0):
        assert body.water is not None
        triangles = Triangles(mesh)
        surface = Surface(body, mesh, triangles)
        properties = Properties(body, mesh, triangles, surface)
        if not len(surface.facets):
            break
        means = properties.mean_values()
        probes = Probes(body, triangles, surface.facets.cells, surface.vertices)
        cells = surface.facets.cells[probes.facets]
        at_surface = probes.gradients(
            body.water.along(probes.sides).evaluate(properties.mean_inputs())[0]
        )
        in_cells = (means["water"] @ triangles.pressure_gradient).reshape(-1, 2)[cells]

        # The seepage force is the part of the pressure's gradient that still water lacks.
        weight = body.water.unit_weight
        sideways = (in_cells - at_surface)[:, 0] * np.sign(
            surface.normals[probes.facets, 0].round(9)
        )
        upward = np.maximum(-at_surface[:, 1] - weight, 0) - np.maximum(-in_cells[:, 1] - weight, 0)
        hidden = np.maximum(sideways, upward) - means["cohesion"][cells] / np.sqrt(
            triangles.areas[cells]
        )
        marked = np.unique(cells[hidden > _HIDDEN_GRADIENT * weight])
        if not len(marked):
            break
        mesh = _smoothed(body, refined_at(mesh, marked)[0])
    return mesh


def _graded_at_footings(body: Body, mesh: Mesh) -> Mesh:
    """Far smaller cells at the edges of rigid footings. The velocity jumps there, and the upper bound's cannot."""
    footings = [f"loads.{name}" for name, load in body.loads.items() if load.footing]
    for _ in range(_AT_FOOTINGS if footings else 0):
        triangles, edges = Triangles(mesh), np.zeros(len(mesh.points), dtype=bool)
        for key in footings:
            edges |= (
                np.bincount(
                    triangles.vertices(mesh.groups[key].facets).ravel(), minlength=len(edges)
                )
                == 1
            )
        for facets, _ in body.held(mesh):
            edges[triangles.vertices(facets)] = False
        if not edges.any():
            break
        mesh = refined_at(mesh, np.flatnonzero(edges[triangles.corners].any(axis=1)), bisect=True)[
            0
        ]
    return _crossings_made_exact(mesh) if footings else mesh


def _kinks_opened(mesh: Mesh) -> Mesh:
    """Three cells or more wherever the outline turns at all. With two, the tractions there leave no stress free."""
    triangles = Triangles(mesh)
    kinked = _turns(triangles, np.bincount(triangles.edges.ravel()) == 1, 1e-7)
    few = (kinked & (np.bincount(triangles.corners.ravel()) < 3))[triangles.corners]
    return split_edges(mesh, _facets(np.roll(few, 1, axis=1)))[0]


def _crossings_made_exact(mesh: Mesh) -> Mesh:
    """Each vertex whose four edges nearly form two straight lines, moved to where they do.

    At an exact crossing one equation of the lower bound repeats the others, and the solver passes over it. Near one it
    can be neither passed over nor solved. Halving the edges of a nearly regular mesh makes many.
    """
    triangles, points = Triangles(mesh), mesh.points @ [1, 1j]
    pairs = np.vstack([triangles.ends, triangles.ends[:, ::-1]])
    four = (np.bincount(pairs[:, 0]) == 4) & (np.bincount(triangles.corners.ravel()) == 4)
    pairs = pairs[four[pairs[:, 0]]]
    pairs = pairs[np.lexsort((np.angle(points[pairs[:, 1]] - points[pairs[:, 0]]), pairs[:, 0]))]
    centres, around = pairs[::4, 0], pairs[:, 1].reshape(-1, 4)
    rays = points[around] - points[centres, None]
    near = (np.abs(np.angle(-rays[:, :2] / rays[:, 2:])) < _NEARLY_STRAIGHT).all(axis=1)
    centres, around = centres[near], around[near]
    for _ in range(_SWEEPS):  # since a vertex may be the neighbour of another
        a, b, c, d = points[around.T]
        across, before = np.conj(d - b), points[centres]
        points[centres] = a + (c - a) * ((b - a) * across).imag / ((c - a) * across).imag
        if (np.abs(points[centres] - before) <= 1e-13 * np.abs(across)).all():
            break
    # Next to a sliver a move can turn a cell over. The vertices of such a cell go back.
    while True:
        first, second, third = points[triangles.corners.T]
        inverted = np.unique(
            triangles.corners[((second - first).conj() * (third - first)).imag <= 0]
        )
        original = mesh.points[inverted] @ [1, 1j]
        if (points[inverted] == original).all():
            break
        points[inverted] = original
    return replace(mesh, points=np.column_stack([points.real, points.imag]))


def _facets(sides: Bools) -> Facets:
    cells, own = np.nonzero(sides)
    return Facets(cells * MOST_SIDES + own)


def _singular_points(
    body: Body, mesh: Mesh, triangles: Triangles, kink: float
) -> tuple[Bools, Bools]:
    """The vertices at which the free outline turns or its load changes; and those at which an interface does."""
    count, edges = len(triangles.points), triangles.edges
    outline = np.bincount(edges.ravel()) == 1
    for facets, _ in body.held(mesh):
        outline[edges[facets.cells, facets.sides]] = False
    outer = _turns(triangles, outline, kink)
    for name in body.loads:
        ends = triangles.vertices(mesh.groups[f"loads.{name}"].facets)
        outer |= np.bincount(ends.ravel(), minlength=count) == 1
    lowest, highest = np.full(len(outline), len(body.soils)), np.zeros(len(outline), dtype=int)
    for number, name in enumerate(body.soils):
        own = edges[mesh.groups[f"materials.{name}"].cells]
        lowest[own], highest[own] = np.minimum(lowest[own], number), number
    return outer, _turns(triangles, lowest != highest, kink)


def _turns(triangles: Triangles, lines: Bools, kink: float) -> Bools:
    """The vertices at which some edges end, branch or turn by more than `kink` degrees."""
    ends = triangles.ends[lines]
    along = np.diff(triangles.points[ends], axis=1)[:, 0] @ [1, 1j]
    pull = np.zeros(len(triangles.points), dtype=complex)
    np.add.at(pull, ends, (along / np.abs(along))[:, None] * [1, -1])
    return (np.abs(pull) > np.radians(kink)) | (np.bincount(ends.ravel(), minlength=len(pull)) > 2)
