"""The weight of what lies above a point, by vertical rays through the facets of the cells."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.fem.space import Space
from sfem.mesh.entities import joined
from sfem.mesh.topology import sides_of
from sfem.runtime.memory import require_memory

_ASIDE = np.array([1.0, np.sqrt(0.5)])
"""The horizontal direction in which rays are moved a little, so that none runs along an edge."""

_BYTES_PER_CROSSING = 200


class _Crossings(NamedTuple):
    """Crossings of rays and facets: their numbers, the height, and whether the facet faces up."""

    rays: Ints
    facets: Ints
    heights: Floats
    faces_up: Bools


def overburden(space: Space, points: Floats, cells: Ints) -> sparse.csr_array:
    """The matrix from unit weights at the material points to the overburden stress at `points`.

    Its shape is (P, sites), and `cells` holds the cell of each point. Each cell counts with its
    mean unit weight and straight sides. The length of a vertical ray within it is the sum of the
    heights at which the ray crosses the cell's facets: added where it leaves, and taken off where
    it enters.
    """
    mesh = space.mesh
    sites = space.sites

    # Place each ray in plan, just inside its cell.
    rays = (points + 1e-7 * (mesh.centroids[cells] - points))[:, :-1]
    rays = rays + 1e-9 * mesh.diameters[cells, None] * _ASIDE[: mesh.dimension - 1]
    tree = KDTree(rays)

    # Sum the length of each ray in each cell.
    facets = sides_of(mesh.blocks, np.flatnonzero(space.active))
    lengths = sparse.csr_array((len(points), mesh.cell_count))
    for part in mesh.facet_blocks(facets):
        corners = mesh.points[part.block.corners]
        owners = facets.cells[part.rows]
        for simplex in _simplices_of_facet(corners.shape[1]):
            found = _crossings(corners[:, simplex], rays, tree)
            above = np.maximum(found.heights - points[found.rays, -1], 0)
            signed = above * np.where(found.faces_up, 1, -1)
            entries = (found.rays, owners[found.facets])
            lengths += sparse.csr_array((signed, entries), shape=lengths.shape)

    # A cell's unit weight is the weighted mean over its sites.
    shares = sites.weights / np.bincount(sites.cells, sites.weights)[sites.cells]
    return lengths @ sparse.csr_array((shares, (sites.cells, sites.sites)))


def _simplices_of_facet(corners: int) -> list[tuple[int, ...]]:
    """Split a facet into one segment or a fan of triangles, and return their corner indices."""
    if corners == 2:
        return [(0, 1)]
    return [(0, *pair) for pair in pairwise(range(1, corners))]


def _crossings(simplices: Floats, rays: Floats, tree: KDTree) -> _Crossings:
    """Intersect vertical rays with (facets, corners, dimension) segments or triangles.

    `rays` holds the rays' positions in plan, and `tree` is the k-d tree of those positions.
    """
    plan = simplices[..., :-1]
    edges = (simplices[:, 1:] - simplices[:, :1]).swapaxes(1, 2)
    centres = plan.mean(axis=1)
    areas = np.linalg.det(edges[:, :-1])  # in plan, with a sign

    # Find the rays within a circle round each facet that is not vertical.
    radii = np.linalg.norm(plan - centres[:, None], axis=2).max(axis=1)
    sloping = np.flatnonzero((areas != 0) & (radii > 0))
    counts = tree.query_ball_point(centres[sloping], radii[sloping], return_length=True)
    require_memory(
        _BYTES_PER_CROSSING * float(counts.sum()),
        "The K0 procedure",
        'Use initial_stress = "gravity"',
    )
    nearby = tree.query_ball_point(centres[sloping], radii[sloping])
    ray_numbers = joined(np.array(numbers, np.int64) for numbers in nearby)
    facets = np.repeat(sloping, counts)

    # Keep those whose barycentric coordinates lie within the facet.
    inverses = np.repeat(np.linalg.inv(edges[sloping, :-1]), counts, axis=0)
    shares = (inverses @ (rays[ray_numbers] - plan[facets, 0])[..., None])[..., 0]
    inside = (shares >= 0).all(axis=1) & (shares.sum(axis=1) < 1)
    heights = simplices[facets, 0, -1] + (shares * edges[facets, -1]).sum(axis=1)
    faces_up = (areas[facets] > 0) == (rays.shape[1] == 2)
    return _Crossings(ray_numbers[inside], facets[inside], heights[inside], faces_up[inside])
