"""Degenerate cells, which repeat a node, and the simpler types that they stand for.

ANSYS, LS-DYNA and Abaqus write triangles, wedges and tetrahedra in this way.
"""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Bools, Ints
from sfem.mesh.cell_types import CELL_TYPES, CellType
from sfem.mesh.entities import Block
from sfem.mesh.formats.raw import by_value

# The simpler type, by the type as written and its number of distinct corners.
_SIMPLER = {
    ("quad", 3): "triangle",
    ("quad8", 3): "triangle6",
    ("wedge", 4): "tetra",
    ("hexahedron", 4): "tetra",
    ("hexahedron", 6): "wedge",
    ("hexahedron20", 4): "tetra10",
}


def repeats_a_corner(block: Block) -> Bools:
    """Return the mask of the cells that list a corner node more than once."""
    corners = np.sort(block.corners, axis=1)
    return np.any(corners[:, 1:] == corners[:, :-1], axis=1)


def simplified(block: Block) -> Iterator[tuple[Block, Ints]]:
    """Yield blocks with degenerate cells as their simpler types, each with its rows in `block`.

    A degenerate cell that fits no simpler type stays as it is.
    """
    degenerate = np.flatnonzero(repeats_a_corner(block))
    stays = np.ones(len(block), dtype=bool)
    corners = block.corners[degenerate]
    # For each corner, the first one that is the same node. Cells with one pattern share one type.
    firsts = (corners[:, :, None] == corners[:, None]).argmax(axis=2)
    simpler = []
    for _, rows in by_value(firsts @ 8 ** np.arange(corners.shape[1])):
        found = _simpler_type(block.cell_type, firsts[rows[0]])
        if found:
            name, local_nodes = found
            cells = degenerate[rows]
            stays[cells] = False
            simpler.append((Block(name, block.nodes[cells][:, local_nodes]), cells))
    if stays.any():
        yield Block(block.type, block.nodes[stays]) if simpler else block, np.flatnonzero(stays)
    yield from simpler


def _simpler_type(kind: CellType, firsts: Ints) -> tuple[str, list[int]] | None:
    """Return the simpler type of a degenerate cell and the local nodes that make it, or None.

    `firsts` gives, for each corner, the first corner that is the same node.
    """
    corners = sorted(set(firsts.tolist()))
    name = _SIMPLER.get((kind.name, len(corners)))
    if name is None:
        return None
    edges = _edges(kind, firsts)
    if name == "wedge":
        corners = _wedge_corners(kind, firsts, set(edges))
    if not corners:
        return None

    # The cell must have exactly the edges of the simpler type.
    simple = CELL_TYPES[name]
    needed = _edges(simple, np.array(corners))
    if set(needed) != set(edges):
        return None
    if simple.order == 1:
        return name, corners
    middles = [edges[edge] for edge in sorted(needed, key=needed.__getitem__)]
    return name, corners + middles


def _edges(kind: CellType, corners: Ints) -> dict[frozenset[int], int]:
    """Map each edge that has not collapsed to its local midside node, or to -1 if it has none.

    An edge's key is the set of its two ends, numbered as `corners` numbers the cell's corners.
    """
    rings = [side.nodes.tolist() for side in CELL_TYPES[kind.linear].sides]
    pairs = [[ring[i - 1], ring[i]] for ring in rings for i in range(len(ring))]
    middles = kind.nodes_at(kind.reference[pairs].mean(axis=1)).tolist()
    edges = zip((frozenset(corners[pair].tolist()) for pair in pairs), middles, strict=True)
    return {edge: middle for edge, middle in edges if len(edge) == 2}


def _wedge_corners(kind: CellType, firsts: Ints, edges: set[frozenset[int]]) -> list[int]:
    """Order a collapsed hexahedron's corners as a wedge's; return none if it is no wedge.

    The corners of one triangular face come first, and then those that lie opposite them. `firsts`
    gives, for each corner, the first corner that is the same node. `edges` holds the pairs of
    corners that an edge joins.
    """
    faces = [set(firsts[side.nodes].tolist()) for side in kind.sides]
    ends = [sorted(face) for face in faces if len(face) == 3]
    if len(ends) != 2:
        return []
    opposite = [
        other for corner in ends[0] for other in ends[1] if frozenset((corner, other)) in edges
    ]
    return ends[0] + opposite if len(opposite) == 3 else []
