"""The iterative solver for large patterns whose factor would have much fill."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np
from scipy import linalg, sparse

from sfem.basics.arrays import Floats
from sfem.linalg.assembly import Assembly, assemble, plan_assembly
from sfem.linalg.direct import Cholesky, require_room
from sfem.linalg.hierarchy import Hierarchy, tentative_prolongations
from sfem.linalg.lanes import after, entries
from sfem.linalg.ordering import Analysis
from sfem.linalg.pattern import Form, Pattern
from sfem.linalg.solver import Solver
from sfem.linalg.symbolic import Panels
from sfem.runtime.compiled import kernel

_BYTES_PER_ENTRY = 32
"""The peak memory while a sample's levels are built, for each entry of the matrix."""


class Multigrid(Solver):
    """Conjugate gradients preconditioned by multigrid.

    A sample is factorised instead if its matrix proves not to be positive definite, or if it has
    not converged in `iterations`.
    """

    description = "conjugate gradients with multigrid"

    def __init__(
        self, pattern: Pattern, near_null_space: Floats, analysis: Analysis, iterations: int
    ) -> None:
        super().__init__(pattern)
        (nodes, graph, _) = analysis
        free = pattern.free
        self._dofs = free.shape[1]
        self._iterations = iterations
        require_room(_BYTES_PER_ENTRY * graph.nnz * self._dofs**2, "Solving by multigrid")
        # Assemble as the direct solver does, with each node's column as a panel that has no fill.
        upper = sparse.triu(graph, format="csr").sorted_indices()
        starts = upper.indptr.astype(np.int64)
        unused = np.empty(0, np.int64)
        self._columns = Panels(
            np.arange(len(starts)), starts, upper.indices.astype(np.int64), starts, unused, unused
        )
        self._assembly = plan_assembly(pattern, nodes, self._columns)
        self._order = (nodes[:, None] * self._dofs + np.arange(self._dofs)).ravel()
        self._tentative = tentative_prolongations(graph, (near_null_space * free[..., None])[nodes])
        self._free = free.ravel()
        self._make_direct = partial(Cholesky, pattern, analysis, in_lanes=False)

    @cached_property
    def _direct(self) -> Cholesky:
        """The direct solver, which is built when a sample first needs it."""
        return self._make_direct()

    def _solve(self, terms: tuple[Floats, ...], loads: Floats, count: int) -> Floats:
        """Solve the samples in turn. If they share one matrix, its levels are built only once."""
        if max(map(len, terms)) == 1:
            return self._factorise(terms, 1)(loads, count)
        solutions = np.empty((count, self._unknowns))
        for index in range(count):
            solutions[index] = self._prepare(terms, index)(loads[index % len(loads)])
        return solutions

    def _factorise(self, terms: tuple[Floats, ...], count: int) -> Callable[[Floats, int], Floats]:
        """Build and keep each sample's multigrid levels, and return the function that uses them."""
        samples = [self._prepare(terms, index) for index in range(count)]

        def substitute(loads: Floats, rows: int) -> Floats:
            solutions = [samples[index % count](loads[index % len(loads)]) for index in range(rows)]
            return np.reshape(solutions, (rows, self._unknowns))

        return substitute

    def _prepare(self, terms: tuple[Floats, ...], index: int) -> Callable[[Floats], Floats]:
        """Build the levels of the sample `index`, and return a function that solves for a load.

        `terms` are the batch's values. That function falls back on the direct solver if multigrid
        fails. It returns NaN if the sample's values or the load are not finite.
        """
        sample = [term[index % len(term)] for term in terms]
        finite = all(np.isfinite(term).all() for term in sample)
        factors = cache(lambda: self._direct.factorise([term for term in sample if len(term)]))
        hierarchy = None
        if finite:
            matrix = self._matrix(sample)
            if (matrix.diagonal() > 0).all():
                with suppress(linalg.LinAlgError):
                    hierarchy = Hierarchy(matrix, self._tentative)

        def solve(load: Floats) -> Floats:
            load = np.where(self._free, load, 0.0)
            solution = np.zeros(self._unknowns)
            if not (finite and np.isfinite(load).all()):
                return solution + np.nan
            found = None
            if hierarchy is not None:
                found = hierarchy.solve(load[self._order], self._iterations)
            if found is None:
                return factors().solve(load)[0]
            solution[self._order] = found
            return np.where(self._free, solution, 0.0)

        return solve

    def _matrix(self, sample: list[Floats]) -> sparse.bsr_array:
        """Assemble the whole symmetric matrix of one sample."""
        starts = self._columns.row_starts
        rows = self._columns.rows
        dofs = self._dofs
        values = np.empty((len(rows), dofs, dofs))
        packed = np.concatenate([np.stack(sample[:-1], axis=1), sample[-1]], axis=None)
        _assemble(self._assembly, self.form, self._columns, packed, values.reshape(-1), (0,) * dofs)
        # Halve the diagonal blocks, since the triangle is added to its transpose.
        values[starts[:-1]] /= 2
        half = sparse.bsr_array(
            (values.swapaxes(1, 2).copy(), rows.astype(np.int32), starts.astype(np.int32))
        )
        return half + half.T


@kernel
def _assemble(
    assembly: Assembly, form: Form, columns: Panels, packed: Floats, values: Floats, dofs: tuple
) -> None:
    """Assemble the node blocks on and below the diagonal into `values`, column by column.

    `packed` holds one sample's coefficients, and then its entries that are given by value.
    """
    for node in range(len(columns.offsets) - 1):
        panel = after(entries(values), columns.offsets[node] * len(dofs) ** 2)
        assemble(assembly, form, columns, node, entries(packed), panel, dofs)
