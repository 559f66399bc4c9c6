"""Which cells meet at which facets."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sfem.basics.arrays import Ints
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, FacetBlock, Facets, joined, numbered


def row_keys(rows: NDArray[np.integer]) -> Ints:
    """One number for each row of non-negative integers, equal where the rows are equal."""
    keys = np.zeros(len(rows), dtype=np.int64)
    base = int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def corner_keys(blocks: Sequence[Block]) -> Ints:
    """One number for each cell of the blocks, equal where cells have the same corners in any order."""
    rows = np.zeros(
        (sum(map(len, blocks)), max(block.cell_type.corners for block in blocks)), dtype=np.int32
    )
    for block, start in numbered(blocks):
        rows[start : start + len(block), : block.cell_type.corners] = (
            np.sort(block.corners, axis=1) + 1
        )
    return row_keys(rows)


def winding(block: Block) -> Ints:
    """0 or 1 for each facet: two facets on the same corners agree in this if their normals do."""
    corners = block.corners
    if (count := corners.shape[1]) <= 2:
        return (corners[:, 0] < corners[:, -1]).astype(np.int64)
    rows, lowest = np.arange(len(block)), corners.argmin(axis=1)
    return (corners[rows, (lowest + 1) % count] < corners[rows, lowest - 1]).astype(np.int64)


def sides_of(blocks: Sequence[Block], cells: Ints) -> Facets:
    """Every side of the given cells, which are sorted."""
    counts = np.repeat(
        [len(block.cell_type.sides) for block in blocks], [len(block) for block in blocks]
    )
    sides = np.arange(MOST_SIDES)
    return Facets((cells[:, None] * MOST_SIDES + sides)[sides < counts[cells, None]])


def facet_blocks(blocks: Sequence[Block], facets: Facets) -> Iterator[FacetBlock]:
    """The facets as cells of one dimension less."""
    cells, sides = facets.cells, facets.sides
    for block, start in numbered(blocks):
        inside = (cells >= start) & (cells < start + len(block))
        for number, side in enumerate(block.cell_type.sides):
            if len(rows := np.flatnonzero(inside & (sides == number))):
                owners = block.nodes[cells[rows] - start]
                yield FacetBlock(
                    Block(side.type, owners[:, side.nodes]), rows, Block(block.type, owners), number
                )


class Sides:
    """Every side of every cell, with those on the same corners side by side.

    Attributes
    ----------
    numbers
        As in `Facets`.
    facing, checksums
        Two cells that fit together differ in the first and agree in the second.
    shared
        Places ``i`` such that sides ``i`` and ``i + 1`` have the same corners.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        faces, numbers, facing = [], [], []
        for block, start in numbered(blocks):
            for number, side in enumerate(block.cell_type.sides):
                faces.append(Block(side.type, block.nodes[:, side.nodes]))
                numbers.append((start + np.arange(len(block))) * MOST_SIDES + number)
                facing.append(
                    np.full(len(block), number) if side.type == "vertex" else winding(faces[-1])
                )
        keys = corner_keys(faces)
        order = np.argsort(keys)
        self.numbers, self.facing = joined(numbers)[order], joined(facing)[order]
        self.checksums = joined((face.nodes + 1).sum(axis=1) for face in faces)[order]
        self.shared = np.flatnonzero(np.diff(keys[order]) == 0)

    def boundary(self) -> Facets:
        """The sides that no second cell shares."""
        return Facets(np.sort(np.delete(self.numbers, np.r_[self.shared, self.shared + 1])))

    def neighbours(self) -> Ints:
        """The two numbers of each interior facet, shape (facets, 2)."""
        return self.numbers[self.shared[:, None] + np.arange(2)]


def match_facets(blocks: Sequence[Block], faces: Sequence[Block]) -> Ints:
    """The facet number of each face, or -1. Between two cells, it is the side whose normal agrees with the face's."""
    marked = np.zeros(max(int(block.nodes.max()) for block in (*blocks, *faces)) + 1, dtype=bool)
    marked[joined(face.corners.ravel() for face in faces)] = True
    near = (
        joined(marked[block.corners].sum(axis=1) for block in blocks)
        >= blocks[0].cell_type.dimension
    )
    sides = sides_of(blocks, np.flatnonzero(near))
    parts = list(facet_blocks(blocks, sides))
    numbers = joined(sides.numbers[part.rows] for part in parts)
    both = [*(part.block for part in parts), *faces]
    keys = 2 * np.unique(corner_keys(both), return_inverse=True)[1] + joined(map(winding, both))
    table = np.full(keys.max() + 2, -1)
    table[keys[: len(numbers)]] = numbers
    wanted = keys[len(numbers) :]
    return np.where(table[wanted] >= 0, table[wanted], table[wanted ^ 1])
