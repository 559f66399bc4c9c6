"""Smolyak's sparse grids, which grow block by block and never evaluate a node twice."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.collocation.box import Box
from sfem.collocation.interpolant import Basis, Interpolant
from sfem.collocation.rules import MAX_LEVEL, Rule, node_count

MAX_NODES = 50_000
MAX_COORDINATES = 5_000_000

Block: TypeAlias = tuple[tuple[int, int], ...]
"""The nodes that a multi-index adds, named by (axis, level) for the axes above level 0."""

Node: TypeAlias = tuple[tuple[int, int], ...]
"""(axis, place in the rule's sequence) for the axes on which the node is off centre."""


def grid_size(dimension: int, level: int) -> int:
    """The number of nodes of a Smolyak grid, without making it. Levels count from 0."""
    added = [node_count(step) - node_count(step - 1) for step in range(level + 1)]
    counts = [1] + [0] * level
    for bit in f"{dimension:b}":  # the power of a polynomial, by squaring
        counts = _truncated_product(counts, counts)
        counts = _truncated_product(counts, added) if bit == "1" else counts
    return sum(counts)


def fits(dimension: int, level: int, grids: int = 1) -> bool:
    """True if `grids` Smolyak grids are within the limits on level, nodes and coordinates."""
    if level > MAX_LEVEL:
        return False
    size = grids * grid_size(dimension, level)
    return size <= MAX_NODES and size * dimension <= MAX_COORDINATES


def require_fit(dimension: int, level: int, remedy: str, grids: int = 1) -> None:
    """Raise `InputError` unless the grids fit. It names the highest level that would."""
    if fits(dimension, level, grids):
        return
    if level > 4 * MAX_LEVEL:
        raise InputError(f"must be at most {MAX_LEVEL}, not {level}", "level")
    lower = next(
        (below for below in range(level - 1, 0, -1) if fits(dimension, below, grids)), None
    )
    nodes = grid_size(dimension, level)
    raise InputError(
        f"a grid of level {level} in {dimension:,} variables has {nodes:,} nodes"
        + (f" in each of {grids:,} elements" if grids > 1 else "")
        + f", which is too large. Use {f'level {lower}, ' if lower else ''}{remedy}"
    )


def blocks_up_to(dimension: int, level: int) -> list[Block]:
    """The multi-indices (blocks) of the Smolyak grid of a level, the lower ones first."""
    choices = (
        itertools.combinations_with_replacement(range(dimension), total)
        for total in range(level + 1)
    )
    return [tuple(Counter(axes).items()) for axes in itertools.chain.from_iterable(choices)]


def neighbours_below(block: Block) -> list[Block]:
    """The backward neighbours of a multi-index: those one level lower on one axis."""
    return [shifted(block, axis, -1) for axis, _ in block]


def shifted(block: Block, axis: int, step: int) -> Block:
    """The multi-index `block` with its level on `axis` changed by `step`.

    Axes that fall to level 0 are left out.
    """
    levels = dict(block)
    levels[axis] = levels.get(axis, 0) + step
    return tuple(sorted(item for item in levels.items() if item[1]))


def unit_points(rule: Rule, dimension: int, blocks: Iterable[Block]) -> Floats:
    """The (n, d) nodes in [-1, 1]**d that the multi-indices `blocks` add."""
    nodes = [node for block in blocks for node in _nodes(block)]
    points = np.zeros((len(nodes), dimension))
    entries = [(row, axis, order) for row, node in enumerate(nodes) for axis, order in node]
    rows, axes, orders = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    points[rows, axes] = rule.nodes[orders]
    return points


class SparseGrid:
    """The values of a function on a growing set of blocks.

    Parameters
    ----------
    function
        Maps (n, d) points of the box to (n, outputs) values.

    Attributes
    ----------
    rows
        For each block, its part of `values` and `surpluses`.
    values, surpluses
        (nodes, outputs): the function at the nodes, and the coefficients of the hierarchical basis.
    """

    def __init__(self, function: Callable[[Floats], Floats], box: Box, rule: Rule) -> None:
        self.function = function
        self.box = box
        self.rule = rule
        self.dimension = len(box.lower)
        self.rows: dict[Block, slice] = {}
        self.values = self.surpluses = np.empty((0, 0))
        self._row_of: dict[Node, int] = {}

    def __len__(self) -> int:
        return len(self._row_of)

    def points(self, blocks: Iterable[Block]) -> Floats:
        """The (n, d) nodes in the box that the multi-indices `blocks` add."""
        return self.box.from_unit(unit_points(self.rule, self.dimension, blocks))

    def raise_to(self, level: int) -> "SparseGrid":
        """Complete the Smolyak grid of a level."""
        require_fit(self.dimension, level, "fewer variables")
        return self.add(blocks_up_to(self.dimension, level))

    def add(self, blocks: Iterable[Block]) -> "SparseGrid":
        """Evaluate the nodes of the new multi-indices `blocks`, in one call of the function.

        The blocks below each one must be in the grid already, or come before it.
        """
        new = [block for block in blocks if block not in self.rows]
        if not new:
            return self
        values = self.function(self.points(new))
        self.values = np.vstack([self.values, values]) if len(self) else values
        for block in new:
            start = len(self)
            self._row_of.update(zip(_nodes(block), itertools.count(start)))
            self.rows[block] = slice(start, len(self))
        added = (self._surpluses(block, self.values) for block in new)
        self.surpluses = np.vstack([self.surpluses.reshape(-1, values.shape[1]), *added])
        return self

    def surpluses_of(self, values: Floats) -> Floats:
        """The coefficients that interpolate other (nodes, outputs) values on the same nodes."""
        return np.vstack([self._surpluses(block, values) for block in self.rows])

    def frontier(self) -> list[Block]:
        """The grid's multi-indices with no forward neighbour. Their terms measure the error."""
        covered = {below for block in self.rows for below in neighbours_below(block)}
        return [block for block in self.rows if block not in covered]

    def interpolant(self) -> Interpolant:
        """The interpolant of the grid as it now stands."""
        links = [
            (self._row_of[node[:-1]], *node[-1]) if node else (0, 0, 0) for node in self._row_of
        ]
        return Interpolant(
            Basis(self.rule, self.box, *np.array(links, dtype=np.int64).T.copy()), self.surpluses
        )

    def _surpluses(self, block: Block, values: Floats) -> Floats:
        """The surpluses of a block: the tensor product of the one-dimensional differences."""
        # Gather the values on the full tensor grid under the block.
        counts = [node_count(level) for _, level in block]
        each_axis = (
            [(), *(((axis, order),) for order in range(1, count))]
            for (axis, _), count in zip(block, counts, strict=True)
        )
        tensor = values[[self._row_of[sum(parts, ())] for parts in itertools.product(*each_axis)]]
        # Apply the differences along one axis after another.
        done = 1
        for (_, level), count in zip(block, counts, strict=True):
            tensor = self.rule.differences(level) @ tensor.reshape(done, count, -1)
            done *= tensor.shape[1]
        return tensor.reshape(done, -1)


def _nodes(block: Block) -> Iterator[Node]:
    """Yield the nodes that the multi-index `block` adds to a grid."""
    return itertools.product(
        *(
            [(axis, order) for order in range(node_count(level - 1), node_count(level))]
            for axis, level in block
        )
    )


def _truncated_product(first: Sequence[int], second: Sequence[int]) -> list[int]:
    """Multiply two polynomials, given by their coefficients, up to the degree of the first."""
    return [
        sum(first[i] * second[total - i] for i in range(total + 1)) for total in range(len(first))
    ]
