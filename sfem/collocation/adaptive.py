"""Dimension-adaptive sparse grids, after Gerstner and Griebel.

The grid is refined next to the blocks that changed the interpolant most.
"""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.collocation.rules import MAX_LEVEL
from sfem.collocation.smolyak import Block, SparseGrid, neighbours_below, shifted

_BULK = 0.5
"""Each step refines the blocks that hold this share of the error."""


class Refinement:
    """The adaptive refinement of a grid, from level 1.

    Parameters
    ----------
    allowed
        Returns a mask of the (n, d) points at which the function may be called. A block with any
        other node is left out.
    max_level, max_nodes
        The highest level on any one axis, and the size at which to stop.

    Attributes
    ----------
    active
        The blocks that have not been refined. Their terms measure the error.
    """

    def __init__(
        self,
        grid: SparseGrid,
        allowed: Callable[[Floats], Bools] | None = None,
        *,
        max_level: int = MAX_LEVEL,
        max_nodes: int,
    ) -> None:
        self.grid = grid.raise_to(1)
        self.allowed = allowed
        self.max_level = max_level
        self.max_nodes = max_nodes
        self.active: list[Block] = [block for block in grid.rows if block]
        self._refined: set[Block] = {()}

    def step(self, errors: Floats) -> bool:
        """Refine the active multi-indices of largest error. Return whether any nodes were added.

        `errors` (nodes,) holds each node's contribution to the error.

        Multi-indices are taken by error per node, until they hold half of the error or the grid
        would exceed `max_nodes`.
        """
        sizes = {block: errors[self.grid.rows[block]] for block in self.active}
        norms = {block: np.linalg.norm(size) for block, size in sizes.items()}
        error_left = _BULK * sum(norms.values())
        room = self.max_nodes - len(self.grid)
        new: list[Block] = []

        # Take the blocks in falling order of their error per node.
        for block in sorted(self.active, key=lambda block: -norms[block] / len(sizes[block])):
            above = self._forward_neighbours(block)
            room -= len(self.grid.points(above))
            if room < 0:
                break
            self.active.remove(block)
            self._refined.add(block)
            new += above
            error_left -= norms[block]
            if error_left <= 0 and new:
                break
        self.grid.add(new)
        self.active += new
        return bool(new)

    def _forward_neighbours(self, block: Block) -> list[Block]:
        """The forward neighbours of the multi-index `block` that refining it makes admissible."""
        axes = {axis for refined in (*self._refined, block) for axis, _ in refined}
        return [
            above
            for above in (shifted(block, axis, 1) for axis in sorted(axes))
            if all(level <= self.max_level for _, level in above)
            and all(below == block or below in self._refined for below in neighbours_below(above))
            and (self.allowed is None or self.allowed(self.grid.points([above])).all())
        ]
