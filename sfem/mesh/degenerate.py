"""Degenerate cells: ANSYS, LS-DYNA and Abaqus write triangles, wedges and tetrahedra by repeating nodes."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Bools, Ints
from sfem.mesh.cell_types import CELL_TYPES, CellType
from sfem.mesh.entities import Block
from sfem.mesh.formats.raw import by_value

_SIMPLER = {
    ("quad", 3): "triangle",
    ("quad8", 3): "triangle6",
    ("wedge", 4): "tetra",
    ("hexahedron", 4): "tetra",
    ("hexahedron", 6): "wedge",
    ("hexahedron20", 4): "tetra10",
}


def repeats_a_corner(block: Block) -> Bools:
    """Which cells are degenerate."""
    corners = np.sort(block.corners, axis=1)
    return np.any(corners[:, 1:] == corners[:, :-1], axis=1)


def simplified(block: Block) -> Iterator[tuple[Block, Ints]]:
    """The cells as the types that they really are, with their rows. Those that fit no simpler type stay as they are."""
    degenerate = np.flatnonzero(repeats_a_corner(block))
    stays = np.ones(len(block), dtype=bool)
    corners = block.corners[degenerate]
    firsts = (corners[:, :, None] == corners[:, None]).argmax(axis=2)
    simpler = []
    for _, rows in by_value(firsts @ 8 ** np.arange(corners.shape[1])):
        if found := _simpler(block.cell_type, firsts[rows[0]]):
            stays[degenerate[rows]] = False
            simpler.append(
                (Block(found[0], block.nodes[degenerate[rows]][:, found[1]]), degenerate[rows])
            )
    if stays.any():
        yield Block(block.type, block.nodes[stays]) if simpler else block, np.flatnonzero(stays)
    yield from simpler


def _simpler(kind: CellType, firsts: Ints) -> tuple[str, list[int]] | None:
    """The type and its local nodes, where `firsts` gives for each corner the first one that is the same node."""
    corners = sorted(set(firsts.tolist()))
    if (name := _SIMPLER.get((kind.name, len(corners)))) is None:
        return None
    edges = _edges(kind, firsts)
    if name == "wedge":
        corners = _prism(kind, firsts, set(edges))
    simple = CELL_TYPES[name]
    if not corners or set(needed := _edges(simple, np.array(corners))) != set(edges):
        return None
    middles = (
        [edges[edge] for edge in sorted(needed, key=needed.__getitem__)]
        if simple.order == 2
        else []
    )
    return name, corners + middles


def _edges(kind: CellType, corners: Ints) -> dict[frozenset[int], int]:
    """Each edge of some length, as its two `corners`, with its middle node or -1."""
    rings = [side.nodes.tolist() for side in CELL_TYPES[kind.linear].sides]
    pairs = [[ring[i - 1], ring[i]] for ring in rings for i in range(len(ring))]
    middles = kind.nodes_at(kind.reference[pairs].mean(axis=1)).tolist()
    edges = zip((frozenset(corners[pair].tolist()) for pair in pairs), middles, strict=True)
    return {edge: middle for edge, middle in edges if len(edge) == 2}


def _prism(kind: CellType, firsts: Ints, edges: set[frozenset[int]]) -> list[int]:
    """The corners of one triangular face, then those that lie opposite them."""
    faces = [set(firsts[side.nodes].tolist()) for side in kind.sides]
    if len(ends := [sorted(face) for face in faces if len(face) == 3]) != 2:
        return []
    opposite = [
        other for corner in ends[0] for other in ends[1] if frozenset((corner, other)) in edges
    ]
    return ends[0] + opposite if len(opposite) == 3 else []
