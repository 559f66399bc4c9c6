"""The order of the singularity where wedges of unlike materials meet at a point, or a 3D edge.

Near it the solution is ``r^λ φ(θ)``, so stresses and gradients are unbounded if ``0 < Re λ < 1``.
The scaled boundary finite element method gives λ for any tangents and supports, from linear
elements on a polygon round the point::

    (λ² E0 + λ (E1ᵀ - E1) - E2) φ = 0,    E0 = ∫ B1ᵀ D B1,   E1 = ∫ B2ᵀ D B1,   E2 = ∫ B2ᵀ D B2

with the strain ``r^(λ - 1) (λ B1 + B2) φ``. It holds linear fields exactly, so a plane interface
has λ = 1.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.fem.corners import ridges_of
from sfem.fem.points import around_nodes
from sfem.fem.space import Space
from sfem.mesh.topology import sides_of

_PIECES = 4  # boundary elements across each cell's wedge
_GREATEST_BEND = 0.2  # in radians, of an interface that counts as plane
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Ray(NamedTuple):
    """A facet as seen from the point.

    It has a number that names it, a unit direction, and a mask of the unknowns that are held on it.
    """

    name: int
    direction: Floats
    held: Bools


Fan: TypeAlias = dict[int, list[Ray]]
"""The cells round a point, each with the two rays that bound its wedge."""


def fans(space: Space, held: Bools, cells: Ints, among: Bools) -> Iterator[tuple[Ints, Fan]]:
    """Yield the nodes and the fan of each corner of the `cells`, or of each edge in 3D.

    A fan is the cells round the corner, each with the two rays that bound its wedge. Only nodes in
    the mask `among` count. `held` masks the constrained (nodes, dofs). A corner is left out if the
    two rays of any of its wedges lie on one line.
    """
    mesh = space.mesh
    nodes = mesh.nodes_of(cells)
    nodes = nodes[among[nodes]]
    around = np.unique(around_nodes(mesh, space.sites, nodes).cells)
    ridges = ridges_of(mesh, sides_of(mesh.blocks, around[space.active[around]]), held)

    by_ridge: dict[tuple[int, ...], Fan] = defaultdict(lambda: defaultdict(list))
    for row in np.flatnonzero(np.isin(ridges.nodes, nodes).all(axis=1)):
        # A ray runs in its facet, at right angles to the edge.
        along = np.subtract(*mesh.points[ridges.nodes[row]])
        inward = ridges.inward[row]
        across = inward - along * (along @ inward) / (along @ along or 1.0)
        ray = Ray(ridges.far[row], across / np.linalg.norm(across), ridges.held[row])
        by_ridge[tuple(ridges.nodes[row])][ridges.cells[row]].append(ray)

    for ridge, fan in by_ridge.items():
        cosines = (abs(first.direction @ last.direction) for first, last in fan.values())
        if all(cosine < 1 - 1e-9 for cosine in cosines):  # no wedge is flat
            yield np.array(ridge), fan


def is_plane(fan: Fan, owners: Ints) -> bool:
    """True if each material fills a half plane round the point, or the whole plane.

    `owners` holds the material of each cell of the mesh. A fan that does not close, as on the
    boundary, gives False. An interface that bends by less than about 0.2 radians counts as plane.
    """
    directions = {ray.name: ray.direction for rays in fan.values() for ray in rays}
    is_closed = len(directions) == len(fan)

    # A ray lies on an interface if some material has it on one side only.
    counts = Counter((owners[cell], ray.name) for cell, rays in fan.items() for ray in rays)
    on_interface = {name for (_, name), count in counts.items() if count == 1}
    bend = np.linalg.norm(sum(directions[name] for name in on_interface))
    return is_closed and len(on_interface) < 3 and bool(bend < _GREATEST_BEND)


def least_exponent(operator: Floats, wedges: list[tuple[Floats, list[Ray]]]) -> float:
    """The least Re λ of solutions ``r^λ φ(θ)``, leaving out the λ = 0 of rigid translations.

    `operator` is the (S, dofs, dimension) table of B. Each wedge has its (S, S) D and its two rays.
    r and θ are polar coordinates about the point, and D is the material's stiffness. A result below
    1 means that stresses or gradients are singular there.
    """
    dofs = operator.shape[1]

    # The polygon's nodes are the rays, and then the inner nodes of each wedge in turn.
    rays = {ray.name: ray for _, pair in wedges for ray in pair}
    node_of_ray = {name: number for number, name in enumerate(rays)}
    count = len(rays) + (_PIECES - 1) * len(wedges)

    # Assemble [[E0, E1ᵀ], [E1, E2]].
    assembled = np.zeros((2, count, dofs) * 2)
    for wedge, (tangent, (first, last)) in enumerate(wedges):
        inner = len(rays) + (_PIECES - 1) * wedge + np.arange(_PIECES - 1)
        nodes = [node_of_ray[first.name], *inner, node_of_ray[last.name]]
        points = np.linspace(first.direction, last.direction, _PIECES + 1)
        for piece in range(_PIECES):
            entries = np.ix_(*[range(2), nodes[piece : piece + 2], range(dofs)] * 2)
            assembled[entries] += _element_matrix(operator, tangent, *points[piece : piece + 2])

    # Remove the unknowns that are held.
    free = np.ones((count, dofs), dtype=bool)
    free[: len(rays)] = [~ray.held for ray in rays.values()]
    size = free.sum()
    kept = np.tile(free.ravel(), 2)
    matrix = assembled.reshape(len(kept), -1)[np.ix_(kept, kept)]
    e0 = matrix[:size, :size]
    e1 = matrix[size:, :size]
    e2 = matrix[size:, size:]

    # Solve the quadratic eigenproblem by its companion matrix. The eigenvalues come in pairs ±λ.
    lower_half = np.linalg.solve(e0, np.hstack([e2, e1 - e1.T]))
    companion = np.vstack([np.eye(size, 2 * size, size), lower_half])
    translations = free.all(axis=0).sum()
    return float(np.sort(linalg.eigvals(companion).real)[size + translations])


def _element_matrix(operator: Floats, tangent: Floats, start: Floats, end: Floats) -> Floats:
    """``∫ [B1 B2]ᵀ D [B1 B2]`` along a straight piece, with the shape (2, ends, dofs) twice.

    The strain is ``r^(λ - 1) (λ B1 + B2) φ``, so B1 is its radial part and B2 its angular part. D
    is `tangent`.
    """
    # At each Gauss point: the radial and the tangential vector, and their dual basis.
    frames = np.array([[start + share * (end - start), end - start] for share in _GAUSS])
    duals = np.linalg.pinv(frames)
    areas = np.sqrt(np.abs(np.linalg.det(frames @ frames.swapaxes(1, 2))))

    # B1 takes the values of the two shape functions, and B2 their slopes.
    shapes = np.array([[[1 - share, share], [-1, 1]] for share in _GAUSS])
    strains = np.einsum("sid,qdk,qka->qskai", operator, duals, shapes)
    stresses = np.einsum("q,st,qtlbj->qslbj", areas / 2, tangent, strains)
    return np.tensordot(strains, stresses, ([0, 1], [0, 1]))
