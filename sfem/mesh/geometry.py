"""The map from the unit cell to each cell: Jacobians, measures, normals and its inverse."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats
from sfem.mesh.entities import Block

_CHUNK = 4096
_NEWTON_STEPS = 12


def determinants(points: Floats, block: Block, at: Floats) -> Floats:
    """Jacobian determinants at reference points, shape (cells, points)."""
    return np.concatenate([_determinant(jacobian) for jacobian in _jacobians(points, block, at)])


def measures_and_centroids(points: Floats, block: Block) -> tuple[Floats, Floats]:
    """Each cell's length, area or volume, and its centre of gravity."""
    at, weights = block.cell_type.quadrature(3 * block.cell_type.order - 1)
    weighted = determinants(points, block, at) * weights
    measures = weighted.sum(axis=1)
    shares = weighted @ block.cell_type.values(at) / measures[:, None]
    origins = points[block.nodes[:, 0]]
    moments = (
        share[:, None] * (points[nodes] - origins)
        for share, nodes in zip(shares.T, block.nodes.T, strict=True)
    )
    return measures, origins + sum(moments)


def diameters(points: Floats, block: Block) -> Floats:
    """The longest side of each cell's bounding box."""
    return np.array([np.ptp(axis[block.corners.T], axis=0) for axis in points.T], dtype=float).max(
        axis=0
    )


def normals(points: Floats, faces: Block, at: Floats) -> Floats:
    """Normals of edges in 2D or faces in 3D, as long as the surface Jacobian, shape (facets, points, dimension)."""
    tangents = np.concatenate(list(_jacobians(points, faces, at)))
    if points.shape[1] == 2:
        return tangents[:, ::-1, 0].transpose(0, 2, 1) * [1, -1]
    return np.cross(tangents[:, :, 0], tangents[:, :, 1], axis=1).transpose(0, 2, 1)


def reference_coordinates(points: Floats, block: Block, targets: Floats) -> Floats:
    """Where each cell's own target lies in the unit cell, by Newton's method; NaN where that finds no answer."""
    kind, nodes = block.cell_type, points[block.nodes] - targets[:, None]
    at = np.tile(kind.centre, (len(block), 1))
    for _ in range(_NEWTON_STEPS):
        jacobians = np.einsum("cnx,cnr->cxr", nodes, kind.gradients(at))
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(kind.dimension)
        step = np.linalg.solve(
            jacobians, np.einsum("cnx,cn->cx", nodes, kind.values(at))[..., None]
        )[..., 0]
        at = np.clip(at - step, -1, 2)
        if np.abs(step).max(initial=0) < 1e-12:
            break
    return np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-6, at, np.nan)


def cross(first: Floats, second: Floats) -> Floats:
    """The cross product of plane vectors, shape (..., 2)."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def spot(point: Floats) -> str:
    """A point as a message shows it, with round-off as zero."""
    point = np.where(np.abs(point) > max(1e-11 * np.abs(point).max(), 1e-14), point, 0.0)
    return "(" + ", ".join(f"{value:.{6 if abs(value) < 1e4 else 10}g}" for value in point) + ")"


def _jacobians(points: Floats, block: Block, at: Floats) -> Iterator[Floats]:
    """In chunks of shape (cells, axes, reference axes, points). Differences keep survey coordinates exact."""
    gradients = block.cell_type.gradients(at).transpose(1, 2, 0)
    for start in range(0, len(block), _CHUNK):
        nodes = points[block.nodes[start : start + _CHUNK]]
        yield np.tensordot(nodes - nodes[:, :1], gradients, axes=(1, 0))


def _determinant(jacobian: Floats) -> Floats:
    rows = jacobian.transpose(1, 2, 0, 3)
    if len(rows) == 1:
        return rows[0, 0]
    if len(rows) == 2:
        return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    return np.sum(rows[0] * np.cross(rows[1], rows[2], axis=0), axis=0)
