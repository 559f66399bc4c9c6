"""What a file holds before it is checked: the common ground of all readers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined

_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}


class Damaged(InputError):
    """A fault that a cut could have caused, or an edit. `read_mesh` says which, from how the file ends."""


def dimension_of(kind: str) -> int:
    """The dimension of a cell type as meshio names it, whether or not sfem can use it."""
    return next((dimension for shape, dimension in _DIMENSIONS.items() if shape in kind.lower()), 3)


@dataclass(frozen=True, eq=False)
class RawSet:
    """Part of a group. Sets of one name are joined.

    Attributes
    ----------
    name, tag
        At least one of them is given.
    elements, nodes
        Places in `RawMesh.blocks`, counted through, and in `RawMesh.points`.
    sides
        ``element * MOST_SIDES + side``.
    skin
        Elements that stand for their sides on the boundary, or for themselves if they are facets.
    fault
        Why it cannot be used, if so.
    listed
        False for a further name that `on` takes, and that no list of the groups shows.
    """

    name: str = ""
    tag: int | None = None
    elements: Ints = field(default_factory=joined)
    nodes: Ints = field(default_factory=joined)
    sides: Ints = field(default_factory=joined)
    skin: Ints = field(default_factory=joined)
    fault: str = ""
    listed: bool = True


@dataclass(eq=False)
class RawMesh:
    """Nodes, elements of every dimension, and sets.

    Attributes
    ----------
    labels
        The file's number for each element, for messages; by default they count from 1.
    positions
        Numbers that rise in the order in which the file lists its elements, if that is not the order here.
    repeats
        The format lists an element once for each group that holds it.
    structural
        In this format, elements of a lower dimension may be beams or shells.
    open_ended
        The file stops among its elements, and nothing shows that it is complete.
    spare_nodes
        Nodes that the file's elements name beyond those in `blocks`, such as the ends of springs.
    """

    points: Floats
    blocks: list[Block]
    sets: list[RawSet] = field(default_factory=list)
    labels: Ints | None = None
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    positions: Ints | None = None
    spare_nodes: Ints = field(default_factory=joined)
    repeats: bool = False
    structural: bool = False
    open_ended: bool = False


class Numbering:
    """The places of a file's own numbers for its nodes or elements, which may have gaps and any order."""

    def __init__(self, labels: Ints, what: str) -> None:
        self._what = what
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        if len(twice := np.flatnonzero(np.diff(self._sorted) == 0)):
            raise InputError(f"{what} {self._sorted[twice[0]]} is defined twice")
        self._gapless = len(labels) > 0 and self._sorted[-1] - self._sorted[0] == len(labels) - 1

    def find(self, labels: Ints) -> Ints:
        """The place of each label, or -1."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        at = labels - self._sorted[0] if self._gapless else np.searchsorted(self._sorted, labels)
        at = at.clip(0, len(self._sorted) - 1)
        return np.where(self._sorted[at] == labels, self._order[at], -1)

    def places(self, labels: Ints, user: str = "an element") -> Ints:
        """The place of each label, all of which must exist."""
        places = self.find(labels)
        if (places < 0).any():
            missing = labels[places < 0][0]
            raise Damaged(f"{user} refers to {self._what} {missing}, which is not defined")
        return places

    def between(self, first: int, last: int, step: int = 1) -> Ints:
        """The places of those labels of a range that exist."""
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % max(step, 1) == 0]


def by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value with the places that hold it."""
    order = np.argsort(values, kind="stable")
    for places in (
        np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(values) else []
    ):
        yield int(values[places[0]]), places


def first_few(names: Sequence[str], most: int = 8) -> str:
    """Names for a message."""
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


def ends_first(lines: Block, points: Floats) -> Block:
    """Three-node lines in meshio's order, from writers that may list the middle node second or last."""
    first, second, third = points[lines.nodes.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return Block(
        lines.type, np.where(middle_second[:, None], lines.nodes[:, [0, 2, 1]], lines.nodes)
    )


def damaged(where: str) -> Damaged:
    """The error for a part of a file that makes no sense."""
    return Damaged(f"the file is damaged {where}")


def cut_off(where: str) -> InputError:
    """The error for a file that is known to end too soon."""
    return InputError(f"the file is cut off {where}; export or copy it again")
