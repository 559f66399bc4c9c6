"""The map from the unit cell to each cell: Jacobians, measures, normals and its inverse."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats
from sfem.mesh.entities import Block

_CHUNK = 4096  # the number of cells whose Jacobians are held at once
_NEWTON_STEPS = 12


def determinants(points: Floats, block: Block, at: Floats) -> Floats:
    """Return the Jacobian determinants at the reference points `at`, shape (cells, points)."""
    return np.concatenate([_determinant(jacobian) for jacobian in _jacobians(points, block, at)])


def measures_and_centroids(points: Floats, block: Block) -> tuple[Floats, Floats]:
    """Return each cell's length, area or volume, and its centroid."""
    at, weights = block.cell_type.quadrature(3 * block.cell_type.order - 1)
    weighted = determinants(points, block, at) * weights
    measures = weighted.sum(axis=1)
    # The centroid is a weighted mean of the nodes. Offsets from the first node limit round-off.
    shares = weighted @ block.cell_type.values(at) / measures[:, None]
    origins = points[block.nodes[:, 0]]
    moments = (
        share[:, None] * (points[nodes] - origins)
        for share, nodes in zip(shares.T, block.nodes.T, strict=True)
    )
    return measures, origins + sum(moments)


def diameters(points: Floats, block: Block) -> Floats:
    """Return the longest side of each cell's bounding box."""
    extents = [np.ptp(axis[block.corners.T], axis=0) for axis in points.T]
    return np.array(extents, dtype=float).max(axis=0)


def normals(points: Floats, faces: Block, at: Floats) -> Floats:
    """Return the normals of edges in 2D or of faces in 3D, shape (facets, points, dimension).

    Each one's length is the surface Jacobian at its reference point. `at` holds the reference
    points on each facet.
    """
    tangents = np.concatenate(list(_jacobians(points, faces, at)))
    if points.shape[1] == 2:
        return tangents[:, ::-1, 0].transpose(0, 2, 1) * [1, -1]
    return np.cross(tangents[:, :, 0], tangents[:, :, 1], axis=1).transpose(0, 2, 1)


def reference_coordinates(points: Floats, block: Block, targets: Floats) -> Floats:
    """Map one target point for each cell back to the unit cell, by Newton's method.

    Both have the shape (cells, dimension). The result is NaN where the method does not converge.
    """
    kind = block.cell_type
    nodes = points[block.nodes] - targets[:, None]
    at = np.tile(kind.centre, (len(block), 1))
    for _ in range(_NEWTON_STEPS):
        jacobians = np.einsum("cnx,cnr->cxr", nodes, kind.gradients(at))
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(kind.dimension)
        residuals = np.einsum("cnx,cn->cx", nodes, kind.values(at))
        step = np.linalg.solve(jacobians, residuals[..., None])[..., 0]
        at = np.clip(at - step, -1, 2)
        if np.abs(step).max(initial=0) < 1e-12:
            break
    return np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-6, at, np.nan)


def cross(first: Floats, second: Floats) -> Floats:
    """Return the scalar cross product of plane vectors, which have the shape (..., 2)."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def spot(point: Floats) -> str:
    """Format a point for a message, as "(x, y)", with round-off shown as zero."""
    point = np.where(np.abs(point) > max(1e-11 * np.abs(point).max(), 1e-14), point, 0.0)
    return "(" + ", ".join(f"{value:.{6 if abs(value) < 1e4 else 10}g}" for value in point) + ")"


def _jacobians(points: Floats, block: Block, at: Floats) -> Iterator[Floats]:
    """Yield the Jacobians in chunks of shape (cells, axes, reference axes, points).

    They are taken from differences of nodes, which keeps large survey coordinates exact.
    """
    gradients = block.cell_type.gradients(at).transpose(1, 2, 0)
    for start in range(0, len(block), _CHUNK):
        nodes = points[block.nodes[start : start + _CHUNK]]
        yield np.tensordot(nodes - nodes[:, :1], gradients, axes=(1, 0))


def _determinant(jacobian: Floats) -> Floats:
    """Return the determinants, (cells, points), of one chunk from `_jacobians`."""
    rows = jacobian.transpose(1, 2, 0, 3)
    if len(rows) == 1:
        return rows[0, 0]
    if len(rows) == 2:
        return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    return np.sum(rows[0] * np.cross(rows[1], rows[2], axis=0), axis=0)
