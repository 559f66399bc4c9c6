"""Evaluating a sparse-grid interpolant.

A node's basis function is that of its parent (the same node with its last off-centre coordinate put back at the centre)
times one function of one variable. So each costs one multiplication, and all outputs follow by one matrix product.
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
    """The functions of a sparse grid. Function i is function ``parents[i]`` times ``orders[i]`` along ``axes[i]``."""

    rule: Rule
    box: Box
    parents: Ints
    axes: Ints
    orders: Ints

    def blocks(self, points: Floats) -> Iterator[tuple[slice, Floats]]:
        """Rows of (n, d) points, a cacheful at a time, with the (rows, functions) values there. These are reused."""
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
    """A basis and its (functions, outputs) coefficients. Outside the box it is extrapolated, never clipped."""

    basis: Basis
    surpluses: Floats

    def __call__(self, points: Floats) -> Floats:
        """The (n, outputs) values at (n, d) points."""
        values = np.empty((len(points), self.surpluses.shape[1]))
        for rows, functions in self.basis.blocks(points):
            np.matmul(functions, self.surpluses, out=values[rows])
        return values

    def with_error(self, points: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The values, and the (n,) root sum of squares of the terms, were their coefficients `sizes`."""
        values, squares = np.empty((len(points), self.surpluses.shape[1])), np.empty(len(points))
        for rows, functions in self.basis.blocks(points):
            np.matmul(functions, self.surpluses, out=values[rows])
            squares[rows] = np.square(functions, out=functions) @ sizes**2
        return values, np.sqrt(squares)


@kernel
def _products(
    table: Floats, start: int, size: int, parents: Ints, axes: Ints, orders: Ints, out: Floats
) -> None:
    for point in range(size):
        out[0, point] = 1.0
    for node in range(1, len(parents)):
        target, parent, factor = (
            out[node],
            out[parents[node]],
            table[orders[node], axes[node], start:],
        )
        for point in range(size):
            target[point] = parent[point] * factor[point]
