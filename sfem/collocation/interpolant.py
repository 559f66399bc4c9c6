"""The evaluation of a sparse-grid interpolant.

The parent of a node is the same node with its last off-centre coordinate put back at the centre. A
node's basis function is its parent's times one function of one variable. Each thus costs one
multiplication, and all outputs follow by one matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.collocation.box import Box
from sfem.collocation.rules import Rule
from sfem.runtime.compiled import kernel

_CACHE_FLOATS = 100_000
_LEAST_POINTS = 64
_TABLE_FLOATS = 200_000


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis functions of a sparse grid.

    Function i is function ``parents[i]`` times the rule's function ``orders[i]`` along ``axes[i]``.
    """

    rule: Rule
    box: Box
    parents: Ints
    axes: Ints
    orders: Ints

    def blocks(self, points: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield slices of the (n, d) points, each with the (rows, functions) values of the basis.

        A slice is sized to fit the cache. The array of values is overwritten by the next slice.
        """
        count = int(self.orders.max()) + 1
        step = max(_LEAST_POINTS, _CACHE_FLOATS // len(self.parents))
        stride = step * max(1, _TABLE_FLOATS // (step * count * points.shape[1]))
        buffer = np.empty((len(self.parents), step))
        for first in range(0, len(points), stride):
            table = self.rule.basis(
                np.ascontiguousarray(self.box.to_unit(points[first : first + stride]).T), count
            )
            for start in range(0, table.shape[2], step):
                size = min(step, table.shape[2] - start)
                _products(table, start, size, self.parents, self.axes, self.orders, buffer)
                yield slice(first + start, first + start + size), buffer[:, :size].T


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A basis and its (functions, outputs) coefficients. It extrapolates outside the box."""

    basis: Basis
    surpluses: Floats

    def __call__(self, points: Floats) -> Floats:
        """The (n, outputs) values at (n, d) points."""
        values = np.empty((len(points), self.surpluses.shape[1]))
        for rows, functions in self.basis.blocks(points):
            np.matmul(functions, self.surpluses, out=values[rows])
        return values

    def with_error(self, points: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The (n, outputs) values at `points`, and an (n,) error indicator.

        The indicator is the root sum of squares of the basis functions times `sizes` (functions,).
        """
        values = np.empty((len(points), self.surpluses.shape[1]))
        squares = np.empty(len(points))
        for rows, functions in self.basis.blocks(points):
            np.matmul(functions, self.surpluses, out=values[rows])
            squares[rows] = np.square(functions, out=functions) @ sizes**2
        return values, np.sqrt(squares)


@kernel
def _products(
    table: Floats, start: int, size: int, parents: Ints, axes: Ints, orders: Ints, out: Floats
) -> None:
    """Fill `out` with every basis function at `size` points of the table, from `start` on.

    `table` (orders, axes, points) holds the one-dimensional functions; `Basis` defines the rest.
    """
    for point in range(size):
        out[0, point] = 1.0
    for node in range(1, len(parents)):
        target = out[node]
        parent = out[parents[node]]
        factor = table[orders[node], axes[node], start:]
        for point in range(size):
            target[point] = parent[point] * factor[point]
