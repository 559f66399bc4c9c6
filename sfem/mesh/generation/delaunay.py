"""Triangles of a wanted size and a least angle inside a planar graph, by Delaunay refinement (Ruppert, 1995)."""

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
"""In degrees. It holds everywhere but in seams and at sharper corners of the drawing."""

_OVERSIZE = 1.6  # a cell may have this many times the area that its size asks for
_CLEARANCE = 0.6  # cell sizes between the lattice and the nearest line
_SMOOTHINGS = 4
_TRIAL_BOXES = 32  # along each axis


class Triangulation(NamedTuple):
    """A graph with nodes added, and its triangles, anticlockwise, shape (cells, 3)."""

    graph: Graph
    corners: Ints


def require_room_for(body: shapely.Polygon, sizes: Sizes, grading: float) -> None:
    """Raise `InputError` at once if the `sizes`, which grow no faster than `grading`, ask for too many cells.

    The count is a lower bound of the integral of 1 / (area of a cell), summed over a grid of boxes.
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
    """Fill the body, whose outline is in the graph. `size` is the largest of the `sizes`.

    A regular lattice fills what needs no smaller cells. Cells that are too large get a node at their centroid, the
    free nodes are smoothed, and Delaunay refinement comes last, so that its angles stand. It cuts no edge that is
    under `shortest`.
    """
    given = len(graph.points)
    graph = Graph(np.vstack([graph.points, _lattice(graph, body, size, sizes)]), graph.edges)
    while True:
        graph, corners = _constrained(graph, sizes, shortest)
        require_generable(len(corners))
        if not len(centroids := _centroids_of_oversized(graph.points, corners, sizes)):
            break
        graph = Graph(np.vstack([graph.points, centroids]), graph.edges)
    free = np.arange(len(graph.points)) >= given
    free[graph.edges] = False
    for _ in range(_SMOOTHINGS):
        graph = Graph(_smoothed(graph.points, corners, free, sizes), graph.edges)
    return _constrained(graph, sizes, shortest)


def _lattice(graph: Graph, body: shapely.Polygon, size: float, sizes: Sizes) -> Floats:
    left, bottom, right, top = body.bounds
    rows = []
    for row, y in enumerate(
        np.linspace(bottom, top, round((top - bottom) / (2 * EQUILATERAL * size)) + 1)[1:-1]
    ):
        x = np.arange(left + size * (1 + row % 2) / 2, right, size)
        x = x[shapely.contains_xy(body, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    points = np.vstack([np.empty((0, 2)), *rows])
    near = shapely.STRtree(shapely.points(points)).query(
        np.r_[graph.segments(), shapely.points(graph.points)], "dwithin", _CLEARANCE * size
    )[1]
    points = np.delete(points, near, axis=0)
    return points[sizes(points) > 0.85 * size] if len(points) else points


def _constrained(graph: Graph, sizes: Sizes, shortest: float) -> Triangulation:
    """The constrained Delaunay triangulation, refined to the least angle outside seams."""
    made = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO,
        pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE,
        1e-6 * shortest,
    )
    made.insert_vertices(np.ascontiguousarray(graph.points))  # type: ignore[call-overload]
    made.insert_edges(np.ascontiguousarray(graph.edges, dtype=np.uintc))  # type: ignore[call-overload]
    spared = made.collect_outer_triangles()
    spared |= set(np.flatnonzero(_in_seams(_arrays(made), spared, sizes)).tolist())
    criterion = pythoncdt.RefinementCriterion.SMALLEST_ANGLE
    made.refine_triangles(
        MAX_GENERATED_CELLS, criterion, math.radians(LEAST_ANGLE), spared, shortest
    )
    made.erase_outer_triangles()
    return _arrays(made)


def _arrays(made: pythoncdt.Triangulation) -> Triangulation:
    vertices = made.vertices_array()
    edges = np.array(sorted((edge.v1, edge.v2) for edge in made.fixed_edges_iter()), dtype=np.int64)
    graph = Graph(np.column_stack([vertices["x"], vertices["y"]]), edges)
    return Triangulation(graph, made.triangles_array()["vertices"].astype(np.int64))


def _in_seams(made: Triangulation, outer: set[int], sizes: Sizes) -> Bools:
    """The flat cells that reach from a line to a node on another, close by."""
    (points, edges), corners = made
    following = np.roll(corners, -1, axis=1)
    keys = np.minimum(corners, following) * len(points) + np.maximum(corners, following)
    on_line = np.isin(keys, edges.min(axis=1) * len(points) + edges.max(axis=1))
    found = np.asarray(on_line.any(axis=1) & np.isin(corners, edges).all(axis=1))
    found[list(outer)] = False
    if found.any():
        triangles = points[corners[found]]
        base = np.where(
            on_line[found], np.linalg.norm(points[following[found]] - triangles, axis=2), 0
        ).max(axis=1)
        height = 2 * _areas(triangles) / base
        found[found] = (height < THIN * sizes(triangles.mean(axis=1))) & (height < base / 2)
    return found


def _areas(triangles: Floats) -> Floats:
    return cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2


def _centroids_of_oversized(points: Floats, corners: Ints, sizes: Sizes) -> Floats:
    """The worst first, and of no two cells that touch."""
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
    """Each free node at the mean of its cells' centroids, weighted by area over size squared, unless a cell shrinks."""
    centroids, areas = points[corners].mean(axis=1), _areas(points[corners])
    weights = np.repeat(areas / sizes(centroids) ** 2, 3)
    offsets = (centroids[:, None] - points[corners]).reshape(-1, 2)
    totals = np.column_stack(
        [np.bincount(corners.ravel(), weights * axis, len(points)) for axis in offsets.T]
    )
    steps = np.zeros_like(points)
    steps[free] = totals[free] / np.bincount(corners.ravel(), weights, len(points))[free, None]
    while (crushed := _areas((points + steps)[corners]) < areas / 2).any():
        steps[corners[crushed]] = 0
    return points + steps
