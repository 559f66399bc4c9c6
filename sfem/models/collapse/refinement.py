"""Adaptive refinement: cutting the cells that hold most of the gap between the two bounds."""

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import refined_at
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.mesh_edits import (
    cut_along_lines,
    flip_slivers,
    split_angles,
    split_wet_surface,
    straighten_crossings,
)
from sfem.models.collapse.singular_points import singular_vertices

_FINEST_FAN = 4.0  # degrees: the least angle of a cell in a fan
_SMALLEST_AREA = 1e-10  # of the body's; with smaller cells the cone solver fails
_MOST_MARKED = 0.3  # of the cells, in one pass
_NEW_PER_MARKED = 2.0  # the new cells that each marked one is expected to bring
_GAP_EXPONENT = 1.4  # a cell's part of the gap is taken to vary as this power of its area

# No cell is marked that has less than this share of the largest part of the gap. A small failure is
# thus refined in several passes before the next solve.
_LEAST_MARKED_GAP = 0.03


def refined_to(body: Body, mesh: Mesh, gaps: Floats, cells: int) -> Mesh:
    """Refine a mesh to about `cells` cells, with no solve.

    `gaps` is each cell's share of the gap between the bounds, and the largest are cut first.
    """
    while mesh.cell_count < 0.92 * cells:
        areas = mesh.measures
        mesh, parents = _refine_once(body, mesh, _marked_cells(mesh, gaps, cells))
        gaps = gaps[parents] * (mesh.measures / areas[parents]) ** _GAP_EXPONENT
    return mesh


def halved_at(mesh: Mesh, cells: Ints) -> Mesh:
    """Halve every edge of some cells."""
    return straighten_crossings(refined_at(mesh, cells)[0])


def _marked_cells(mesh: Mesh, gaps: Floats, cells: int) -> Bools:
    """Mark the cells with the largest gaps: no more than will bring the mesh to about `cells`.

    At most 30% are marked. Tiny cells, and those with under 3% of the largest gap, are not.
    """
    gaps = np.where(mesh.measures > _SMALLEST_AREA * mesh.measures.sum(), gaps, 0.0)
    affordable = (cells - len(gaps)) / _NEW_PER_MARKED
    count = max(round(min(_MOST_MARKED * len(gaps), affordable)), 1)
    largest = np.argsort(-gaps, kind="stable")[:count]
    marked = np.zeros(mesh.cell_count, dtype=bool)
    marked[largest[gaps[largest] >= _LEAST_MARKED_GAP * gaps.max()]] = True
    return marked


def _refine_once(body: Body, mesh: Mesh, marked: Bools) -> tuple[Mesh, Ints]:
    """Cut the marked cells. Returns the new mesh, and the old cell that each new one came from."""
    # Bisection alone keeps the angles at a singular vertex, so first cut them by rays from there.
    triangles = Triangles(mesh)
    at_singularity = marked[:, None] & singular_vertices(body, mesh, triangles)[triangles.corners]
    mesh, parents = split_angles(mesh, at_singularity & (triangles.angles > 2 * _FINEST_FAN))
    mesh, step = refined_at(mesh, np.flatnonzero(marked[parents]), bisect=True)
    parents = parents[step]

    # Follow the lines more closely, and mend the shapes that would hold the lower bound back.
    mesh, step = cut_along_lines(body, mesh)
    parents = parents[step]
    mesh = flip_slivers(body, mesh, keep_fans=True)
    mesh, step = split_wet_surface(body, mesh)
    return straighten_crossings(mesh), parents[step]
