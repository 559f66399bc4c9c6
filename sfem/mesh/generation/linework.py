"""From lines that cross and nearly touch to a planar straight-line graph, with edges of the size wanted."""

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
"""The length of edge that is wanted at each of some (n, 2) points."""

THIN = 1 / 3
"""Lines closer than this share of the cell size bound a seam, which gets one layer of stretched cells."""

_PASSES = 8
_ROUNDING = 1e-3  # of the tolerance: nearer than this, a point lies on a line exactly


class Graph(NamedTuple):
    """Points, shape (points, 2), and edges between them that meet only at their ends, shape (edges, 2)."""

    points: Floats
    edges: Ints

    def segments(self) -> np.ndarray:
        """The edges as shapely's lines."""
        return shapely.linestrings(self.points[self.edges])


def noded(outline: Floats, lines: Sequence[Floats], points: Floats, tolerance: float) -> Graph:
    """The closed `outline` and the lines, cut where they meet. What lies within `tolerance` snaps to what came first.

    So the outline never moves, and a layer whose end was rounded in typing still ends on it.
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
        graph = _cut_at_points(ring, _merged(_onto(ring, graph, tolerance), tolerance), tolerance)
        segments = graph.segments()
        first, second = shapely.STRtree(segments).query(segments, "crosses")
        if not len(first):
            return graph
        crossings = shapely.get_coordinates(shapely.intersection(segments[first], segments[second]))
        graph = Graph(np.vstack([graph.points, crossings]), graph.edges)
    raise InputError(
        "several lines almost meet in one point, near ({:.6g}, {:.6g}); let them meet".format(
            *crossings[0]
        )
    )


def divided(graph: Graph, sizes: Sizes) -> Graph:
    """Each edge cut into pieces of the local size. Across a seam, nodes lie opposite each other.

    A seam's cells then have right angles. It is large angles that harm the solution, not small ones (Babuška and Aziz,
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
    for first, last in graph.edges[np.argsort(-lengths, kind="stable")]:
        start = graph.points[first]
        stop = graph.points[last]
        step = stop - start
        # Of the graph's own points, only those in a strip about the edge can lie across a seam from it.
        low, high = np.searchsorted(
            sorted_x, [min(start[0], stop[0]) - reach, max(start[0], stop[0]) + reach]
        )
        near = np.sort(by_x[low:high])
        candidates = np.concatenate([graph.points[near], added])
        given = _opposite(candidates, np.concatenate([wanted[near], added_wanted]), start, step)
        shares = _spaced(start, step, given, sizes)
        numbers = len(graph.points) + len(added) + np.arange(len(shares))
        edges += pairwise([first, *numbers, last])
        if len(shares):
            new = start + shares[:, None] * step
            added = np.concatenate([added, new])
            added_wanted = np.concatenate([added_wanted, sizes(new)])
    return Graph(np.vstack([graph.points, added]), np.array(edges, dtype=np.int64))


def projected(line: Floats, points: Floats) -> tuple[Floats, Floats]:
    """For each point, how far along a line its nearest point lies, and its distance from the line.

    An index of the line's segments keeps the work in proportion to the number of points.
    """
    segments = shapely.linestrings(np.stack([line[:-1], line[1:]], axis=1))
    places = shapely.points(points)
    (_, nearest), distances = shapely.STRtree(segments).query_nearest(
        places, return_distance=True, all_matches=False
    )
    starts = np.r_[0, np.cumsum(shapely.length(segments))]
    return starts[nearest] + shapely.line_locate_point(segments[nearest], places), distances


def _onto(ring: shapely.LinearRing, graph: Graph, tolerance: float) -> Graph:
    places, points = shapely.points(graph.points), graph.points.copy()
    near = shapely.dwithin(ring, places, tolerance) & ~shapely.dwithin(
        ring, places, 1e-6 * tolerance
    )
    points[near] = shapely.get_coordinates(shapely.shortest_line(ring, places[near]))[::2]
    return Graph(points, graph.edges)


def _merged(graph: Graph, tolerance: float) -> Graph:
    target = np.arange(len(graph.points))
    for first, second in sorted(KDTree(graph.points).query_pairs(tolerance)):
        if target[first] == first and target[second] == second:
            target[second] = first
    kept, number = np.unique(target, return_inverse=True)
    edges = number[graph.edges]
    return Graph(graph.points[kept], edges[edges[:, 0] != edges[:, 1]])


def _cut_at_points(ring: shapely.LinearRing, graph: Graph, tolerance: float) -> Graph:
    """Each edge led through the points that lie on it, and then listed once. The outline bends for none."""
    points, edges = graph
    along_ring = shapely.dwithin(
        ring, shapely.points(points[edges].mean(axis=1)), _ROUNDING * tolerance
    )
    reach = np.where(along_ring, 2 * _ROUNDING, 0.9) * tolerance
    owners, passed = shapely.STRtree(shapely.points(points)).query(
        graph.segments(), "dwithin", reach
    )
    start, stop = points[edges[owners].T]
    along = np.sum((points[passed] - start) * (stop - start), axis=1)
    order = np.lexsort((along, owners))
    owners, passed = owners[order], passed[order]
    pieces = np.column_stack([passed[:-1], passed[1:]])[owners[:-1] == owners[1:]]
    body = shapely.Polygon(ring)
    shapely.prepare(body)
    inside = shapely.dwithin(
        body, shapely.points(points[pieces].mean(axis=1)), _ROUNDING * tolerance
    )
    return Graph(points, np.unique(np.sort(pieces[inside], axis=1), axis=0))


def _opposite(points: Floats, wanted: Floats, start: Floats, step: Floats) -> list[float]:
    """Shares of the way along an edge: its ends, and the feet of the points that lie across a seam from it."""
    length, offsets = float(np.hypot(*step)), points - start
    along, apart = offsets @ step / length**2, np.abs(offsets @ [step[1], -step[0]]) / length
    clear_of_ends = np.minimum(along, 1 - along) * length > apart
    near = np.flatnonzero(clear_of_ends & (apart < THIN * wanted))
    shares = [0.0, 1.0]
    for point in near[np.argsort(apart[near], kind="stable")]:
        if np.abs(np.array(shares) - along[point]).min() * length > max(
            apart[point], 1e-3 * wanted[point]
        ):
            shares.append(float(along[point]))
    return sorted(shares)


def _spaced(start: Floats, step: Floats, given: list[float], sizes: Sizes) -> Floats:
    """The inner ones of the `given` shares, and more between them at equal steps of the integral of 1 / size."""
    length, shares = np.hypot(*step), np.array(given)
    while True:
        middles = (shares[1:] + shares[:-1]) / 2
        counts = np.diff(shares) * length / sizes(start + middles[:, None] * step)
        require_generable(np.minimum(counts, 1).sum())
        if counts.max() <= 0.5:
            break
        shares = np.sort(np.r_[shares, middles[counts > 0.5]])
    integral = np.r_[0, np.cumsum(counts)]
    marks = np.interp(given, shares, integral)
    steps = [
        np.linspace(a, b, max(int(b - a + 0.7), 1), endpoint=False) for a, b in pairwise(marks)
    ]
    return np.interp(np.concatenate(steps)[1:], integral, shares)
