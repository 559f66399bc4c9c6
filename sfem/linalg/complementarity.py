"""Batches of the horizontal linear complementarity problem ``A max(s, 0) + B min(s, 0) = f``.

All samples share one sparse pattern. Newton's method is exact once it has the signs of s, which it
usually finds in a few steps. Each step is a sparse LU factorisation without pivoting, several
samples at a time, so A and B should be close to diagonally dominant by columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg.direct import require_room
from sfem.linalg.lanes import LANES, aligned_empty, entries, filled, step
from sfem.linalg.ordering import analyse
from sfem.linalg.pattern import Pattern
from sfem.linalg.solver import as_rows
from sfem.linalg.symbolic import lay_out, starts
from sfem.runtime.compiled import kernel

_PLAIN_STEPS = 12
"""After so many steps, each step flips only some of the wrong signs, which breaks a cycle."""
_MOST_STEPS = 80


class _Sparsity(NamedTuple):
    """The patterns of the matrix, and of L and U off their diagonals.

    All are stored by columns, in the `order` of elimination. `entry_sources` gives the position of
    each entry of the matrix among the caller's values.
    """

    order: Ints
    entry_starts: Ints
    entry_rows: Ints
    entry_sources: Ints
    lower_starts: Ints
    lower_rows: Ints
    upper_starts: Ints
    upper_rows: Ints


class Complementarity:
    """The solver for a pattern of distinct entries, with one free unknown at each node."""

    def __init__(self, pattern: Pattern) -> None:
        _, graph, elimination = analyse(pattern)
        require_room(16 * LANES * elimination.entries, "Factorising the matrix")
        size = len(pattern.free)
        # The pattern is symmetric, so L has that of the Cholesky factor, and U its transpose.
        panels = lay_out(graph, elimination, widest=1, padding=0.0)
        factor = sparse.csc_array(
            (np.ones(len(panels.rows)), panels.rows, panels.row_starts), shape=(size, size)
        )
        lower = sparse.tril(factor, -1, "csc").sorted_indices()
        upper = sparse.tril(factor, -1, "csr").sorted_indices()
        rows, columns = np.argsort(elimination.order)[pattern.entries]
        sources = np.argsort(columns, kind="stable")
        self._plan = _Sparsity(
            order=elimination.order,
            entry_starts=starts(np.bincount(columns, minlength=size)),
            entry_rows=rows[sources],
            entry_sources=sources,
            lower_starts=lower.indptr.astype(np.int64),
            lower_rows=lower.indices.astype(np.int64),
            upper_starts=upper.indptr.astype(np.int64),
            upper_rows=upper.indices.astype(np.int64),
        )
        # For transposing: the position of the entry (j, i) for each entry (i, j).
        keys = rows * size + columns
        self._rows, self._columns = pattern.entries
        self._mirrored = np.argsort(keys)[np.searchsorted(np.sort(keys), columns * size + rows)]

    def solve(
        self, positive: Floats, negative: Floats, loads: Floats, guess: Bools, tolerance: float
    ) -> Floats:
        """Solve A max(s, 0) + B min(s, 0) = `loads` for the (n, size) solutions s.

        `positive` and `negative` are the (n, entries) values of A and of B. `guess` marks the
        unknowns that are expected to be positive. An unknown within `tolerance` of zero may have
        either sign. A sample whose signs do not settle gets NaN.
        """
        plan = self._plan
        count = max(map(len, (positive, negative, loads)))
        entry_count = len(self._rows)
        given = (
            as_rows(positive, entry_count),
            as_rows(negative, entry_count),
            as_rows(loads, len(guess)),
        )
        # A and B; the loads, signs, solution, one column and the pivots; L and U.
        sizes = (entry_count,) * 2 + (len(guess),) * 5 + (len(plan.lower_rows),) * 2
        arrays = tuple(aligned_empty(size, LANES) for size in sizes)
        solutions = np.empty((count, len(guess)))
        _run(plan, given, guess.astype(float), tolerance, arrays, solutions)
        return solutions

    def adjoint(
        self, positive: Floats, negative: Floats, solutions: Floats, seeds: Floats
    ) -> Floats:
        """Solve Jᵀ x = `seeds`, where J is the Jacobian at the `solutions`.

        J takes its column from A where the unknown is positive, and from B elsewhere. `positive`
        and `negative` are the values of A and of B, as for `solve`.
        """
        transposed = np.where(solutions[:, self._columns] > 0, positive, negative)[
            :, self._mirrored
        ]
        return self.solve(transposed, transposed, seeds, np.ones(seeds.shape[1], bool), np.inf)


@kernel(_nrt=False)
def _run(
    plan: _Sparsity, given: tuple, guess: Floats, tolerance: float, arrays: tuple, solutions: Floats
) -> None:
    """Solve every sample by Newton's method on the signs of s, one group of SIMD lanes at a time.

    `given` holds the values of A, those of B, and the loads. `arrays` is working memory. A sign, as
    in the initial `guess`, is stored as 1 for a positive unknown, and 0 for a negative one. A
    sample whose signs have not settled in `_MOST_STEPS` steps gets NaN in `solutions`.
    """
    positive = arrays[0]
    negative = arrays[1]
    loads = arrays[2]
    signs = arrays[3]
    found = arrays[4]
    column = arrays[5]
    for first in range(0, len(solutions), LANES):
        # Copy the samples into the lanes. Spare lanes repeat the last sample.
        for lane in range(LANES):
            a = given[0][min(first + lane, len(given[0]) - 1)]
            b = given[1][min(first + lane, len(given[1]) - 1)]
            for entry, source in enumerate(plan.entry_sources):
                positive[entry, lane] = a[source]
                negative[entry, lane] = b[source]
            f = given[2][min(first + lane, len(given[2]) - 1)]
            for j, unknown in enumerate(plan.order):
                loads[j, lane] = f[unknown]
                signs[j, lane] = guess[unknown]
                column[j, lane] = 0.0
        # Solve, and flip the signs that prove wrong. `unsettled` has one bit for each lane.
        unsettled = 0
        for number in range(_MOST_STEPS):
            _newton_step(plan, arrays)
            unsettled = 0
            for j in range(len(signs)):
                # In later steps a hash picks a third of the unknowns.
                may_flip = (
                    number < _PLAIN_STEPS
                    or ((j + 1) * (2 * number + 1) * 2654435761 >> 13) % 3 == 0
                )
                for lane in range(LANES):
                    if (1 - 2 * signs[j, lane]) * found[j, lane] > tolerance:
                        unsettled |= 1 << lane
                        signs[j, lane] = 1 - signs[j, lane] if may_flip else signs[j, lane]
            if not unsettled:
                break
        for lane in range(min(LANES, len(solutions) - first)):
            for j, unknown in enumerate(plan.order):
                solutions[first + lane, unknown] = (
                    np.nan if unsettled >> lane & 1 else found[j, lane]
                )


@step
def _newton_step(plan: _Sparsity, arrays: tuple) -> None:
    """Factorise the matrix of the current signs by left-looking LU, and solve with it.

    Column j is that of A where s_j is taken as positive, and that of B elsewhere. The solution s is
    written to ``arrays[4]``.
    """
    positive = entries(arrays[0])
    negative = entries(arrays[1])
    loads = entries(arrays[2])
    signs = entries(arrays[3])
    found = entries(arrays[4])
    column = entries(arrays[5])
    pivots = entries(arrays[6])
    lower = entries(arrays[7])
    upper = entries(arrays[8])
    zero = filled(found, 0.0)
    lower_starts = entries(plan.lower_starts)
    lower_rows = entries(plan.lower_rows)
    upper_starts = entries(plan.upper_starts)
    upper_rows = entries(plan.upper_rows)
    size = len(plan.order)
    for j in range(size):
        found[j] = loads[j]
    for j in range(size):
        # Take column j from A or from B.
        for entry in range(plan.entry_starts[j], plan.entry_starts[j + 1]):
            column[entries(plan.entry_rows)[entry]] = (
                signs[j] * positive[entry] + (1.0 - signs[j]) * negative[entry]
            )
        # Subtract the earlier columns, which gives column j of U.
        for above in range(upper_starts[j], upper_starts[j + 1]):
            k = upper_rows[above]
            upper[above] = factor = column[k]
            column[k] = zero
            for below in range(lower_starts[k], lower_starts[k + 1]):
                column[lower_rows[below]] -= lower[below] * factor
        # Divide by the pivot for column j of L, and substitute forwards.
        pivots[j] = inverse = 1.0 / column[j]
        column[j] = zero
        for below in range(lower_starts[j], lower_starts[j + 1]):
            row = lower_rows[below]
            lower[below] = column[row] * inverse
            column[row] = zero
            found[row] -= lower[below] * found[j]
    # Substitute backwards.
    for j in range(size - 1, -1, -1):
        found[j] = known = found[j] * pivots[j]
        for above in range(upper_starts[j], upper_starts[j + 1]):
            found[upper_rows[above]] -= upper[above] * known
