"""Points inside cells: where values are given and responses are read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.fem.forms import full_rule
from sfem.mesh import geometry
from sfem.mesh.cell_types import CellType
from sfem.mesh.entities import FacetBlock, Facets, joined, numbered
from sfem.mesh.mesh import Mesh

_PIECES_IN_A_CELL, _PIECES = 20, (100, 1000)  # of a line; and the fewest and most
_MOST_TRIED = 100  # of the cells nearest to a point


@dataclass(frozen=True, eq=False)
class Points:
    """Points, each in one cell.

    Attributes
    ----------
    kind
        ``"sites"``, where materials take their values; ``"nodes"``, once each; one that stands for a ``"whole"``
        place; or any other ``"points"``.
    points, at
        The (P, dimension) coordinates in space, and in the unit cell.
    cells, sites
        The cell of each point, and the nearest site in that cell.
    weights
        The length, area or volume that each point stands for.
    nodes
        The node of each point, where they are nodes.
    facets, normals
        The facet of each point and its outward unit normal, where they lie on facets.
    """

    kind: Literal["sites", "nodes", "whole", "points"]
    points: Floats
    at: Floats
    cells: Ints
    sites: Ints
    weights: Floats
    nodes: Ints | None = None
    facets: Ints | None = None
    normals: Floats | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, kept: Any) -> "Points":
        arrays: dict[str, Any] = {
            name: a[kept] for name, a in vars(self).items() if isinstance(a, np.ndarray)
        }
        return replace(self, **arrays)


def site_rule(kind: CellType) -> Floats:
    """The sites in the unit cell: the centre of a linear cell, or the integration points of a second-order one."""
    return kind.centre[None] if kind.order == 1 else full_rule(kind)[0]


def sites_of(mesh: Mesh) -> Points:
    """All the sites, cell by cell."""
    parts = []
    for block, start in numbered(mesh.blocks):
        kind, cells = block.cell_type, start + np.arange(len(block))
        at = site_rule(kind)
        if kind.order == 1:
            points, weights = mesh.centroids[cells], mesh.measures[cells]
        else:
            points = (kind.values(at) @ mesh.points[block.nodes]).reshape(-1, mesh.dimension)
            weights = (geometry.determinants(mesh.points, block, at) * full_rule(kind)[1]).ravel()
        parts.append((points, np.tile(at, (len(block), 1)), np.repeat(cells, len(at)), weights))
    points, at, cells, weights = _stacked(parts)
    return Points("sites", points, at, cells, np.arange(len(cells)), weights)


def around_nodes(mesh: Mesh, sites: Points, nodes: Ints) -> Points:
    """Each of the nodes once in every cell that has it, for what jumps from cell to cell."""
    wanted = np.zeros(len(mesh.points), dtype=bool)
    wanted[nodes] = True
    parts = []
    for block, start in numbered(mesh.blocks):
        rows, local = np.nonzero(wanted[block.nodes])
        parts.append((block.nodes[rows, local], start + rows, block.cell_type.reference[local]))
    found, cells, at = _stacked(parts)
    return replace(_in_cells(mesh, sites, mesh.points[found], cells, at), nodes=found)


def at_nodes(mesh: Mesh, sites: Points, nodes: Ints) -> Points:
    """The nodes, which are sorted, once each."""
    every = around_nodes(mesh, sites, nodes)
    return replace(every[np.unique(np.asarray(every.nodes), return_index=True)[1]], kind="nodes")


def at_point(mesh: Mesh, sites: Points, point: ArrayLike) -> Points:
    """One point, once in every cell that holds it."""
    cells, at = mesh.locate(point)
    return _in_cells(
        mesh, sites, np.tile(np.asarray(point, dtype=float), (len(cells), 1)), cells, at
    )


def at_points(mesh: Mesh, sites: Points, points: Floats) -> Points:
    """Many points, each in one cell that holds it."""
    cells, at, beyond = (
        np.zeros(len(points), np.int64),
        np.zeros_like(points),
        np.full(len(points), np.inf),
    )
    tree, sought, tried = KDTree(mesh.centroids), np.arange(len(points)), 0
    while len(sought) and tried < min(mesh.cell_count, _MOST_TRIED):
        ranks = np.arange(tried, tried := min(4 * tried + 2, mesh.cell_count)) + 1
        near = tree.query(points[sought], ranks)[1]
        found, overshoot = mesh.pull_back(
            near.ravel(), np.repeat(points[sought], len(ranks), axis=0)
        )
        best = overshoot.reshape(near.shape).argmin(axis=1) + len(ranks) * np.arange(len(near))
        rows, best = sought[better := overshoot[best] < beyond[sought]], best[better]
        cells[rows], at[rows], beyond[rows] = near.ravel()[best], found[best], overshoot[best]
        sought = sought[beyond[sought] > 1e-6]
    for row in sought:  # on a curved boundary, among very unequal cells, or outside
        cells[row], at[row] = (each[0] for each in mesh.locate(points[row]))
    return _in_cells(mesh, sites, points, cells, at)


def along_line(mesh: Mesh, sites: Points, corners: ArrayLike) -> Points:
    """The midpoints of many short pieces of a line through some points, each with its length."""
    try:
        ends = np.array(corners, dtype=float).reshape(len(corners), mesh.dimension)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"must be a list of points, each with {mesh.dimension} coordinates"
        ) from None
    distances = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(ends, axis=0), axis=1))]
    if not distances[-1] > 0:
        raise InputError("needs two different points at least")
    count = int(np.clip(_PIECES_IN_A_CELL * distances[-1] / mesh.diameters.min(), *_PIECES))
    along = (np.arange(count) + 0.5) * distances[-1] / count
    place = at_points(
        mesh, sites, np.column_stack([np.interp(along, distances, each) for each in ends.T])
    )
    return replace(place, weights=np.full(count, distances[-1] / count))


def on_facets(mesh: Mesh, sites: Points, facets: Facets) -> Points:
    """The integration points of some facets."""
    points, at, numbers, normals = _stacked(
        _facet_rule(mesh, part, facets) for part in mesh.facet_blocks(facets)
    )
    weights = np.linalg.norm(normals, axis=1)
    found = _in_cells(mesh, sites, points, Facets(numbers).cells, at)
    return replace(found, weights=weights, facets=numbers, normals=normals / weights[:, None])


def middle_of(place: Points) -> Points:
    """The point nearest to the middle of a place, to stand for the whole of it."""
    middle = np.linalg.norm(place.points - place.points.mean(axis=0), axis=1).argmin()
    return replace(place[[middle]], kind="whole", nodes=None)


def within_one(mesh: Mesh, facets: Facets, groups: Sequence[Ints]) -> Bools:
    """Which facets have all their nodes in one of some groups of nodes."""
    rows = (
        p.rows[np.isin(p.block.nodes, nodes).all(axis=1)]
        for p in mesh.facet_blocks(facets)
        for nodes in groups
    )
    return np.isin(np.arange(len(facets)), joined(rows))


def shape_values(mesh: Mesh, place: Points) -> sparse.csr_array:
    """The (P, nodes) matrix that takes nodal values to the points."""
    nodes, values = (
        _values(mesh, place) if place.nodes is None else (place.nodes[:, None], np.ones(len(place)))
    )
    starts = np.arange(len(place) + 1) * nodes.shape[1]
    values = np.where(np.abs(values) < 1e-12, 0.0, values).ravel()
    matrix = sparse.csr_array(
        (values, nodes.flatten(), starts), shape=(len(place), len(mesh.points))
    )
    matrix.eliminate_zeros()
    return matrix


def linear_fit(sites: Points, place: Points) -> sparse.csr_array:
    """The (P, sites) matrix that gives, at some points, the linear least-squares fit to the sites of each one's cell.

    A cell that has a single site has that site's value throughout.
    """
    first = np.searchsorted(sites.cells, place.cells)
    counts = np.searchsorted(sites.cells, place.cells, side="right") - first
    matrix = sparse.csr_array((len(place), len(sites)))
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        columns = first[rows, None] + np.arange(count)

        # The fit is the mean, plus the gradient times the offset from the sites' centre.
        own = sites.points[columns] - place.points[rows, None]
        centres = own.mean(axis=1, keepdims=True)
        weights = 1 / count - centres @ np.linalg.pinv(own - centres)
        matrix += sparse.csr_array(
            (weights.ravel(), (rows.repeat(count), columns.ravel())), shape=matrix.shape
        )
    return matrix


def shape_functions(mesh: Mesh, place: Points) -> tuple[Ints, Floats, Floats]:
    """The nodes (P, a) of each point's cell, their values, and their gradients (P, a, dimension), padded with zeros."""
    nodes, values = _values(mesh, place)
    gradients = np.zeros((*nodes.shape, mesh.dimension))
    for block, rows in mesh.cell_blocks(place.cells):
        reference = block.cell_type.gradients(place.at[rows])
        local = mesh.points[block.nodes] - mesh.points[block.nodes[:, :1]]
        gradients[rows, : block.nodes.shape[1]] = reference @ _inverses(
            local.swapaxes(1, 2) @ reference
        )
    return nodes, values, gradients


def _inverses(jacobians: Floats) -> Floats:
    """A collapsed cell has none at its doubled node, where the gradient across the collapse then counts as zero."""
    collapsed = (
        np.abs(np.linalg.det(jacobians))
        <= 1e-10 * np.abs(jacobians).max(axis=(1, 2)) ** jacobians.shape[1]
    )
    inverses = np.empty_like(jacobians)
    inverses[~collapsed] = np.linalg.inv(jacobians[~collapsed])
    inverses[collapsed] = np.linalg.pinv(jacobians[collapsed], rcond=1e-10)
    return inverses


def _in_cells(mesh: Mesh, sites: Points, points: Floats, cells: Ints, at: Floats) -> Points:
    nearest = np.searchsorted(sites.cells, cells)
    for block, rows in mesh.cell_blocks(cells):
        rule = site_rule(block.cell_type)
        nearest[rows] += ((rule**2).sum(axis=1) - 2 * at[rows] @ rule.T).argmin(axis=1)
    return Points("points", points, at, cells, nearest, sites.weights[nearest])


def _facet_rule(
    mesh: Mesh, part: FacetBlock, facets: Facets
) -> tuple[Floats, Floats, Ints, Floats]:
    """Coordinates in space and in the owner, facet numbers, and normals as long as the weights."""
    kind, owner, count = part.block.cell_type, part.owner.cell_type, len(part.block)
    at, weights = kind.quadrature(2 * owner.order)
    values = kind.values(at)
    if mesh.dimension == 1:
        normals = np.full((count, 1, 1), 2.0 * part.side - 1)
    else:
        normals = geometry.normals(mesh.points, part.block, at) * weights[:, None]
    return (
        (values @ mesh.points[part.block.nodes]).reshape(-1, mesh.dimension),
        np.tile(values @ owner.reference[owner.sides[part.side].nodes], (count, 1)),
        np.repeat(facets.numbers[part.rows], len(at)),
        normals.reshape(-1, mesh.dimension),
    )


def _values(mesh: Mesh, place: Points) -> tuple[Ints, Floats]:
    width = max(block.nodes.shape[1] for block in mesh.blocks)
    nodes, values = np.empty((len(place), width), dtype=np.int64), np.zeros((len(place), width))
    for block, rows in mesh.cell_blocks(place.cells):
        nodes[rows] = np.pad(block.nodes, ((0, 0), (0, width - block.nodes.shape[1])), mode="edge")
        values[rows, : block.nodes.shape[1]] = block.cell_type.values(place.at[rows])
    return nodes, values


def _stacked(parts: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
