"""Filling a planar graph with triangles, by Delaunay refinement (Ruppert, 1995).

The triangles have a given size and a least angle. The exception is a *seam*, a thin strip between
two lines, which gets one layer of stretched cells.
"""

import math
from typing import NamedTuple

import numpy as np
import pythoncdt
import shapely

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.capacity import MAX_GENERATED_CELLS, require_generable
from sfem.mesh.generation.linework import THIN, Graph, Sizes
from sfem.mesh.geometry import cross

EQUILATERAL = math.sqrt(3) / 4
"""The area of a triangle with sides of 1."""
LEAST_ANGLE = 25.0
"""The least angle of a cell in degrees, except in seams and at sharper corners of the drawing."""

_OVERSIZE = 1.6  # a cell may have this many times the area that its size asks for
_CLEARANCE = 0.6  # the gap between the lattice and the nearest line, in cell sizes
_SMOOTHINGS = 4
_TRIAL_BOXES = 32  # along each axis


class Triangulation(NamedTuple):
    """A graph with nodes added, and its triangles' corners, anticlockwise, shape (cells, 3)."""

    graph: Graph
    corners: Ints


def require_room_for(body: shapely.Polygon, sizes: Sizes, grading: float) -> None:
    """Raise `InputError` before any meshing if the `sizes` ask for too many cells.

    The count is a lower bound of the integral of 1 / (area of a cell), summed over a grid of boxes.
    It relies on the sizes growing no faster than `grading`.
    """
    low, high = np.reshape(body.bounds, (2, 2))
    box = (high - low) / _TRIAL_BOXES
    centres = low + box * (np.indices((_TRIAL_BOXES, _TRIAL_BOXES)).reshape(2, -1).T + 0.5)
    centres = centres[shapely.contains_xy(body, centres)]
    if len(centres):
        largest = sizes(centres) + grading * np.hypot(*box) / 2
        require_generable(body.area * np.mean(1 / (_OVERSIZE * EQUILATERAL * largest**2)))


def triangulate(
    graph: Graph, body: shapely.Polygon, size: float, sizes: Sizes, shortest: float
) -> Triangulation:
    """Fill the body with triangles. The graph holds its outline; `size` is the largest size.

    A regular lattice fills what needs no smaller cells. Cells that are too large get a node at
    their centroid, and the free nodes are smoothed. Delaunay refinement comes last, so that its
    angles stand. It cuts no edge that is shorter than `shortest`.
    """
    given = len(graph.points)
    graph = Graph(np.vstack([graph.points, _lattice(graph, body, size, sizes)]), graph.edges)
    while True:
        graph, corners = _constrained_delaunay(graph, sizes, shortest)
        require_generable(len(corners))
        centroids = _centroids_of_oversized(graph.points, corners, sizes)
        if not len(centroids):
            break
        graph = Graph(np.vstack([graph.points, centroids]), graph.edges)

    # Smooth the nodes that were added here and lie on no line.
    free = np.arange(len(graph.points)) >= given
    free[graph.edges] = False
    for _ in range(_SMOOTHINGS):
        graph = Graph(_smoothed(graph.points, corners, free, sizes), graph.edges)
    return _constrained_delaunay(graph, sizes, shortest)


def _lattice(graph: Graph, body: shapely.Polygon, size: float, sizes: Sizes) -> Floats:
    """Return the points in the body of an equilateral lattice with the spacing `size`.

    Points are left out near the graph's lines, and where `sizes` asks for smaller cells.
    """
    left, bottom, right, top = body.bounds
    row_count = round((top - bottom) / (2 * EQUILATERAL * size))
    rows = []
    for row, y in enumerate(np.linspace(bottom, top, row_count + 1)[1:-1]):
        x = np.arange(left + size * (1 + row % 2) / 2, right, size)
        x = x[shapely.contains_xy(body, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    points = np.vstack([np.empty((0, 2)), *rows])
    drawn = np.r_[graph.segments(), shapely.points(graph.points)]
    _, near = shapely.STRtree(shapely.points(points)).query(drawn, "dwithin", _CLEARANCE * size)
    points = np.delete(points, near, axis=0)
    return points[sizes(points) > 0.85 * size] if len(points) else points


def _constrained_delaunay(graph: Graph, sizes: Sizes, shortest: float) -> Triangulation:
    """Return the constrained Delaunay triangulation, refined until its angles reach `LEAST_ANGLE`.

    Thin strips between two lines are not refined, and no edge shorter than `shortest` is cut.
    """
    triangulation = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO,
        pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE,
        1e-6 * shortest,
    )
    points = np.ascontiguousarray(graph.points)
    edges = np.ascontiguousarray(graph.edges, dtype=np.uintc)
    triangulation.insert_vertices(points)  # type: ignore[call-overload]
    triangulation.insert_edges(edges)  # type: ignore[call-overload]
    # Triangles outside the body or in seams are not refined.
    spared = triangulation.collect_outer_triangles()
    spared |= set(np.flatnonzero(_in_seams(_as_arrays(triangulation), spared, sizes)).tolist())
    criterion = pythoncdt.RefinementCriterion.SMALLEST_ANGLE
    triangulation.refine_triangles(
        MAX_GENERATED_CELLS, criterion, math.radians(LEAST_ANGLE), spared, shortest
    )
    triangulation.erase_outer_triangles()
    return _as_arrays(triangulation)


def _as_arrays(triangulation: pythoncdt.Triangulation) -> Triangulation:
    """Copy the points, the fixed edges and the triangles out of CDT's triangulation."""
    vertices = triangulation.vertices_array()
    edges = np.array(
        sorted((edge.v1, edge.v2) for edge in triangulation.fixed_edges_iter()), dtype=np.int64
    )
    graph = Graph(np.column_stack([vertices["x"], vertices["y"]]), edges)
    return Triangulation(graph, triangulation.triangles_array()["vertices"].astype(np.int64))


def _in_seams(triangulation: Triangulation, outer: set[int], sizes: Sizes) -> Bools:
    """Return the mask of the flat cells that reach from a line to a node on a nearby line.

    The triangles in `outer` lie outside the body, and are left out. Such a cell's height is below a
    third of the local cell size, and below half its side on the line. The strip that these cells
    fill is a seam.
    """
    (points, edges), corners = triangulation
    # The candidates have a side on a line, and all their corners on lines.
    following = np.roll(corners, -1, axis=1)
    keys = np.minimum(corners, following) * len(points) + np.maximum(corners, following)
    on_line = np.isin(keys, edges.min(axis=1) * len(points) + edges.max(axis=1))
    found = np.asarray(on_line.any(axis=1) & np.isin(corners, edges).all(axis=1))
    found[list(outer)] = False
    if found.any():
        triangles = points[corners[found]]
        # They are flat if their height over that side is small, for the size and for the side.
        lengths = np.linalg.norm(points[following[found]] - triangles, axis=2)
        base = np.where(on_line[found], lengths, 0).max(axis=1)
        height = 2 * _areas(triangles) / base
        found[found] = (height < THIN * sizes(triangles.mean(axis=1))) & (height < base / 2)
    return found


def _areas(triangles: Floats) -> Floats:
    """Return the signed areas of triangles, from corners of shape (cells, 3, 2)."""
    return cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2


def _centroids_of_oversized(points: Floats, corners: Ints, sizes: Sizes) -> Floats:
    """Return the centroids of cells that are too large, worst first.

    A cell is skipped if it shares a node with one that is already chosen. Too large means over 1.6
    times the area of an equilateral triangle of the local size.
    """
    centroids = points[corners].mean(axis=1)
    excess = _areas(points[corners]) / (EQUILATERAL * sizes(centroids) ** 2)
    cells = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > _OVERSIZE)]
    taken: set[int] = set()
    chosen = []
    for cell, nodes in zip(cells.tolist(), corners[cells].tolist(), strict=True):
        if taken.isdisjoint(nodes):
            taken.update(nodes)
            chosen.append(cell)
    return centroids[chosen]


def _smoothed(points: Floats, corners: Ints, free: Bools, sizes: Sizes) -> Floats:
    """Move each free node to the mean of its cells' centroids, weighted by area / size².

    The nodes of a cell that would lose over half its area stay where they are.
    """
    centroids = points[corners].mean(axis=1)
    areas = _areas(points[corners])
    weights = np.repeat(areas / sizes(centroids) ** 2, 3)
    offsets = (centroids[:, None] - points[corners]).reshape(-1, 2)
    totals = np.column_stack(
        [np.bincount(corners.ravel(), weights * axis, len(points)) for axis in offsets.T]
    )
    steps = np.zeros_like(points)
    steps[free] = totals[free] / np.bincount(corners.ravel(), weights, len(points))[free, None]
    while True:
        moved = points + steps
        crushed = _areas(moved[corners]) < areas / 2
        if not crushed.any():
            return moved
        steps[corners[crushed]] = 0
