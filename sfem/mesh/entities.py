"""The entities of a mesh: blocks of cells, sets of facets, and named groups."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Ints
from sfem.basics.diagnostics import Message
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES, CellType

AXISYMMETRIC_ELEMENTS = Message(
    "mesh.axisymmetric_elements",
    "its elements are axisymmetric, and a plane model takes them as plane ones",
)


def joined(arrays: Iterable[Ints] = ()) -> Ints:
    """Concatenate arrays of integers. With no arrays, the result is empty."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def union(arrays: Iterable[Ints]) -> Ints:
    """Return the sorted, distinct integers that are in any of the arrays."""
    numbers = np.sort(joined(array.ravel() for array in arrays))
    return numbers[np.diff(numbers, prepend=numbers[:1] - 1) != 0]


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type: its name and their nodes, (cells, nodes), both as meshio has them."""

    type: str
    nodes: Ints

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def cell_type(self) -> CellType:
        """The reference cell."""
        return CELL_TYPES[self.type]

    @property
    def corners(self) -> Ints:
        """The cells' corner nodes, shape (cells, corners)."""
        return self.nodes[:, : self.cell_type.corners]


def numbered(blocks: Iterable[Block]) -> Iterator[tuple[Block, int]]:
    """Yield each block with the number of its first cell."""
    start = 0
    for block in blocks:
        yield block, start
        start += len(block)


@dataclass(frozen=True, eq=False)
class Facets:
    """Sides of cells: the ends of lines, the edges of surface cells or the faces of solids.

    Attributes
    ----------
    numbers
        ``cell * MOST_SIDES + side``, sorted. A facet's normal points out of that cell.
    warnings
        Warnings from their selection.
    """

    numbers: Ints = field(default_factory=joined)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, kept: Bools | Ints | slice) -> "Facets":
        return Facets(self.numbers[kept])

    @property
    def cells(self) -> Ints:
        """The cell of each facet."""
        return self.numbers // MOST_SIDES

    @property
    def sides(self) -> Ints:
        """The index of each facet in its cell's `CellType.sides`."""
        return self.numbers % MOST_SIDES


class FacetBlock(NamedTuple):
    """Facets that are the same side of the same type of cell.

    Attributes
    ----------
    block
        The facets as cells of one dimension less, ordered so that their normals point outward.
    rows
        Their indices among the facets given.
    owner, side
        Their cells, row by row, and which side of those they are.
    """

    block: Block
    rows: Ints
    owner: Block
    side: int


class Listing(NamedTuple):
    """The cells in the order of a file: their numbers in the mesh, and those in the file."""

    cells: Ints
    numbers: Ints


@dataclass(frozen=True, eq=False)
class Group:
    """The cells, facets and nodes that a mesh file lists under one name.

    Attributes
    ----------
    cells, facets, nodes
        Any of them may be empty. Marked points, and marked edges of a solid, are nodes.
    tags
        The file's number for the group's ``"cells"``, ``"facets"`` or ``"nodes"``, where it has
        one.
    fault
        Why the group cannot be used, if so.
    """

    cells: Ints = field(default_factory=joined)
    facets: Facets = field(default_factory=Facets)
    nodes: Ints = field(default_factory=joined)
    tags: frozenset[tuple[str, int]] = frozenset()
    fault: str = ""

    def sizes(self) -> dict[str, int]:
        """Return the numbers of cells, facets and nodes in the group."""
        return {"cells": len(self.cells), "facets": len(self.facets), "nodes": len(self.nodes)}


class Groups(dict[str, Group]):
    """Groups by name. The `unlisted` ones can be looked up too, but iteration skips them."""

    def __init__(self, listed: Mapping[str, Group], unlisted: Mapping[str, Group]) -> None:
        super().__init__(listed)
        self.unlisted = unlisted

    def __missing__(self, name: str) -> Group:
        return self.unlisted[name]


def unlisted(groups: Mapping[str, Group]) -> Mapping[str, Group]:
    """Return the groups that can be selected by name, but are left out of every list."""
    return groups.unlisted if isinstance(groups, Groups) else {}
