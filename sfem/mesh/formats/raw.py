"""The unchecked contents of a mesh file, which every reader returns, and the readers' helpers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined, union

_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}


class Damaged(InputError):
    """An error that either a cut or an edit could have caused.

    `read_mesh` says which, from how the file ends. `where` names the damaged part of the file if
    the message says no more than that, and is otherwise empty.
    """

    where = ""


def dimension_of(kind: str) -> int:
    """Return the dimension of a cell type as meshio names it, even if sfem cannot use it.

    An unrecognised name counts as 3.
    """
    return next((dimension for shape, dimension in _DIMENSIONS.items() if shape in kind.lower()), 3)


@dataclass(frozen=True, eq=False)
class RawSet:
    """A set of elements, sides or nodes in a file. Sets of one name are joined into a group.

    Attributes
    ----------
    name, tag
        At least one of them is given.
    elements, nodes
        Indices into the elements of all `RawMesh.blocks` in turn, and into `RawMesh.points`.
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

    @classmethod
    def of(cls, name: str, kind: str, members: Ints) -> "RawSet":
        """Make a set whose members are of the `kind` "nodes" or "elements"."""
        return cls(name, nodes=members) if kind == "nodes" else cls(name, elements=members)


@dataclass(eq=False)
class RawMesh:
    """The nodes, the elements of every dimension and the sets of a file, before any check.

    Attributes
    ----------
    labels
        The file's number for each element, for messages; by default they count from 1.
    positions
        Numbers that rise in the order in which the file lists its elements, if that is not the
        order here.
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
    """Maps labels, a file's own numbers for its nodes or elements, to their indices.

    The labels may have gaps and any order. `what` is the word for one item in error messages.
    """

    def __init__(self, labels: Ints, what: str) -> None:
        self._what = what
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        twice = np.flatnonzero(np.diff(self._sorted) == 0)
        if len(twice):
            raise InputError(f"{what} {self._sorted[twice[0]]} is defined twice")
        self._gapless = len(labels) > 0 and self._sorted[-1] - self._sorted[0] == len(labels) - 1

    def find(self, labels: Ints) -> Ints:
        """Return the index of each label (the file's own number), or -1 where it is not defined."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        at = labels - self._sorted[0] if self._gapless else np.searchsorted(self._sorted, labels)
        at = at.clip(0, len(self._sorted) - 1)
        return np.where(self._sorted[at] == labels, self._order[at], -1)

    def places(self, labels: Ints, user: str = "an element") -> Ints:
        """Return the index of each label, the file's own number for a node or an element.

        If one is not defined, the error names `user` as the item that refers to it.
        """
        places = self.find(labels)
        if (places < 0).any():
            missing = labels[places < 0][0]
            raise Damaged(f"{user} refers to {self._what} {missing}, which is not defined")
        return places

    def between(self, first: int, last: int, step: int = 1) -> Ints:
        """Return the indices of the labels from `first` to `last` by `step`, where they exist."""
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % max(step, 1) == 0]


def by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct value, in rising order, with the indices at which it occurs."""
    if not len(values):
        return
    order = np.argsort(values, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        yield int(values[places[0]]), places


def nodes_of_elements(blocks: Sequence[Block], elements: Ints) -> Ints:
    """Return the sorted nodes of some elements, which are numbered through all the blocks."""
    sizes = [len(block) for block in blocks]
    chosen = np.split(np.isin(np.arange(sum(sizes)), elements), np.cumsum(sizes))
    return union(block.nodes[rows] for block, rows in zip(blocks, chosen, strict=False))


def first_few(names: Sequence[str], most: int = 8) -> str:
    """List the first `most` names and count the rest, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def ends_first(lines: Block, points: Floats) -> Block:
    """Put three-node lines in meshio's order, with the middle node last.

    Writers list it second or last, so the geometry must tell.
    """
    first, second, third = points[lines.nodes.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return Block(
        lines.type, np.where(middle_second[:, None], lines.nodes[:, [0, 2, 1]], lines.nodes)
    )


def damaged(where: str) -> Damaged:
    """Return the error for a part of a file that cannot be understood."""
    error = Damaged(f"the file is damaged {where}")
    error.where = where
    return error


def cut_off(where: str) -> InputError:
    """Return the error for a file that is known to end too soon."""
    return InputError(f"the file is cut off {where}; export or copy it again")
