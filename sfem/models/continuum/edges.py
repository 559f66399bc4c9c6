"""The network of edges along which water flows in seepage with a free surface.

Its nodes are the corners of the active cells. Two corners have an edge if they share a cell.
"""

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.fem.points import Points, around_nodes, shape_functions
from sfem.fem.space import Space
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.entities import Block, numbered
from sfem.mesh.geometry import determinants


def corner_interpolation(space: Space, corners: Ints) -> sparse.csr_array:
    """The (nodes, corners) matrix that interpolates linearly from the corners to all nodes."""
    pieces = []
    for block in space.active_mesh.blocks:
        values = _linear_values(block.type)
        node, corner = np.nonzero(values)
        triples = np.broadcast_arrays(
            block.nodes[:, node], block.nodes[:, corner], values[node, corner]
        )
        pieces.append(np.stack(triples).reshape(3, -1))
    rows, columns, shares = np.hstack(pieces)

    # Neighbouring cells give the same entries, of which one is kept.
    count = len(space.mesh.points)
    once = np.unique(rows * count + columns, return_index=True)[1]
    entries = (rows[once].astype(int), np.searchsorted(corners, columns[once]))
    return sparse.csr_array((shares[once], entries), shape=(count, len(corners)))


def edges_and_conductances(
    space: Space, basis: Floats, corners: Ints
) -> tuple[Ints, sparse.csr_array]:
    """Find the edges, and the map from the materials' coefficients to their conductances ``-K_ab``.

    Returns the (2, edges) ends, as positions among the `corners`, and an (edges, terms * sites)
    matrix. `basis` holds the (terms, S, S) matrices of the materials' laws.
    """
    site_count = len(space.sites)
    around = around_nodes(space.mesh, space.sites, corners)
    keys = []
    columns = []
    values = []
    for block, start in numbered(space.active_mesh.blocks):
        cells = np.flatnonzero(space.active)[start : start + len(block)]
        place = around[np.isin(around.cells, cells)]
        a, b = np.triu_indices(block.cell_type.corners, 1)
        shares = _cell_conductances(space, basis, block, place, a, b)

        # Each share belongs to the edge of a pair of corners, and to a coefficient at a site.
        pairs = np.searchsorted(corners, [block.nodes[:, a], block.nodes[:, b]])
        low, high = np.sort(pairs, axis=0)
        first_columns = np.arange(len(basis))[:, None, None, None] * site_count
        sites = first_columns + place.sites.reshape(len(block), -1, 1)
        keys.append(np.broadcast_to((low * len(corners) + high)[:, None], shares.shape).ravel())
        columns.append(np.broadcast_to(sites, shares.shape).ravel())
        values.append(shares.ravel())

    distinct, rows = np.unique(np.concatenate(keys), return_inverse=True)
    shape = (len(distinct), len(basis) * site_count)
    entries = (rows, np.concatenate(columns))
    matrix = sparse.csr_array((np.concatenate(values), entries), shape=shape)
    matrix.eliminate_zeros()

    # A collapsed cell pairs its doubled node with itself.
    ends = np.array(np.divmod(distinct, len(corners)))
    is_edge = ends[0] != ends[1]
    return ends[:, is_edge], matrix[np.flatnonzero(is_edge)]


def vertical_spacing(points: Floats, ends: Ints) -> Floats:
    """The mean height Δ of the edges at each corner, in which steep edges count most.

    That is Σ h² / Σ h, over the vertical extents h of those edges.
    """
    heights = np.tile(np.abs(points[ends[0], -1] - points[ends[1], -1]), 2)
    return np.bincount(ends.ravel(), heights**2) / np.bincount(ends.ravel(), heights)


def _cell_conductances(
    space: Space, basis: Floats, block: Block, place: Points, a: Ints, b: Ints
) -> Floats:
    """Each cell's contributions ``-w ∇N_a · D_k ∇N_b`` to the conductances of its edges (a, b).

    The result is (terms, cells, corners, pairs), and `basis` holds the matrices D_k. Cells are
    integrated at their corners, which are the points `place`. So nothing flows across the diagonal
    of a rectangle, and water falls straight down.
    """
    mesh = space.mesh
    kind = block.cell_type
    shape = (len(block), kind.corners)
    gradients = shape_functions(mesh, place)[2][:, : block.nodes.shape[1]]
    gradients = (_linear_values(block.type).T @ gradients).reshape(*shape, kind.corners, -1)

    reference_volume = kind.quadrature(1)[1].sum()
    volumes = determinants(mesh.points, block, kind.reference[: kind.corners]) * reference_volume

    # The breadth is taken inside the cell, so that a corner on the axis has one too.
    inside = (place.points + 2 * mesh.centroids[place.cells]) / 3
    weights = volumes * space.kinematics.breadth(inside).reshape(shape) / kind.corners
    return -np.einsum(
        "cq,cqef,kfh,cqeh->kcqe", weights, gradients[:, :, a], basis, gradients[:, :, b]
    )


def _linear_values(kind: str) -> Floats:
    """The (nodes, corners) values of a cell's linear shape functions at all its nodes."""
    cell_type = CELL_TYPES[kind]
    return CELL_TYPES[cell_type.linear].values(cell_type.reference).round(12)
