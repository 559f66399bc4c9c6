"""Corners and edges of a body at which stresses or gradients are singular (Williams 1952).

A *ridge* is where facets meet: a node in 2D, and an edge in 3D.
"""

from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.fem.space import Space
from sfem.mesh import geometry
from sfem.mesh.entities import Facets
from sfem.mesh.mesh import Mesh

_FREE, _SLIDING, _CLAMPED = range(3)
_WIDEST = np.array([[220.0, 110.0, 80.0], [110.0, 220.0, 110.0], [80.0, 110.0, 220.0]])
"""The angle beyond which a corner counts as singular, by the conditions on its two sides.

In theory these are 180°, 90° and about 60°. The margin is for curves that are meshed as polygons,
and for weak singularities.
"""


class Ridges(NamedTuple):
    """The ridges of some facets, with a row for each pair of a facet and one of its ridges.

    Attributes
    ----------
    nodes
        The (R, 2) nodes of the ridge, sorted. In 2D they are the same node twice.
    cells
        The facet's cell.
    far
        The facet's highest-numbered corner off the ridge, which tells it from the ridge's other
        facets.
    normals, inward
        The facet's (R, dimension) outward unit normal, and the vector from the ridge to its middle.
    held
        The (R, dofs) mask of the unknowns that are constrained all over the facet.
    """

    nodes: Ints
    cells: Ints
    far: Ints
    normals: Floats
    inward: Floats
    held: Bools


def ridges_of(mesh: Mesh, facets: Facets, held: Bools) -> Ridges:
    """List the ridges of facets: their end nodes in 2D, and their edges in 3D.

    `held` masks the constrained (nodes, dofs).
    """
    pieces = []
    for part in mesh.facet_blocks(facets):
        block = part.block
        corners = block.corners.T
        normals = geometry.normals(mesh.points, block, block.cell_type.centre[None])[:, 0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        middles = mesh.points[corners].mean(axis=0)
        held_on_facet = np.asarray(held[block.nodes].all(axis=1))

        neighbours = corners if mesh.dimension == 2 else np.roll(corners, 1, axis=0)
        for first, second in zip(corners, neighbours, strict=True):
            off_ridge = np.where((corners == first) | (corners == second), -1, corners)
            piece = Ridges(
                nodes=np.sort([first, second], axis=0).T,
                cells=facets.cells[part.rows],
                far=off_ridge.max(axis=0),
                normals=normals,
                inward=middles - mesh.points[first],
                held=held_on_facet,
            )
            pieces.append(piece)
    return Ridges._make(np.concatenate(arrays) for arrays in zip(*pieces, strict=True))


def singular_corners(space: Space, held: Bools) -> tuple[Ints, Bools]:
    """Find the singular corners of the boundary. `held` masks the constrained (nodes, dofs).

    Returns their nodes, and for each node whether the boundary condition changes there. A corner
    counts if its interior angle exceeds 220° between like conditions, 80° between a free and a
    clamped side, and otherwise 110°. A node may be listed more than once. Both arrays are empty in
    1D.
    """
    if space.mesh.dimension == 1:
        return np.empty(0, np.int64), np.empty(0, bool)
    ridges = ridges_of(space.mesh, space.boundary, held)

    # Classify each facet. A prescribed scalar is a mirror plane, as a sliding side is.
    is_clamped = ridges.held.all(axis=1) & (space.dofs > 1)
    conditions = np.where(is_clamped, _CLAMPED, np.where(ridges.held.any(axis=1), _SLIDING, _FREE))

    # Pair the two facets that meet at each ridge.
    order = np.lexsort(ridges.nodes.T)
    is_shared = (ridges.nodes[order[:-1]] == ridges.nodes[order[1:]]).all(axis=1)
    first = order[:-1][is_shared]
    second = order[1:][is_shared]

    angles = _interior_angles(ridges.normals[first], ridges.normals[second], ridges.inward[second])
    is_singular = angles > _WIDEST[conditions[first], conditions[second]]
    changes = conditions[first] != conditions[second]
    return ridges.nodes[first[is_singular]].ravel(), np.repeat(changes[is_singular], 2)


def _interior_angles(first: Floats, second: Floats, along_second: Floats) -> Floats:
    """The interior angles in degrees between facets with the outward normals `first`, `second`.

    `along_second` points from the corner into the second facet. A slit's tip has 360.
    """
    bend = np.degrees(np.arccos(np.clip((first * second).sum(axis=1), -1, 1)))
    convex = (first * along_second).sum(axis=1) < -1e-9 * np.linalg.norm(along_second, axis=1)
    return np.where(convex, 180 - bend, 180 + bend)
