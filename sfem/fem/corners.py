"""Corners and edges of a body at which stresses or gradients are singular (Williams 1952)."""

from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.fem.space import Space
from sfem.mesh import geometry
from sfem.mesh.entities import Facets
from sfem.mesh.mesh import Mesh

_FREE, _SLIDING, _HELD = range(3)
_WIDEST = np.array([[220.0, 110.0, 80.0], [110.0, 220.0, 110.0], [80.0, 110.0, 220.0]])
"""By the conditions on its two sides, the angle of a corner beyond which it counts as singular.

In theory these are 180°, 90° and about 60°. The margin is for curves that are meshed as polygons, and for weak cases.
"""


class Ridges(NamedTuple):
    """A row for each end of some facets, or in 3D for each of their edges.

    Attributes
    ----------
    nodes
        (R, 2), sorted; in 2D the same node twice.
    cells, far
        The facet's cell, and its highest corner off the ridge, which tells it from the ridge's other facets.
    normals, inward
        (R, dimension): its outward unit normal, and the way from the ridge to its middle.
    held
        (R, dofs), the unknowns that are constrained all over it.
    """

    nodes: Ints
    cells: Ints
    far: Ints
    normals: Floats
    inward: Floats
    held: Bools


def ridges_of(mesh: Mesh, facets: Facets, held: Bools) -> Ridges:
    """Those of some facets in 2D or 3D, given which (nodes, dofs) unknowns are constrained."""
    rows = []
    for part in mesh.facet_blocks(facets):
        block, ends = part.block, part.block.corners.T
        normals = geometry.normals(mesh.points, block, block.cell_type.centre[None])[:, 0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        middles, axes = mesh.points[ends].mean(axis=0), held[block.nodes].all(axis=1)
        for first, second in zip(
            ends, ends if mesh.dimension == 2 else np.roll(ends, 1, axis=0), strict=True
        ):
            nodes, far = (
                np.sort([first, second], axis=0).T,
                np.where((ends == first) | (ends == second), -1, ends),
            )
            rows.append(
                (
                    nodes,
                    facets.cells[part.rows],
                    far.max(axis=0),
                    normals,
                    middles - mesh.points[first],
                    axes,
                )
            )
    return Ridges._make(np.concatenate(each) for each in zip(*rows, strict=True))


def singular_corners(space: Space, held: Bools) -> tuple[Ints, Bools]:
    """Their nodes, given which (nodes, dofs) unknowns are constrained; and at which the boundary condition changes."""
    if space.mesh.dimension == 1:
        return np.empty(0, np.int64), np.empty(0, bool)
    ridges, _, _, normals, inward, axes = ridges_of(space.mesh, space.boundary, held)
    # A prescribed scalar is a mirror plane, as a sliding side is.
    kinds = np.where(
        axes.all(axis=1) & (space.dofs > 1), _HELD, np.where(axes.any(axis=1), _SLIDING, _FREE)
    )
    order = np.lexsort(ridges.T)
    same = (ridges[order[:-1]] == ridges[order[1:]]).all(axis=1)
    one, other = order[:-1][same], order[1:][same]
    singular = (
        _angles(normals[one], normals[other], inward[other]) > _WIDEST[kinds[one], kinds[other]]
    )
    return ridges[one[singular]].ravel(), np.repeat((kinds[one] != kinds[other])[singular], 2)


def _angles(first: Floats, second: Floats, along_second: Floats) -> Floats:
    """In degrees, inside the body, between facets with these outward normals. The tip of a slit has 360."""
    bend = np.degrees(np.arccos(np.clip((first * second).sum(axis=1), -1, 1)))
    convex = (first * along_second).sum(axis=1) < -1e-9 * np.linalg.norm(along_second, axis=1)
    return np.where(convex, 180 - bend, 180 + bend)
