"""The order of the singularity where wedges of unlike materials meet, at a point in 2D or along an edge in 3D.

Near it the solution is ``r^λ φ(θ)``, so stresses and gradients are unbounded if ``0 < Re λ < 1``. The scaled boundary
finite element method gives λ for any tangents and supports, from linear elements on a polygon round the point::

    (λ² E0 + λ (E1' - E1) - E2) φ = 0,    E0 = ∫ B1' D B1,   E1 = ∫ B2' D B1,   E2 = ∫ B2' D B2

with the strain ``r^(λ - 1) (λ B1 + B2) φ``. It holds linear fields exactly, so a plane interface has λ = 1.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.fem.corners import ridges_of
from sfem.fem.points import around_nodes
from sfem.fem.space import Space
from sfem.mesh.topology import sides_of

_PIECES = 4  # of each cell's wedge
_KINK = 0.2  # in radians, the bend of an interface that counts as plane
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Ray(NamedTuple):
    """A facet seen from the point: a number that names it, its unit direction, and which unknowns are held on it."""

    name: int
    direction: Floats
    held: Bools


def fans(
    space: Space, held: Bools, cells: Ints, among: Bools
) -> Iterator[tuple[Ints, dict[int, list[Ray]]]]:
    """The nodes of each corner of some cells, or edge in 3D, that lies `among` the nodes; and its cells' two rays."""
    mesh, nodes = space.mesh, space.mesh.nodes_of(cells)
    nodes = nodes[among[nodes]]
    around = np.unique(around_nodes(mesh, space.sites, nodes).cells)
    found: dict[tuple[int, ...], dict[int, list[Ray]]] = defaultdict(lambda: defaultdict(list))
    ridges = ridges_of(mesh, sides_of(mesh.blocks, around[space.active[around]]), held)
    for row in np.flatnonzero(np.isin(ridges.nodes, nodes).all(axis=1)):
        along, inward = np.subtract(*mesh.points[ridges.nodes[row]]), ridges.inward[row]
        across = inward - along * (along @ inward) / (along @ along or 1.0)
        ray = Ray(ridges.far[row], across / np.linalg.norm(across), ridges.held[row])
        found[tuple(ridges.nodes[row])][ridges.cells[row]].append(ray)
    for ridge, fan in found.items():
        if all(
            abs(first.direction @ last.direction) < 1 - 1e-9 for first, last in fan.values()
        ):  # no wedge is flat
            yield np.array(ridge), fan


def is_plane(fan: dict[int, list[Ray]], owners: Ints) -> bool:
    """Whether the cells of each material, by their `owners`, fill a half plane round the point or all of it."""
    counts = Counter((owners[cell], ray.name) for cell, pair in fan.items() for ray in pair)
    directions = {ray.name: ray.direction for pair in fan.values() for ray in pair}
    borders = [
        directions[name] for name in {name for (_, name), count in counts.items() if count == 1}
    ]
    return (
        len(directions) == len(fan)
        and len(borders) < 3
        and bool(np.linalg.norm(sum(borders)) < _KINK)
    )


def least_exponent(operator: Floats, wedges: list[tuple[Floats, list[Ray]]]) -> float:
    """The least Re λ but for shifts, from the (S, dofs, dimension) table of B and each wedge's (S, S) D and rays."""
    rays, dofs = {ray.name: ray for _, pair in wedges for ray in pair}, operator.shape[1]
    numbers, count = (
        {name: number for number, name in enumerate(rays)},
        len(rays) + (_PIECES - 1) * len(wedges),
    )
    whole = np.zeros((2, count, dofs) * 2)  # [[E0, E1'], [E1, E2]]
    for wedge, (tangent, (first, last)) in enumerate(wedges):
        chain = [
            numbers[first.name],
            *(len(rays) + (_PIECES - 1) * wedge + np.arange(_PIECES - 1)),
            numbers[last.name],
        ]
        points = np.linspace(first.direction, last.direction, _PIECES + 1)
        for piece in range(_PIECES):
            ends = np.ix_(*[range(2), chain[piece : piece + 2], range(dofs)] * 2)
            whole[ends] += _element(operator, tangent, *points[piece : piece + 2])
    free = np.ones((count, dofs), dtype=bool)
    free[: len(rays)] = [~ray.held for ray in rays.values()]
    size, kept = free.sum(), np.tile(free.ravel(), 2)
    matrix = whole.reshape(len(kept), -1)[np.ix_(kept, kept)]
    e0, e1, e2 = matrix[:size, :size], matrix[size:, :size], matrix[size:, size:]
    companion = np.vstack(
        [np.eye(size, 2 * size, size), np.linalg.solve(e0, np.hstack([e2, e1 - e1.T]))]
    )
    return float(
        np.sort(linalg.eigvals(companion).real)[size + free.all(axis=0).sum()]
    )  # they come in pairs ±λ


def _element(operator: Floats, tangent: Floats, start: Floats, end: Floats) -> Floats:
    """``∫ [B1 B2]' D [B1 B2]`` along a straight piece, of shape (2, ends, dofs) twice."""
    frames = np.array([[start + share * (end - start), end - start] for share in _GAUSS])
    duals, areas = (
        np.linalg.pinv(frames),
        np.sqrt(np.abs(np.linalg.det(frames @ frames.swapaxes(1, 2)))),
    )
    shapes = np.array([[[1 - share, share], [-1, 1]] for share in _GAUSS])
    strains = np.einsum("sid,qdk,qka->qskai", operator, duals, shapes)
    return np.tensordot(
        strains, np.einsum("q,st,qtlbj->qslbj", areas / 2, tangent, strains), ([0, 1], [0, 1])
    )
