"""The iterative solver for large solids, which leaves to the direct one whatever it cannot settle."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np
from scipy import linalg, sparse

from sfem.arrays import Bools, Floats
from sfem.compiled import kernel
from sfem.fem.solvers.cells import Assembly, Cells, assemble, plan_assembly
from sfem.fem.solvers.direct import Cholesky, require_room
from sfem.fem.solvers.hierarchy import Hierarchy, tentative_prolongations
from sfem.fem.solvers.interface import Solver
from sfem.fem.solvers.lanes import after, entries
from sfem.fem.solvers.ordering import Analysis
from sfem.fem.solvers.symbolic import Panels

_BYTES_PER_ENTRY = 32  # of the matrix, at the peak of building a sample's levels


class Multigrid(Solver):
    """Conjugate gradients preconditioned by multigrid.

    A sample is factorised instead if its material is not positive definite everywhere, or if it has not converged in
    `iterations`, as may happen where it is nearly incompressible.
    """

    description = "conjugate gradients with multigrid"

    def __init__(
        self, blocks: Sequence[Cells], free: Bools, points: Floats, analysis: Analysis, iterations: int
    ) -> None:
        super().__init__(blocks, free)
        nodes, graph, _ = analysis
        self._axes, self._iterations = free.shape[1], iterations
        require_room(_BYTES_PER_ENTRY * graph.nnz * self._axes**2, "Solving by multigrid")
        upper = sparse.triu(graph, format="csr").sorted_indices()
        starts, unused = upper.indptr.astype(np.int64), np.empty(0, np.int64)
        self._columns = Panels(np.arange(len(starts)), starts, upper.indices.astype(np.int64), starts, unused, unused)
        self._assembly = plan_assembly(blocks, nodes, free, self._columns)
        self._order = (nodes[:, None] * self._axes + np.arange(self._axes)).ravel()
        self._tentative = tentative_prolongations(graph, points[nodes], free[nodes])
        self._free, self._make_direct = free.ravel(), partial(Cholesky, blocks, free, analysis, in_lanes=False)

    @cached_property
    def _direct(self) -> Cholesky:
        return self._make_direct()

    def _solve(self, terms: tuple[Floats, ...], loads: Floats, count: int) -> Floats:
        if max(map(len, terms)) == 1:
            return self._factorise(terms, 1)(loads, count)
        solutions = np.empty((count, self._unknowns))
        for index in range(count):
            solutions[index] = self._prepare(terms, index)(loads[index % len(loads)])
        return solutions

    def _factorise(self, terms: tuple[Floats, ...], count: int) -> Callable[[Floats, int], Floats]:
        samples = [self._prepare(terms, index) for index in range(count)]

        def substitute(loads: Floats, rows: int) -> Floats:
            solutions = [samples[index % count](loads[index % len(loads)]) for index in range(rows)]
            return np.reshape(solutions, (rows, self._unknowns))

        return substitute

    def _prepare(self, terms: tuple[Floats, ...], index: int) -> Callable[[Floats], Floats]:
        """The function that solves for one load with one sample's matrix."""
        sample = [each[index % len(each)] for each in terms]
        sound, hierarchy = np.isfinite(sample).all(), None
        factors = cache(lambda: self._direct.factorise(sample))
        if sound and (sample[-1] > 0).all() and (self._axes * sample[0] + 2 * sample[-1] > 0).all():
            with suppress(linalg.LinAlgError):
                hierarchy = Hierarchy(self._matrix(sample), self._tentative)

        def solve(load: Floats) -> Floats:
            load, solution = np.where(self._free, load, 0.0), np.zeros(self._unknowns)
            if not (sound and np.isfinite(load).all()):
                return solution + np.nan
            if hierarchy is None or (found := hierarchy.solve(load[self._order], self._iterations)) is None:
                return factors().solve(load)[0]
            solution[self._order] = found
            return np.where(self._free, solution, 0.0)

        return solve

    def _matrix(self, sample: list[Floats]) -> sparse.bsr_array:
        starts, rows, axes = self._columns.row_starts, self._columns.rows, self._axes
        values = np.empty((len(rows), axes, axes))
        _assemble(self._assembly, self._columns, np.stack(sample, axis=1).ravel(), values.reshape(-1), (0,) * axes)
        values[starts[:-1]] /= 2
        half = sparse.bsr_array((values.swapaxes(1, 2).copy(), rows.astype(np.int32), starts.astype(np.int32)))
        return half + half.T


@kernel
def _assemble(assembly: Assembly, columns: Panels, coefficients: Floats, values: Floats, axes: tuple) -> None:
    """The blocks on and below the diagonal, with each node's column as a panel."""
    for node in range(len(columns.offsets) - 1):
        panel = after(entries(values), columns.offsets[node] * len(axes) ** 2)
        assemble(assembly, columns, node, entries(coefficients), panel, axes)
