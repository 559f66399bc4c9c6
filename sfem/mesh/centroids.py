"""The integration points of a random field on a user's own cells: their centroids."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature
from sfem.mesh.mesh import Mesh
from sfem.mesh.read import as_mesh


def cell_quadrature(
    cells: Any, weights: ArrayLike | None = None, *, truncated: bool = False
) -> Quadrature:
    """Return one integration point for each of the user's cells, in the user's order.

    Parameters
    ----------
    cells
        A `Mesh`, in its own order; a file or another library's mesh, in the order in which it lists
        its cells; or (p, dimension) points.
    weights
        With points: the (p,) length, area or volume that each stands for. A `truncated` field needs
        them.
    """
    if isinstance(cells, np.ndarray | list | tuple):
        try:
            cells = np.asarray(cells, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"points must be rows of coordinates, not {cells!r:.60}") from None
        if weights is None and truncated:
            raise InputError(
                "a field with 'modes' needs the length, area or volume of each point's element",
                "weights",
            )
        if weights is None:
            return Quadrature(cells, np.ones(len(cells)), spans=0.0)
        return Quadrature(cells, weights)
    if weights is not None:
        raise InputError("a mesh has its own; give them only with points", "weights")
    mesh = as_mesh(cells)
    return mesh_quadrature(mesh, np.arange(mesh.cell_count) if mesh is cells else mesh.file_order)


def mesh_quadrature(mesh: Mesh, order: Ints) -> Quadrature:
    """Return the centroids of the cells in `order`, weighted by their lengths, areas or volumes.

    A cell that is listed twice shares its weight between its two points. Each point also carries
    the sides of its cell's bounding box.
    """
    spans = np.concatenate([np.ptp(mesh.points[block.corners], axis=1) for block in mesh.blocks])
    return Quadrature(
        mesh.centroids[order], mesh.measures[order] / np.bincount(order)[order], spans[order]
    )
