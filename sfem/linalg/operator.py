"""A sparse matrix applied to every sample of a batch."""

from functools import cached_property
from typing import overload

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.calculus.tape import Array, derived, value_of
from sfem.linalg.lanes import LANES, aligned_empty, entries, filled, in_lane
from sfem.linalg.solver import as_rows
from sfem.runtime.compiled import kernel


class Operator:
    """A sparse matrix that maps a batch (n, columns) to (n, rows), several samples at a time.

    A batch with a single column has that value in every column. The tape records the product.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = matrix = sparse.csr_array(matrix, dtype=float)
        matrix.indptr = np.asarray(matrix.indptr, np.int32)
        matrix.indices = np.asarray(matrix.indices, np.int32)

    @cached_property
    def transposed(self) -> "Operator":
        """The operator of the transposed matrix."""
        return Operator(self.matrix.T)

    @overload
    def __call__(self, batch: Floats) -> Floats: ...
    @overload
    def __call__(self, batch: Array) -> Array: ...
    def __call__(self, batch: Array) -> Array:
        """Multiply each sample by the matrix, and record the product for differentiation."""
        matrix = self.matrix
        (rows, columns) = self.matrix.shape
        given = as_rows(value_of(batch), columns)
        products = np.empty((len(given), rows))
        _apply(
            matrix.indptr,
            matrix.indices,
            matrix.data,
            given,
            products,
            aligned_empty(columns, LANES),
        )
        return derived(products, (batch, lambda seed: self.transposed(seed)))


@kernel(_nrt=False)
def _apply(
    starts: Ints, columns: Ints, values: Floats, batch: Floats, out: Floats, given: Floats
) -> None:
    """Multiply each row of `batch` by a CSR matrix, into `out`. `given` is a buffer of lanes."""
    width = batch.shape[1]
    height = out.shape[1]
    last = len(batch) - 1
    for first in range(0, len(batch), LANES):
        # Copy the samples into the lanes. Spare lanes repeat the last sample.
        for column in range(width):
            for lane in range(LANES):
                sample = min(first + lane, last)
                entries(given[0])[column * LANES + lane] = entries(batch[0])[
                    sample * width + column
                ]
        # Multiply row by row, in all lanes at once.
        index = 0
        for row in range(height):
            total = filled(entries(given), 0.0)
            end = entries(starts)[row + 1]
            while index != end:
                total += entries(values)[index] * entries(given)[entries(columns)[index]]
                index += 1
            for lane in range(LANES):
                entries(out[0])[min(first + lane, last) * height + row] = in_lane(total, lane)
