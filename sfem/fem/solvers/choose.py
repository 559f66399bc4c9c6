"""The solver for a mesh."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfem.arrays import Bools, Floats
from sfem.fem.solvers.cells import Cells


class Factors:
    """The factorised matrices of a batch."""

    def __init__(self, factors: list, free: Bools) -> None:
        self.factors, self.free = factors, free

    def solve(self, loads: Floats) -> Floats:
        """The (n, unknowns) solutions."""
        count = max(len(self.factors), len(loads))
        solutions = np.zeros((count, self.free.size))
        for i, row in enumerate(solutions):
            if (factor := self.factors[i % len(self.factors)]) is None:
                row[:] = np.nan
            else:
                row[self.free] = factor.solve(loads[i % len(loads)][self.free])
        return solutions


class Solver:
    """Assembles, factorises and solves."""

    batch_size = 32
    description = "SuperLU"

    def __init__(self, blocks: Sequence[Cells], free: Bools) -> None:
        self.blocks, self.free, self.axes = blocks, free.ravel(), free.shape[1]
        self.sites = 1 + max(block.sites.max() for block in blocks)

    def _matrix(self, coefficients: Sequence[Floats]) -> sparse.csc_array:
        matrix = sparse.csc_array((self.free.size,) * 2)
        for nodes, g, weights, sites in self.blocks:
            m = [np.einsum("cq,cqai,cqbj->caibj", weights * c[sites], g, g) for c in coefficients]
            k = np.einsum("cakbk,ij->caibj", m[-1], np.eye(self.axes))
            if self.axes > 1:
                k = k + m[0] + m[1].swapaxes(2, 4)
            unknowns = nodes[:, :, None] * self.axes + np.arange(self.axes)
            rows, columns = np.broadcast_arrays(unknowns[..., None, None], unknowns[:, None, None])
            matrix += sparse.csc_array((k.ravel(), (rows.ravel(), columns.ravel())), matrix.shape)
        return matrix[self.free][:, self.free]

    def factorise(self, coefficients: Sequence[Floats]) -> Factors:
        """Factorise every sample."""
        factors = []
        for sample in zip(*np.broadcast_arrays(*coefficients, np.empty((1, self.sites)))[:-1], strict=True):
            try:
                factor = splu(self._matrix(sample), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
                factors.append(factor if (factor.U.diagonal() > 0).all() else None)
            except RuntimeError:
                factors.append(None)
        return Factors(factors, self.free)

    def solve(self, coefficients: Sequence[Floats], loads: Floats) -> Floats:
        """The (n, unknowns) solutions."""
        return self.factorise(coefficients).solve(loads)


def make_solver(blocks: Sequence[Cells], free: Bools, points: Floats) -> Solver:
    """The solver for these cells and (nodes, axes) free unknowns."""
    return Solver(blocks, free)
