"""Dimension-adaptive sparse grids, after Gerstner and Griebel: refine where the last blocks changed the most."""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.collocation.rules import MAX_LEVEL
from sfem.collocation.smolyak import Block, SparseGrid, neighbours_below, shifted

_BULK = 0.5
"""Each step refines the blocks that hold this share of the error."""


class Refinement:
    """Grows a grid from level 1.

    Parameters
    ----------
    allowed
        Says at which of (n, d) points the function may be called. A block with any other node is left out.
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
        self.grid, self.allowed, self.max_level, self.max_nodes = (
            grid.raise_to(1),
            allowed,
            max_level,
            max_nodes,
        )
        self.active: list[Block] = [block for block in grid.rows if block]
        self._refined: set[Block] = {()}

    def step(self, errors: Floats) -> bool:
        """Refine the active blocks whose nodes have the largest `errors` (nodes,). False if no block can be added."""
        sizes = {block: errors[self.grid.rows[block]] for block in self.active}
        left = _BULK * sum(map(np.linalg.norm, sizes.values()))
        room = self.max_nodes - len(self.grid)
        new: list[Block] = []
        for block in sorted(
            self.active, key=lambda each: -np.linalg.norm(sizes[each]) / len(sizes[each])
        ):
            above = self._above(block)
            if (room := room - len(self.grid.points(above))) < 0:
                break
            self.active.remove(block)
            self._refined.add(block)
            new += above
            if (left := left - np.linalg.norm(sizes[block])) <= 0 and new:
                break
        self.grid.add(new)
        self.active += new
        return bool(new)

    def _above(self, block: Block) -> list[Block]:
        """The blocks that refining this one makes possible."""
        axes = {axis for each in (*self._refined, block) for axis, _ in each}
        return [
            above
            for above in (shifted(block, axis, 1) for axis in sorted(axes))
            if all(level <= self.max_level for _, level in above)
            and all(below == block or below in self._refined for below in neighbours_below(above))
            and (self.allowed is None or self.allowed(self.grid.points([above])).all())
        ]
