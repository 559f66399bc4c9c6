"""From a file's sets of elements and nodes to groups of cells, facets and nodes."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Ints
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.degenerate import simplified
from sfem.mesh.entities import Block, Facets, Group, Groups, joined, union
from sfem.mesh.formats.raw import RawMesh, RawSet, by_value, first_few
from sfem.mesh.mesh import Mesh
from sfem.mesh.topology import match_facets


@dataclass(frozen=True, eq=False)
class Elements:
    """A block, and the place of each of its rows among the file's elements."""

    block: Block
    places: Ints


class Grouping:
    """What each of a file's elements stands for in the mesh: a cell, a facet, or some nodes.

    Parameters
    ----------
    lower
        The elements of a lower dimension than the cells.
    cell_of, node_of
        The mesh's number for each of the file's elements and nodes, or -1.
    """

    def __init__(
        self, raw: RawMesh, mesh: Mesh, lower: list[Elements], cell_of: Ints, node_of: Ints
    ) -> None:
        self._raw, self._mesh, self._cell_of, self._node_of = raw, mesh, cell_of, node_of
        self._starts = np.cumsum([0, *map(len, raw.blocks)])
        self._dimension_of = np.full(len(cell_of), mesh.dimension)
        self._facet_of = np.full(len(cell_of), -1)
        self._loose = np.zeros(len(cell_of), dtype=bool)
        self.warnings: list[str] = []
        for each in lower:
            self._place(each)

    def groups(self) -> Groups:
        """By name, or by tag where a set has no name."""
        sets = self._raw.sets
        groups = Groups(
            *(
                self._joined([each for each in sets if each.listed == listed])
                for listed in (True, False)
            )
        )
        if faulty := [f"'{name}'" for name, group in groups.items() if group.fault]:
            self.warnings.append(
                f"groups that are empty or lie off the mesh cannot be used: {first_few(faulty)}"
            )
        return groups

    def _joined(self, sets: list[RawSet]) -> dict[str, Group]:
        named = defaultdict(list)
        for name, part in self._named_parts(sets):
            named[name].append(part)
        return {name: _merged(parts) for name, parts in named.items()}

    def _place(self, elements: Elements) -> None:
        block, kind = (
            Block(elements.block.type, self._node_of[elements.block.nodes]),
            elements.block.cell_type,
        )
        self._dimension_of[elements.places] = kind.dimension
        loose = (block.corners < 0).any(axis=1)
        if kind.dimension == self._mesh.dimension - 1:
            self._facet_of[elements.places] = self._facets(block)
            loose = self._facet_of[elements.places] < 0
        self._loose[elements.places] = loose
        if kind.dimension and loose.any():
            self.warnings.append(
                f"{block.type} elements that do not lie on facets of the body are left out: {loose.sum():,} of them. "
                "If they bound a part of the model, the file lacks that part's elements"
            )
        if kind.dimension and self._raw.structural and not loose.all():
            self.warnings.append(
                f"the {(~loose).sum():,} {block.type} elements only mark places, and add no stiffness"
            )

    def _facets(self, faces: Block) -> Ints:
        numbers = np.full(len(faces), -1)
        if (known := (faces.corners >= 0).all(axis=1)).any():
            numbers[known] = match_facets(
                self._mesh.blocks, [Block(faces.type, faces.nodes[known])]
            )
        return numbers

    def _named_parts(self, sets: list[RawSet]) -> list[tuple[str, Group]]:
        """Unnamed points and curves that share a tag with facets, or with each other, are kept apart from them."""
        parts = [(each, *part) for each in sets for part in self._parts(each)]
        marks = {
            (each.tag, dim)
            for each, dim, _ in parts
            if not each.name and dim < self._mesh.dimension
        }
        sharing = Counter(tag for tag, _ in marks)
        names = []
        for each, dimension, _ in parts:
            apart = sharing[each.tag] > 1 and dimension < self._mesh.dimension - 1
            names.append(
                each.name or (("point ", "curve ")[dimension] if apart else "") + str(each.tag)
            )
        return [(name, group) for name, (_, _, group) in zip(names, parts, strict=True)]

    def _parts(self, given: RawSet) -> list[tuple[int, Group]]:
        """A set's members of each dimension."""
        top = self._mesh.dimension

        def part(dimension: int, kind: str, numbers: Ints, fault: str = "") -> tuple[int, Group]:
            tags = frozenset([] if given.tag is None else [(kind, given.tag)])
            numbers = numbers[numbers >= 0]
            members = {kind: Facets(numbers) if kind == "facets" else numbers}
            return dimension, Group(**members, tags=tags, fault=given.fault or fault)  # type: ignore[arg-type]

        parts = []
        for dimension, rows in by_value(self._dimension_of[given.elements]):
            elements = given.elements[rows]
            loose = np.count_nonzero(self._loose[elements])
            fault = f"{loose:,} of its elements do not lie on the body" if loose else ""
            if dimension == top:
                parts.append(part(top, "cells", self._cell_of[elements]))
            elif dimension == top - 1:
                parts.append(part(dimension, "facets", self._facet_of[elements], fault))
            else:
                nodes = joined(block.nodes.ravel() for block, _ in self._rows(elements))
                parts.append(part(dimension, "nodes", self._node_of[nodes], fault))
        if len(given.sides):
            parts.append(part(top - 1, "facets", self._sides(given.sides)))
        if len(given.skin):
            outer = self._mesh.boundary[
                np.isin(self._mesh.boundary.cells, self._cell_of[given.skin])
            ]
            parts.append(
                part(top - 1, "facets", joined([outer.numbers, self._facet_of[given.skin]]))
            )
        if len(given.nodes):
            parts.append(part(0, "nodes", self._node_of[given.nodes]))
        return parts or [(top, Group(fault=given.fault))]

    def _rows(self, elements: Ints) -> list[tuple[Block, Ints]]:
        """Elements as the file has them, block by block, with their places in `elements`."""
        found = []
        for number, rows in by_value(np.searchsorted(self._starts, elements, side="right") - 1):
            block = self._raw.blocks[number]
            found.append(
                (Block(block.type, block.nodes[elements[rows] - self._starts[number]]), rows)
            )
        return found

    def _sides(self, sides: Ints) -> Ints:
        """The file numbers sides before cells are turned or simplified, so they are found again by their nodes."""
        elements, numbers = np.divmod(sides, MOST_SIDES)
        facets = []
        for block, rows in self._rows(elements):
            for number, held in by_value(numbers[rows]):
                side = block.cell_type.sides[number]
                faces = Block(side.type, self._node_of[block.nodes[held][:, side.nodes]])
                for simple, kept in simplified(faces):
                    facets.append(
                        self._seen_from(
                            self._facets(simple), self._cell_of[elements[rows][held][kept]]
                        )
                    )
        return joined(facets)

    def _seen_from(self, facets: Ints, cells: Ints) -> Ints:
        """The facets as sides of the given cells."""
        wrong = (facets >= 0) & (facets // MOST_SIDES != cells)
        if wrong.any():
            pairs = self._mesh.neighbours
            pairs = pairs[np.isin(pairs, facets[wrong]).any(axis=1)]
            other = dict(zip(pairs.ravel().tolist(), pairs[:, ::-1].ravel().tolist(), strict=True))
            facets[wrong] = [other.get(facet, facet) for facet in facets[wrong].tolist()]
        return facets


def _merged(parts: list[Group]) -> Group:
    cells, nodes = union(part.cells for part in parts), union(part.nodes for part in parts)
    facets = Facets(union(part.facets.numbers for part in parts))
    fault = next((part.fault for part in parts if part.fault), "")
    if not fault and not len(cells) + len(facets) + len(nodes):
        fault = "it holds nothing that belongs to an element"
    return Group(cells, facets, nodes, frozenset().union(*(part.tags for part in parts)), fault)
