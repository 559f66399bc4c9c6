"""Whether cells are sound, and fit together."""

import numpy as np
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh import geometry
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.degenerate import repeats_a_corner
from sfem.mesh.entities import Block, numbered
from sfem.mesh.mesh import Mesh
from sfem.mesh.topology import Sides

_FLAT = 1e-10  # Jacobian, over that of a cube of the cell's size
_ROUNDING = 8 * np.finfo(float).eps
_PROBE = (
    1e-4  # how far beyond the boundary to look for another cell, as a share of the cell's thickness
)
_PROBES = 20_000
_CANDIDATES = 8


def oriented(points: Floats, blocks: list[Block], labels: Ints) -> tuple[list[Block], list[str]]:
    """The blocks with every cell positively oriented, and doubts. Flat and tangled cells are refused."""
    turned, warnings = [], []
    for block, start in numbered(blocks):
        kind, names = block.cell_type, labels[start : start + len(block)]
        affine = kind.order == 1 and kind.corners == kind.dimension + 1
        inside = geometry.determinants(
            points, block, kind.centre[None] if affine else _gauss_points(block)
        )
        sizes = geometry.diameters(points, block)
        least = (_FLAT * sizes + _ROUNDING * np.abs(points).max()) * sizes ** (kind.dimension - 1)
        if (flat := np.abs(inside).max(axis=1) <= least).any():
            measure = ("length", "area", "volume")[kind.dimension - 1]
            raise InputError(
                f"flat elements, of no {measure}: {_listed(points, block, names, flat)}. Remesh there"
            )
        if (degenerate := repeats_a_corner(block)).any():
            listed = _listed(points, block, names, degenerate)
            raise InputError(
                f"{block.type} elements collapsed to a shape that sfem cannot use, such as a pyramid: {listed}"
            )
        signs = np.sign(inside.sum(axis=1, keepdims=True))
        if (tangled := (inside * signs).min(axis=1) <= 0).any():
            listed = _listed(points, block, names, tangled)
            raise InputError(
                f"inverted elements, which cross themselves: {listed}. Check their nodes' order, or remesh"
            )
        if not affine:
            corners = geometry.determinants(points, block, kind.reference[: kind.corners]) * signs
            if (bent := corners.min(axis=1) < -1e-3 * corners.max(axis=1)).any():
                listed = _listed(points, block, names, bent)
                warnings.append(
                    f"elements with a corner that points inward give poor stresses: {listed}"
                )
        turned.append(
            Block(block.type, np.where(signs < 0, block.nodes[:, kind.mirror], block.nodes))
        )
    return turned, warnings


def connections(mesh: Mesh, labels: Ints) -> list[str]:
    """Doubts about how the cells are joined. Cells that fold over their neighbours, or do not fit them, are refused."""
    sides = Sides(mesh.blocks)
    at = sides.shared
    folded = (sides.facing[at] == sides.facing[at + 1]) | (np.diff(at, append=-1) == 1)
    for wrong, fault in (
        (folded, "overlap: one is inverted, or lies on the other. Remesh there"),
        (
            sides.checksums[at] != sides.checksums[at + 1],
            "share corners but not the nodes between; use one order",
        ),
    ):
        if wrong.any():
            first, second = sides.numbers[at[wrong][0] + np.arange(2)] // MOST_SIDES
            place = geometry.spot(mesh.centroids[first])
            raise InputError(
                f"elements {labels[first]} and {labels[second]}, near {place}, {fault}"
            )
    vars(mesh).update(
        boundary=sides.boundary(), neighbours=sides.neighbours()
    )  # as their cached properties would
    if len(touching := _unjoined(mesh)):
        return [
            f"elements touch or overlap without sharing nodes, as near {geometry.spot(touching[0])}: nothing passes "
            "between them there. Unless that is a crack or a wall, merge the nodes or mesh the parts together"
        ]
    return (
        [f"the mesh is made of {count:,} separate bodies"]
        if (count := mesh.bodies().max() + 1) > 1
        else []
    )


def _gauss_points(block: Block) -> Floats:
    return block.cell_type.quadrature(
        2 if block.cell_type.corners == block.cell_type.dimension + 1 else 3
    )[0]


def _listed(points: Floats, block: Block, labels: Ints, chosen: Bools) -> str:
    first, count = chosen.argmax(), np.count_nonzero(chosen)
    place = geometry.spot(points[block.corners[first]].mean(axis=0))
    return f"element {labels[first]} near {place}" + (
        f" and {count - 1:,} more" if count > 1 else ""
    )


def _unjoined(mesh: Mesh) -> Floats:
    """Middles of boundary facets that have a cell just beyond them. A large boundary is sampled evenly."""
    facets = mesh.boundary[:: -(-len(mesh.boundary) // _PROBES) or 1]
    middles, probes = np.empty((2, len(facets), mesh.dimension))
    for part in mesh.facet_blocks(facets):
        kind = part.owner.cell_type
        middle = kind.reference[kind.sides[part.side].nodes].mean(axis=0)
        values = kind.values([middle, middle + 2 * _PROBE * (middle - kind.centre)])
        middles[part.rows], probes[part.rows] = np.einsum(
            "pn,cnx->pcx", values, mesh.points[part.owner.nodes]
        )
    tree = KDTree(mesh.centroids, balanced_tree=False, compact_nodes=False)
    cells = tree.query(probes, np.arange(min(_CANDIDATES, mesh.cell_count)) + 1)[1]
    rows, columns = np.nonzero(cells != facets.cells[:, None])
    cells = cells[rows, columns]
    boxed = np.zeros(len(cells), dtype=bool)
    for block, held in mesh.cell_blocks(cells):
        offsets = mesh.points[block.nodes.T] - probes[rows[held]]
        boxed[held] = ((offsets.min(axis=0) <= 0) & (offsets.max(axis=0) >= 0)).all(axis=1)
    rows, cells = rows[boxed], cells[boxed]
    return middles[rows[mesh.pull_back(cells, probes[rows])[1] <= 1e-9]]
