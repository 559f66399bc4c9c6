"""Meshes of straight triangles: made from any plane mesh, fanned, refined or raised in order.

Every function keeps the groups. Those that cut cells also return each new cell's parent, shape
(cells,).
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group, joined, numbered
from sfem.mesh.geometry import cross, spot
from sfem.mesh.mesh import Mesh

_INNER = -1  # marks a child's side that lies on no side of its parent

# A pattern lists a cell's children. Each is its three local nodes, and for each of its own sides
# the parent's side on which that lies.
_Pattern = list[tuple[tuple[int, ...], tuple[int, ...]]]
_WHOLE: _Pattern = [((0, 1, 2), (0, 1, 2))]
_DIAGONALS: tuple[_Pattern, _Pattern] = (
    [((0, 1, 2), (0, 1, _INNER)), ((2, 3, 0), (2, 3, _INNER))],
    [((1, 2, 3), (1, 2, _INNER)), ((3, 0, 1), (3, 0, _INNER))],
)
_CROSSED: _Pattern = [((side, (side + 1) % 4, 4), (side, _INNER, _INNER)) for side in range(4)]
# The patterns for a triangle whose side 0 is the longest that is cut, by whether sides 1 and 2 are
# cut too. Node 3 + s lies on side s.
_FIRST = ((0, 3, 2), (0, _INNER, 2))
_SECOND = ((3, 1, 2), (0, 1, _INNER))
_CORNER_0 = ((0, 3, 5), (0, _INNER, 2))
_CORNER_1 = ((3, 1, 4), (0, 1, _INNER))
_CUTS: dict[tuple[bool, bool], _Pattern] = {
    (False, False): [_FIRST, _SECOND],
    (True, False): [_FIRST, _CORNER_1, ((3, 4, 2), (_INNER, 1, _INNER))],
    (False, True): [_CORNER_0, ((3, 2, 5), (_INNER, 2, _INNER)), _SECOND],
    (True, True): [_CORNER_0, _CORNER_1, ((5, 4, 2), (_INNER, 1, 2)), ((4, 5, 3), (_INNER,) * 3)],
}


class _Children:
    """Collects the triangles that are cut from a mesh's cells, and builds the new mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._parts: list[tuple[Ints, Ints, Ints]] = []

    def add(self, cells: Ints, nodes: Ints, pattern: _Pattern, turns: Ints | None = None) -> None:
        """Cut `cells` into the triangles that `pattern` lists, by columns of the cells' `nodes`.

        `turns` gives the side of each cell that is the pattern's side 0.
        """
        for corners, sides in pattern:
            own = np.array(sides) if turns is None else (np.array(sides) + turns[:, None]) % 3
            origins = np.where(np.array(sides) == _INNER, _INNER, cells[:, None] * MOST_SIDES + own)
            self._parts.append((cells, nodes[:, list(corners)], origins))

    def finished(self, points: Floats, node_groups: dict[str, Ints]) -> tuple[Mesh, Ints]:
        """Return the new mesh, on those of `points` that it uses, and each cell's parent.

        `node_groups` holds each group's nodes, as indices into `points`. The new cells are sorted
        by parent, and they and their sides inherit the parent's groups. A group that is left empty
        is marked as unusable.
        """
        parents, corners, origins = (
            np.concatenate(arrays) for arrays in zip(*self._parts, strict=True)
        )
        order = np.argsort(parents, kind="stable")
        parents = parents[order]
        corners = corners[order]
        origins = origins[order]
        used = np.bincount(corners.ravel(), minlength=len(points)) > 0
        number = np.cumsum(used) - 1

        # Children inherit their parent's groups, and their sides those of the parent's sides.
        groups = {}
        for name, group in self._mesh.groups.items():
            cells = np.flatnonzero(np.isin(parents, group.cells))
            owners, sides = np.nonzero(np.isin(origins, group.facets.numbers))
            nodes = number[node_groups[name][used[node_groups[name]]]]
            lost = (
                "" if len(cells) + len(owners) + len(nodes) else "it holds no corner of an element"
            )
            groups[name] = Group(
                cells, Facets(owners * MOST_SIDES + sides), nodes, group.tags, group.fault or lost
            )
        blocks = (Block("triangle", number[corners]),)
        return Mesh(points[used], blocks, groups, self._mesh.warnings, self._mesh.files), parents


def triangulated(mesh: Mesh, crossed: bool = False) -> tuple[Mesh, Ints]:
    """Cut any plane mesh into three-node triangles; return the mesh and each cell's parent cell.

    Curved sides become straight. A quadrilateral is cut along the diagonal that gives the rounder
    triangles, or along both if `crossed` is true and it is convex.
    """
    if mesh.dimension != 2:
        raise InputError(f"a plane mesh is needed, and this one has {mesh.dimension} dimensions")
    children = _Children(mesh)
    points = mesh.points
    node_groups = {name: group.nodes for name, group in mesh.groups.items()}
    for block, start in numbered(mesh.blocks):
        cells = start + np.arange(len(block))
        corners = block.corners
        if block.cell_type.corners == 3:
            children.add(cells, corners, _WHOLE)
            continue

        # The roundness of the triangles that each diagonal gives, (diagonals, triangles, cells).
        shapes = np.array(
            [[_roundness(points[corners[:, list(own)]]) for own, _ in cut] for cut in _DIAGONALS]
        )
        both = (shapes.min(axis=(0, 1)) > 1e-3) & crossed
        for number, cut in enumerate(_DIAGONALS):
            chosen = ~both & (shapes.min(axis=1).round(9).argmax(axis=0) == number)
            children.add(cells[chosen], corners[chosen], cut)

        # A crossed cell gets a node where its diagonals meet.
        a, b, c, d = points[corners[both].T]
        centres = len(points) + np.arange(len(a))
        along = cross(b - a, d - b) / cross(c - a, d - b)
        points = np.vstack([points, a + (c - a) * along[:, None]])
        children.add(cells[both], np.column_stack([corners[both], centres]), _CROSSED)
        for name, nodes in node_groups.items():
            node_groups[name] = joined([nodes, centres[np.isin(corners[both], nodes).all(axis=1)]])
    return children.finished(points, node_groups)


def refined_at(mesh: Mesh, cells: ArrayLike, bisect: bool = False) -> tuple[Mesh, Ints]:
    """Apply red-green-blue refinement to `cells`; return the mesh and each cell's parent cell.

    They are cut in four, or in two if `bisect` is true, and their neighbours are cut to fit. A cell
    with any edge cut has its longest one cut too, which keeps the angles from shrinking without
    end.
    """
    ends, edge_of = edges_of(mesh)
    longest = edge_of[np.arange(len(edge_of)), _lengths(mesh, ends)[edge_of].argmax(axis=1)]
    cut = np.zeros(len(ends), dtype=bool)
    marked = np.asarray(cells) if np.size(cells) else joined()
    cut[(longest if bisect else edge_of)[marked]] = True
    while True:
        missing = longest[cut[edge_of].any(axis=1) & ~cut[longest]]
        if not len(missing):
            break
        cut[missing] = True
    return _split(mesh, ends, edge_of, np.where(cut, 0.5, np.nan))


def split_edges(mesh: Mesh, facets: Facets, at: ArrayLike = 0.5) -> tuple[Mesh, Ints]:
    """Put a new node on each of `facets`; return the mesh, cut to fit, and each cell's parent.

    `at` is the node's fraction of the way from the facet's first node.
    """
    ends, edge_of = edges_of(mesh)
    edges = edge_of[facets.cells, facets.sides]
    shares = np.full(len(ends), np.nan)
    forward = mesh.blocks[0].nodes[facets.cells, facets.sides] == ends[edges, 0]
    shares[edges] = np.where(forward, at, 1 - np.asarray(at))
    return _split(mesh, ends, edge_of, shares)


def fanned(mesh: Mesh, points: ArrayLike, angle: float = 11.0) -> tuple[Mesh, Ints]:
    """Cut the cells around some nodes into fans; return the mesh and each cell's parent cell.

    At each of the (k, 2) `points`, which must be nodes, no cell then has an angle above `angle`
    degrees. The stress at a toe or a footing's edge depends on the direction from which it is
    approached. Refinement keeps angles, so it never resolves that.
    """
    if not 0.5 <= angle <= 180:
        raise InputError(
            "the angle of a fan's elements must lie between 0.5 and 180 degrees", "angle"
        )
    parents = np.arange(mesh.cell_count)
    for point in np.asarray(points, dtype=float).reshape(-1, 2):
        distances = np.linalg.norm(mesh.points - point, axis=1)
        if distances.min() > 100 * mesh.tolerance:
            raise InputError(
                f"a fan needs a node at {spot(point)}; "
                f"the nearest is {spot(mesh.points[distances.argmin()])}"
            )
        # A wall that ends at the point leaves two nodes there.
        for centre in np.flatnonzero(distances == distances.min()):
            while wide := _wide_sides(mesh, int(centre), math.radians(angle)):
                mesh, step = split_edges(mesh, *wide)
                parents = parents[step]
    return mesh, parents


def second_order(mesh: Mesh) -> Mesh:
    """Raise three-node triangles to six-node ones with straight sides.

    Cells, facets and the corner nodes keep their numbers.
    """
    ends, edge_of = edges_of(mesh)
    nodes = _node_groups(mesh, ends, edge_of, np.ones(len(ends), dtype=bool))
    return replace(
        mesh,
        points=np.vstack([mesh.points, mesh.points[ends].mean(axis=1)]),
        blocks=(Block("triangle6", np.hstack([mesh.blocks[0].nodes, len(mesh.points) + edge_of])),),
        groups={name: replace(group, nodes=nodes[name]) for name, group in mesh.groups.items()},
    )


def _wide_sides(mesh: Mesh, centre: int, angle: float) -> tuple[Facets, Floats] | None:
    """Find the cells whose angle at the node `centre` exceeds `angle`, in radians.

    Return their sides opposite that node, and the fraction along each side at which to cut it.
    Return None if there are no such cells.
    """
    corners = mesh.blocks[0].nodes
    cells, at = np.nonzero(corners == centre)
    first = mesh.points[corners[cells, (at + 1) % 3]] - mesh.points[centre]
    second = mesh.points[corners[cells, (at + 2) % 3]] - mesh.points[centre]
    opening = np.arctan2(cross(first, second), np.sum(first * second, axis=1))
    sectors = np.ceil(opening / angle - 1e-6)
    wide = sectors > 1
    if not wide.any():
        return None
    # Cut along the middle one of the rays that would divide the cell into equal sectors.
    turn = opening * (sectors // 2) / sectors
    # That ray divides the far side in the ratio of the two corners' distances from it.
    before = np.hypot(*first.T) * np.sin(turn)
    after = np.hypot(*second.T) * np.sin(opening - turn)
    return Facets(cells * MOST_SIDES + (at + 1) % 3)[wide], (before / (before + after))[wide]


def ends_of(mesh: Mesh, facets: Facets) -> Ints:
    """Return the two nodes of each facet, (facets, 2), ordered with its triangle on their left."""
    return mesh.blocks[0].nodes[facets.cells[:, None], (facets.sides[:, None] + np.arange(2)) % 3]


def edges_of(mesh: Mesh) -> tuple[Ints, Ints]:
    """Return the nodes of each edge, (edges, 2), and the edge of each cell's sides, (cells, 3)."""
    if [block.type for block in mesh.blocks] != ["triangle"]:
        raise InputError("a mesh of three-node triangles is needed; triangulate it first")
    corners = mesh.blocks[0].nodes
    count = len(mesh.points)
    following = np.roll(corners, -1, axis=1)
    keys, edge_of = np.unique(
        np.minimum(corners, following) * count + np.maximum(corners, following), return_inverse=True
    )
    return np.column_stack(np.divmod(keys, count)), edge_of.reshape(-1, 3)


def _lengths(mesh: Mesh, ends: Ints) -> Floats:
    """Return the length of each edge, from its two nodes."""
    return np.linalg.norm(mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]], axis=1)


def _split(mesh: Mesh, ends: Ints, edge_of: Ints, shares: Floats) -> tuple[Mesh, Ints]:
    """Cut each edge at the fraction `shares` of its length, or leave it whole where that is NaN.

    `ends` and `edge_of` come from `edges_of`. Return the new mesh and each cell's parent cell.
    """
    cut = ~np.isnan(shares)
    corners = mesh.blocks[0].nodes
    count = mesh.cell_count + int(cut[edge_of].sum())
    require_room(count, 3 * count)
    start, stop = mesh.points[ends[cut].T]
    points = np.vstack([mesh.points, start + shares[cut, None] * (stop - start)])

    # Turn each cell so that its longest cut edge is side 0, as the patterns assume.
    turns = np.where(cut, _lengths(mesh, ends), 0)[edge_of].argmax(axis=1)
    turned = (turns[:, None] + np.arange(3)) % 3
    edges = np.take_along_axis(edge_of, turned, axis=1)
    node_on_edge = len(mesh.points) + np.cumsum(cut) - 1
    nodes = np.hstack([np.take_along_axis(corners, turned, axis=1), node_on_edge[edges]])

    children = _Children(mesh)
    whole = np.flatnonzero(~cut[edges[:, 0]])
    children.add(whole, corners[whole], _WHOLE)
    for others, pattern in _CUTS.items():
        cells = np.flatnonzero((cut[edges] == (True, *others)).all(axis=1))
        children.add(cells, nodes[cells], pattern, turns[cells])
    return children.finished(points, _node_groups(mesh, ends, edge_of, cut))


def _node_groups(mesh: Mesh, ends: Ints, edge_of: Ints, cut: Bools) -> dict[str, Ints]:
    """Return each group's nodes, with the new nodes on the `cut` edges that join it.

    A new node joins a set that has both ends of its edge. But a set on the boundary takes no node
    on a chord: an interior edge that cuts across a corner. `ends` and `edge_of` come from
    `edges_of`. A group that also has cells, or that holds every node, does take such nodes.
    """
    outer = np.bincount(edge_of.ravel()) == 1
    chords = (np.isin(ends, ends[outer]).all(axis=1) & ~outer)[cut]
    found = {}
    for name, group in mesh.groups.items():
        between = np.isin(ends[cut], group.nodes).all(axis=1)
        solid = len(group.cells) or len(group.nodes) == len(mesh.points)
        new = np.flatnonzero(between if solid else between & ~chords)
        found[name] = joined([group.nodes, len(mesh.points) + new])
    return found


def _roundness(triangles: Floats) -> Floats:
    """Return twice each triangle's area over the sum of its squared sides; negative if inverted.

    The corners have the shape (cells, 3, 2).
    """
    sides = np.roll(triangles, -1, axis=1) - triangles
    return cross(sides[:, 0], sides[:, 1]) / np.sum(sides**2, axis=(1, 2))
