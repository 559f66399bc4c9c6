"""Checks that cells have a valid shape and fit together."""

import numpy as np
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError
from sfem.mesh import geometry
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.degenerate import repeats_a_corner
from sfem.mesh.entities import Block, numbered
from sfem.mesh.mesh import Mesh
from sfem.mesh.topology import Sides

_FLAT = 1e-10  # the Jacobian of a flat cell, over that of a cube of the cell's size
_ROUNDING = 8 * np.finfo(float).eps
_PROBE = 1e-4  # how far beyond the boundary to look for another cell, over the cell's thickness
_MOST_PROBES = 20_000
_CANDIDATES = 8  # the number of nearest cells that are tested for each probe

CONCAVE_CELLS = Message(
    "mesh.concave_cells", "elements with a corner that points inward give poor stresses: {cells}"
)
UNJOINED_CELLS = Message(
    "mesh.unjoined_cells",
    "elements touch or overlap without sharing nodes, as near {place}: "
    "nothing passes between them there.",
    "Unless that is a crack or a wall, merge the nodes or mesh the parts together",
)
SEPARATE_BODIES = Message("mesh.separate_bodies", "the mesh is made of {count:,} separate bodies")


def oriented(
    points: Floats, blocks: list[Block], labels: Ints
) -> tuple[list[Block], list[Diagnostic]]:
    """Give every cell a positive Jacobian, and return the blocks with warnings about their shapes.

    Flat, collapsed and self-crossing cells are refused. `labels` are the file's numbers for the
    cells, by which messages name them.
    """
    reoriented = []
    warnings = []
    for block, start in numbered(blocks):
        kind = block.cell_type
        names = labels[start : start + len(block)]
        affine = kind.order == 1 and kind.corners == kind.dimension + 1
        at = kind.centre[None] if affine else _gauss_points(block)
        jacobians = geometry.determinants(points, block, at)

        # A flat cell's Jacobian is negligible for its size, or within the coordinates' round-off.
        sizes = geometry.diameters(points, block)
        least = (_FLAT * sizes + _ROUNDING * np.abs(points).max()) * sizes ** (kind.dimension - 1)
        flat = np.abs(jacobians).max(axis=1) <= least
        if flat.any():
            measure = ("length", "area", "volume")[kind.dimension - 1]
            listed = _name_cells(points, block, names, flat)
            raise InputError(f"flat elements, of no {measure}: {listed}. Remesh there")
        degenerate = repeats_a_corner(block)
        if degenerate.any():
            listed = _name_cells(points, block, names, degenerate)
            raise InputError(
                f"{block.type} elements collapsed to a shape that sfem cannot use, "
                f"such as a pyramid: {listed}"
            )

        # The Jacobian must keep one sign at the Gauss points, and should do so at the corners.
        signs = np.sign(jacobians.sum(axis=1, keepdims=True))
        tangled = (jacobians * signs).min(axis=1) <= 0
        if tangled.any():
            listed = _name_cells(points, block, names, tangled)
            raise InputError(
                f"inverted elements, which cross themselves: {listed}. Check their nodes' order, "
                "or remesh"
            )
        if not affine:
            corners = geometry.determinants(points, block, kind.reference[: kind.corners]) * signs
            concave = corners.min(axis=1) < -1e-3 * corners.max(axis=1)
            if concave.any():
                warnings.append(CONCAVE_CELLS(cells=_name_cells(points, block, names, concave)))
        nodes = np.where(signs < 0, block.nodes[:, kind.mirror], block.nodes)
        reoriented.append(Block(block.type, nodes))
    return reoriented, warnings


def connections(mesh: Mesh, labels: Ints) -> list[Diagnostic]:
    """Check how the cells are joined, and warn of unmerged nodes or of separate bodies.

    Cells that fold over their neighbours, or differ from them in their midside nodes, are refused.
    `labels` are the file's numbers for the cells, by which messages name them. At most one warning
    is returned, and unmerged nodes take precedence.
    """
    sides = Sides(mesh.blocks)
    shared = sides.shared

    def refuse(wrong: Bools, fault: str) -> None:
        """Raise `InputError` for the two cells at the first shared side that is `wrong`, if any."""
        if wrong.any():
            first, second = sides.numbers[shared[wrong][0] + np.arange(2)] // MOST_SIDES
            place = geometry.spot(mesh.centroids[first])
            raise InputError(
                f"elements {labels[first]} and {labels[second]}, near {place}, {fault}"
            )

    same_facing = sides.facing[shared] == sides.facing[shared + 1]
    three_cells = np.diff(shared, append=-1) == 1
    refuse(
        same_facing | three_cells, "overlap: one is inverted, or lies on the other. Remesh there"
    )
    other_nodes = sides.checksums[shared] != sides.checksums[shared + 1]
    refuse(other_nodes, "share corners but not the nodes between; use one order")

    # Fill the mesh's cached properties, which would otherwise sort the sides again.
    vars(mesh).update(boundary=sides.boundary(), neighbours=sides.neighbours())
    touching = _unjoined_facets(mesh)
    if len(touching):
        return [UNJOINED_CELLS(place=geometry.spot(touching[0]))]
    count = int(mesh.bodies().max()) + 1
    return [SEPARATE_BODIES(count=count)] if count > 1 else []


def _gauss_points(block: Block) -> Floats:
    """Return the reference points at which the sign of the Jacobian is checked."""
    kind = block.cell_type
    is_simplex = kind.corners == kind.dimension + 1
    return kind.quadrature(2 if is_simplex else 3)[0]


def _name_cells(points: Floats, block: Block, labels: Ints, chosen: Bools) -> str:
    """Name the first of the `chosen` cells and its position, and count the rest, for a message."""
    first = chosen.argmax()
    count = np.count_nonzero(chosen)
    place = geometry.spot(points[block.corners[first]].mean(axis=0))
    more = f" and {count - 1:,} more" if count > 1 else ""
    return f"element {labels[first]} near {place}{more}"


def _unjoined_facets(mesh: Mesh) -> Floats:
    """Return the middles of the boundary facets that have another cell just beyond them.

    A large boundary is sampled evenly. There, cells touch or overlap without sharing nodes. The
    result is empty if none do.
    """
    stride = -(-len(mesh.boundary) // _MOST_PROBES) or 1
    facets = mesh.boundary[::stride]

    # Put a test point (a probe) just outside the middle of each facet.
    middles, probes = np.empty((2, len(facets), mesh.dimension))
    for part in mesh.facet_blocks(facets):
        kind = part.owner.cell_type
        middle = kind.reference[kind.sides[part.side].nodes].mean(axis=0)
        values = kind.values([middle, middle + 2 * _PROBE * (middle - kind.centre)])
        middles[part.rows], probes[part.rows] = np.einsum(
            "pn,cnx->pcx", values, mesh.points[part.owner.nodes]
        )

    # Pair each probe with the nearest cells, other than its own.
    tree = KDTree(mesh.centroids, balanced_tree=False, compact_nodes=False)
    cells = tree.query(probes, np.arange(min(_CANDIDATES, mesh.cell_count)) + 1)[1]
    rows, columns = np.nonzero(cells != facets.cells[:, None])
    cells = cells[rows, columns]

    # Keep the pairs whose cell's bounding box holds the probe, and test those exactly.
    boxed = np.zeros(len(cells), dtype=bool)
    for block, pairs in mesh.cell_blocks(cells):
        offsets = mesh.points[block.nodes.T] - probes[rows[pairs]]
        boxed[pairs] = ((offsets.min(axis=0) <= 0) & (offsets.max(axis=0) >= 0)).all(axis=1)
    rows = rows[boxed]
    _, overshoot = mesh.pull_back(cells[boxed], probes[rows])
    return middles[rows[overshoot <= 1e-9]]
