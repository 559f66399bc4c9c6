"""Turning lines that cross or nearly touch into a planar straight-line graph.

The graph's edges are then divided to the size of the cells. A *seam* is a strip between two lines
that is much thinner than the cells.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_generable

Sizes: TypeAlias = Callable[[Floats], Floats]
"""A function that gives the wanted length of the cells' edges at each of some (n, 2) points."""

THIN = 1 / 3
"""Lines closer than this share of the cell size bound a seam, with one layer of stretched cells."""

_PASSES = 8
_ROUNDING = 1e-3  # of the tolerance: nearer than this, a point lies on a line exactly


class Graph(NamedTuple):
    """A planar graph: points, (points, 2), and edges that meet only at their ends, (edges, 2)."""

    points: Floats
    edges: Ints

    def segments(self) -> np.ndarray:
        """Return the edges as shapely's lines."""
        return shapely.linestrings(self.points[self.edges])


def noded(outline: Floats, lines: Sequence[Floats], points: Floats, tolerance: float) -> Graph:
    """Join the closed `outline`, the lines and the points into a graph, cut where they meet.

    Whatever lies within `tolerance` of an earlier item snaps to it. So the outline never moves, and
    a layer whose end was rounded in typing still ends on it.
    """
    ring = shapely.LinearRing(outline)
    shapely.prepare(ring)
    chains = [outline, *points[:, None], *lines]
    starts = np.cumsum([0, *map(len, chains)])
    edges = np.concatenate(
        [start + np.arange(len(chain) - 1) for start, chain in zip(starts, chains, strict=False)]
    )
    graph = Graph(np.vstack(chains), edges[:, None] + np.arange(2))
    for _ in range(_PASSES):  # snapping bends edges a little, which may make them cross
        graph = _snapped_to_outline(ring, graph, tolerance)
        graph = _merged_points(graph, tolerance)
        graph = _cut_at_points(ring, graph, tolerance)
        segments = graph.segments()
        first, second = shapely.STRtree(segments).query(segments, "crosses")
        if not len(first):
            return graph
        crossings = shapely.get_coordinates(shapely.intersection(segments[first], segments[second]))
        graph = Graph(np.vstack([graph.points, crossings]), graph.edges)
    x, y = crossings[0]
    raise InputError(
        f"several lines almost meet in one point, near ({x:.6g}, {y:.6g}); let them meet"
    )


def divided(graph: Graph, sizes: Sizes) -> Graph:
    """Divide each edge into pieces of the local size, with nodes opposite each other across seams.

    A seam is a strip between two lines that is much thinner than the cells. Its cells then have
    right angles. It is large angles that harm the solution, not small ones (Babuška and Aziz,
    1976).
    """
    wanted = sizes(graph.points)
    reach = THIN * wanted.max()
    by_x = np.argsort(graph.points[:, 0], kind="stable")
    sorted_x = graph.points[by_x, 0]
    added = np.empty((0, 2))
    added_wanted = np.empty(0)
    edges: list[tuple[int, int]] = []
    lengths = np.linalg.norm(np.diff(graph.points[graph.edges], axis=1)[:, 0], axis=1)
    # The longest edges come first, and the shorter ones follow their nodes.
    for first, last in graph.edges[np.argsort(-lengths, kind="stable")]:
        start = graph.points[first]
        stop = graph.points[last]
        step = stop - start
        # Only the graph's points in a strip about the edge can lie across a seam from it.
        low, high = np.searchsorted(
            sorted_x, [min(start[0], stop[0]) - reach, max(start[0], stop[0]) + reach]
        )
        near = np.sort(by_x[low:high])
        candidates = np.concatenate([graph.points[near], added])
        candidate_sizes = np.concatenate([wanted[near], added_wanted])
        fixed = _shares_opposite(candidates, candidate_sizes, start, step)
        shares = _spaced_shares(start, step, fixed, sizes)
        numbers = len(graph.points) + len(added) + np.arange(len(shares))
        edges += pairwise([first, *numbers, last])
        if len(shares):
            new = start + shares[:, None] * step
            added = np.concatenate([added, new])
            added_wanted = np.concatenate([added_wanted, sizes(new)])
    return Graph(np.vstack([graph.points, added]), np.array(edges, dtype=np.int64))


def projected(line: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Project points onto a line: return their distances along it, and their distances from it.

    An index of the line's segments keeps the work in proportion to the number of points.
    """
    segments = shapely.linestrings(np.stack([line[:-1], line[1:]], axis=1))
    places = shapely.points(points)
    (_, nearest), distances = shapely.STRtree(segments).query_nearest(
        places, return_distance=True, all_matches=False
    )
    starts = np.r_[0, np.cumsum(shapely.length(segments))]
    return starts[nearest] + shapely.line_locate_point(segments[nearest], places), distances


def _snapped_to_outline(ring: shapely.LinearRing, graph: Graph, tolerance: float) -> Graph:
    """Move the points that lie within `tolerance` of the outline onto it."""
    places = shapely.points(graph.points)
    points = graph.points.copy()
    on_ring = shapely.dwithin(ring, places, 1e-6 * tolerance)
    near = shapely.dwithin(ring, places, tolerance) & ~on_ring
    points[near] = shapely.get_coordinates(shapely.shortest_line(ring, places[near]))[::2]
    return Graph(points, graph.edges)


def _merged_points(graph: Graph, tolerance: float) -> Graph:
    """Merge each point into an earlier one within `tolerance`, and drop the edges that vanish."""
    target = np.arange(len(graph.points))
    for first, second in sorted(KDTree(graph.points).query_pairs(tolerance)):
        if target[first] == first and target[second] == second:
            target[second] = first
    kept, number = np.unique(target, return_inverse=True)
    edges = number[graph.edges]
    return Graph(graph.points[kept], edges[edges[:, 0] != edges[:, 1]])


def _cut_at_points(ring: shapely.LinearRing, graph: Graph, tolerance: float) -> Graph:
    """Cut each edge at the points that lie on or near it, and list each piece once.

    An edge of the outline is cut only at points exactly on it, so that it does not bend. `ring` is
    the outline. Pieces that lie outside it are dropped.
    """
    points, edges = graph
    # Find the points that each edge passes, its own ends among them.
    along_ring = shapely.dwithin(
        ring, shapely.points(points[edges].mean(axis=1)), _ROUNDING * tolerance
    )
    reach = np.where(along_ring, 2 * _ROUNDING, 0.9) * tolerance
    owners, passed = shapely.STRtree(shapely.points(points)).query(
        graph.segments(), "dwithin", reach
    )

    # Sort them along each edge. Consecutive points bound a piece.
    start, stop = points[edges[owners].T]
    along = np.sum((points[passed] - start) * (stop - start), axis=1)
    order = np.lexsort((along, owners))
    owners = owners[order]
    passed = passed[order]
    pieces = np.column_stack([passed[:-1], passed[1:]])[owners[:-1] == owners[1:]]

    # Drop the pieces that lie outside the body.
    body = shapely.Polygon(ring)
    shapely.prepare(body)
    inside = shapely.dwithin(
        body, shapely.points(points[pieces].mean(axis=1)), _ROUNDING * tolerance
    )
    return Graph(points, np.unique(np.sort(pieces[inside], axis=1), axis=0))


def _shares_opposite(points: Floats, wanted: Floats, start: Floats, step: Floats) -> list[float]:
    """Return where the edge from `start` to ``start + step`` must have nodes, as sorted fractions.

    They are its ends, and the projections of the `points` that lie much closer to it than `wanted`,
    the size of the cells at those points. "Much closer" is within a third of that size. A
    projection that would crowd another node is skipped.
    """
    length = float(np.hypot(*step))
    offsets = points - start
    along = offsets @ step / length**2
    apart = np.abs(offsets @ [step[1], -step[0]]) / length
    clear_of_ends = np.minimum(along, 1 - along) * length > apart
    near = np.flatnonzero(clear_of_ends & (apart < THIN * wanted))
    # Take the nearest points first, and skip a foot that would be too close to another node.
    shares = [0.0, 1.0]
    for point in near[np.argsort(apart[near], kind="stable")]:
        gap = np.abs(np.array(shares) - along[point]).min() * length
        if gap > max(apart[point], 1e-3 * wanted[point]):
            shares.append(float(along[point]))
    return sorted(shares)


def _spaced_shares(start: Floats, step: Floats, given: list[float], sizes: Sizes) -> Floats:
    """Return the inner nodes of the edge from `start` to ``start + step``, as fractions of it.

    They are the `given` fractions other than 0 and 1, and more between them, at equal steps of the
    integral of 1 / size.
    """
    length = np.hypot(*step)
    # Integrate by the midpoint rule, halving intervals until none is longer than half a cell.
    shares = np.array(given)
    while True:
        middles = (shares[1:] + shares[:-1]) / 2
        counts = np.diff(shares) * length / sizes(start + middles[:, None] * step)
        require_generable(np.minimum(counts, 1).sum())
        if counts.max() <= 0.5:
            break
        shares = np.sort(np.r_[shares, middles[counts > 0.5]])
    integral = np.r_[0, np.cumsum(counts)]

    # Put a whole number of cells between each two given nodes.
    marks = np.interp(given, shares, integral)
    steps = [
        np.linspace(a, b, max(int(b - a + 0.7), 1), endpoint=False) for a, b in pairwise(marks)
    ]
    return np.interp(np.concatenate(steps)[1:], integral, shares)
