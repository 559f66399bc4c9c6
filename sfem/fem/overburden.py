"""The weight of what lies above a point, by vertical rays through the facets of the cells."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats, Ints
from sfem.fem.space import Space
from sfem.mesh.entities import joined
from sfem.mesh.topology import sides_of
from sfem.runtime.memory import require_memory

_ASIDE = np.array(
    [1.0, np.sqrt(0.5)]
)  # rays are moved a little this way, so that none runs along an edge
_BYTES_PER_CROSSING = 200


def overburden(space: Space, points: Floats, cells: Ints) -> sparse.csr_array:
    """The (P, sites) matrix from unit weights to the weight above some points, each of which lies in one of `cells`.

    Each cell counts with its mean unit weight and straight sides. The length of a ray within it is the sum of the
    heights at which it crosses the cell's facets: added where it leaves, and taken off where it enters.
    """
    mesh, sites = space.mesh, space.sites
    rays = (points + 1e-7 * (mesh.centroids[cells] - points))[:, :-1]
    rays = rays + 1e-9 * mesh.diameters[cells, None] * _ASIDE[: mesh.dimension - 1]
    facets, tree = sides_of(mesh.blocks, np.flatnonzero(space.active)), KDTree(rays)
    lengths = sparse.csr_array((len(points), mesh.cell_count))
    for part in mesh.facet_blocks(facets):
        corners, owners = mesh.points[part.block.corners], facets.cells[part.rows]
        fans = (
            [(0, 1)]
            if mesh.dimension == 2
            else [(0, *pair) for pair in pairwise(range(1, corners.shape[1]))]
        )
        for simplices in (corners[:, fan] for fan in fans):
            crossing, crossed, heights, upward = _crossings(simplices, rays, tree)
            above = np.maximum(heights - points[crossing, -1], 0) * np.where(upward, 1, -1)
            lengths += sparse.csr_array((above, (crossing, owners[crossed])), shape=lengths.shape)
    shares = sites.weights / np.bincount(sites.cells, sites.weights)[sites.cells]
    return lengths @ sparse.csr_array((shares, (sites.cells, sites.sites)))


def _crossings(
    simplices: Floats, rays: Floats, tree: KDTree
) -> tuple[Ints, Ints, Floats, np.ndarray]:
    """For each meeting of a ray and a facet: both their numbers, its height, and whether the facet faces up."""
    plan, edges = simplices[..., :-1], (simplices[:, 1:] - simplices[:, :1]).swapaxes(1, 2)
    centres, areas = plan.mean(axis=1), np.linalg.det(edges[:, :-1])
    radii = np.where(areas != 0, np.linalg.norm(plan - centres[:, None], axis=2).max(axis=1), -1.0)
    kept = np.flatnonzero(radii > 0)
    counts = tree.query_ball_point(centres[kept], radii[kept], return_length=True)
    require_memory(
        _BYTES_PER_CROSSING * float(counts.sum()),
        "The K0 procedure",
        'Use initial_stress = "gravity"',
    )
    crossing = joined(
        np.array(each, np.int64) for each in tree.query_ball_point(centres[kept], radii[kept])
    )
    crossed = np.repeat(kept, counts)
    inverses = np.repeat(np.linalg.inv(edges[kept, :-1]), counts, axis=0)
    shares = (inverses @ (rays[crossing] - plan[crossed, 0])[..., None])[..., 0]
    inside = (shares >= 0).all(axis=1) & (shares.sum(axis=1) < 1)
    heights = simplices[crossed, 0, -1] + (shares * edges[crossed, -1]).sum(axis=1)
    upward = (areas[crossed] > 0) == (rays.shape[1] == 2)
    return crossing[inside], crossed[inside], heights[inside], upward[inside]
