"""The topology of a mesh: which cells meet at which facets."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sfem.basics.arrays import Ints
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, FacetBlock, Facets, joined, numbered


def row_keys(rows: NDArray[np.integer]) -> Ints:
    """Return one integer for each row of non-negative integers, equal where the rows are equal."""
    keys = np.zeros(len(rows), dtype=np.int64)
    base = int(rows.max(initial=0)) + 1
    for column in rows.T:
        # Replace the keys by their ranks before they would overflow.
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def corner_keys(blocks: Sequence[Block]) -> Ints:
    """Return one integer for each cell, equal where cells have the same corners in any order."""
    width = max(block.cell_type.corners for block in blocks)
    rows = np.zeros((sum(map(len, blocks)), width), dtype=np.int32)
    for block, start in numbered(blocks):
        corners = np.sort(block.corners, axis=1) + 1  # 0 pads the cells with fewer corners
        rows[start : start + len(block), : block.cell_type.corners] = corners
    return row_keys(rows)


def winding(block: Block) -> Ints:
    """Return each facet's orientation, as 0 or 1.

    Two facets on the same corners have the same value if their normals point the same way.
    """
    corners = block.corners
    count = corners.shape[1]
    if count <= 2:
        return (corners[:, 0] < corners[:, -1]).astype(np.int64)
    # Compare the two neighbours of the corner with the lowest number.
    rows = np.arange(len(block))
    lowest = corners.argmin(axis=1)
    return (corners[rows, (lowest + 1) % count] < corners[rows, lowest - 1]).astype(np.int64)


def sides_of(blocks: Sequence[Block], cells: Ints) -> Facets:
    """Return every side of the given cells, which must be sorted."""
    counts = np.repeat(
        [len(block.cell_type.sides) for block in blocks], [len(block) for block in blocks]
    )
    sides = np.arange(MOST_SIDES)
    return Facets((cells[:, None] * MOST_SIDES + sides)[sides < counts[cells, None]])


def facet_blocks(blocks: Sequence[Block], facets: Facets) -> Iterator[FacetBlock]:
    """Yield the facets as cells of one dimension less, in a block for each type and local side."""
    cells = facets.cells
    sides = facets.sides
    for block, start in numbered(blocks):
        inside = (cells >= start) & (cells < start + len(block))
        for number, side in enumerate(block.cell_type.sides):
            rows = np.flatnonzero(inside & (sides == number))
            if len(rows):
                owners = block.nodes[cells[rows] - start]
                yield FacetBlock(
                    Block(side.type, owners[:, side.nodes]), rows, Block(block.type, owners), number
                )


class Sides:
    """Every side of every cell, sorted so that sides with the same corners are adjacent.

    Attributes
    ----------
    numbers
        As in `Facets`.
    facing
        Each side's orientation. Two cells that fit together differ in it.
    checksums
        The sum of each side's node numbers. Two cells that fit together agree in it.
    shared
        The indices ``i`` such that sides ``i`` and ``i + 1`` have the same corners.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        faces = []
        numbers = []
        facing = []
        for block, start in numbered(blocks):
            for number, side in enumerate(block.cell_type.sides):
                faces.append(Block(side.type, block.nodes[:, side.nodes]))
                numbers.append((start + np.arange(len(block))) * MOST_SIDES + number)
                facing.append(
                    np.full(len(block), number) if side.type == "vertex" else winding(faces[-1])
                )
        keys = corner_keys(faces)
        order = np.argsort(keys)
        self.numbers = joined(numbers)[order]
        self.facing = joined(facing)[order]
        self.checksums = joined((face.nodes + 1).sum(axis=1) for face in faces)[order]
        self.shared = np.flatnonzero(np.diff(keys[order]) == 0)

    def boundary(self) -> Facets:
        """Return the sides that no second cell shares."""
        return Facets(np.sort(np.delete(self.numbers, np.r_[self.shared, self.shared + 1])))

    def neighbours(self) -> Ints:
        """Return the two numbers of each interior facet, shape (facets, 2)."""
        return self.numbers[self.shared[:, None] + np.arange(2)]


def match_facets(blocks: Sequence[Block], faces: Sequence[Block]) -> Ints:
    """Return the number of the facet that has the corners of each face, or -1.

    Between two cells, it is the side whose normal agrees with the face's.
    """
    # Only cells with enough corners among those of the faces can have one as a side.
    marked = np.zeros(max(int(block.nodes.max()) for block in (*blocks, *faces)) + 1, dtype=bool)
    marked[joined(face.corners.ravel() for face in faces)] = True
    near = (
        joined(marked[block.corners].sum(axis=1) for block in blocks)
        >= blocks[0].cell_type.dimension
    )
    sides = sides_of(blocks, np.flatnonzero(near))
    parts = list(facet_blocks(blocks, sides))
    numbers = joined(sides.numbers[part.rows] for part in parts)

    # A key stands for the corners, and its last bit for the orientation.
    both = [*(part.block for part in parts), *faces]
    keys = 2 * np.unique(corner_keys(both), return_inverse=True)[1] + joined(map(winding, both))
    table = np.full(keys.max() + 2, -1)
    table[keys[: len(numbers)]] = numbers
    wanted = keys[len(numbers) :]
    return np.where(table[wanted] >= 0, table[wanted], table[wanted ^ 1])
