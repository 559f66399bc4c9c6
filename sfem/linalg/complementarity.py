"""``A max(s, 0) + B min(s, 0) = f`` for a batch: a horizontal linear complementarity problem on one sparse pattern.

Newton's method is exact once it has the signs of s, which it usually finds in a few steps. Each is a sparse LU without
pivoting, several samples at a time, so A and B should be close to diagonally dominant by columns.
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

_PLAIN_STEPS, _MOST_STEPS = 12, 80
"""After so many steps only some of the wrong signs are turned in each, which breaks a cycle; and then it gives up."""


class _Plan(NamedTuple):
    """By columns, in the order of elimination: the given entries, and the rows of L and of U off the diagonal."""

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
        panels, size = lay_out(graph, elimination, widest=1, padding=0.0), len(pattern.free)
        lower = sparse.csc_array(
            (np.ones(len(panels.rows)), panels.rows, panels.row_starts), shape=(size, size)
        )
        triangles = (
            sparse.tril(lower, -1, "csc").sorted_indices(),
            sparse.tril(lower, -1, "csr").sorted_indices(),
        )
        rows, columns = np.argsort(elimination.order)[pattern.entries]
        sources = np.argsort(columns, kind="stable")
        arrays = (
            each.astype(np.int64)
            for triangle in triangles
            for each in (triangle.indptr, triangle.indices)
        )
        by_column = starts(np.bincount(columns, minlength=size)), rows[sources], sources
        self._plan = _Plan(elimination.order, *by_column, *arrays)
        keys = rows * size + columns
        self._rows, self._columns = pattern.entries
        self._mirrored = np.argsort(keys)[np.searchsorted(np.sort(keys), columns * size + rows)]

    def solve(
        self, positive: Floats, negative: Floats, loads: Floats, guess: Bools, tolerance: float
    ) -> Floats:
        """The (n, size) solutions for the (n, entries) values of A and B; NaN where the signs do not settle.

        `guess` says which unknowns are expected to be positive. One within `tolerance` of zero may have either sign.
        """
        plan, count = self._plan, max(map(len, (positive, negative, loads)))
        given = tuple(
            as_rows(a, len(b))
            for a, b in zip(
                (positive, negative, loads), (self._rows, self._rows, guess), strict=True
            )
        )
        sizes = (len(self._rows),) * 2 + (len(guess),) * 5 + (len(plan.lower_rows),) * 2
        solutions = np.empty((count, len(guess)))
        _run(
            plan,
            given,
            guess.astype(float),
            tolerance,
            tuple(aligned_empty(each, LANES) for each in sizes),
            solutions,
        )
        return solutions

    def adjoint(
        self, positive: Floats, negative: Floats, solutions: Floats, seeds: Floats
    ) -> Floats:
        """Solve with the transpose of the matrix that belongs to the signs of some solutions."""
        turned = np.where(solutions[:, self._columns] > 0, positive, negative)[:, self._mirrored]
        return self.solve(turned, turned, seeds, np.ones(seeds.shape[1], bool), np.inf)


@kernel(_nrt=False)
def _run(
    plan: _Plan, given: tuple, guess: Floats, tolerance: float, room: tuple, solutions: Floats
) -> None:
    positive, negative, loads, signs, found, column = (
        room[0],
        room[1],
        room[2],
        room[3],
        room[4],
        room[5],
    )
    for first in range(0, len(solutions), LANES):
        for lane in range(LANES):
            a, b = (
                given[0][min(first + lane, len(given[0]) - 1)],
                given[1][min(first + lane, len(given[1]) - 1)],
            )
            for entry, source in enumerate(plan.entry_sources):
                positive[entry, lane], negative[entry, lane] = a[source], b[source]
            f = given[2][min(first + lane, len(given[2]) - 1)]
            for j, unknown in enumerate(plan.order):
                loads[j, lane], signs[j, lane], column[j, lane] = f[unknown], guess[unknown], 0.0
        unsettled = 0
        for number in range(_MOST_STEPS):
            _newton_step(plan, room)
            unsettled = 0
            for j in range(len(signs)):
                turn = (
                    number < _PLAIN_STEPS
                    or ((j + 1) * (2 * number + 1) * 2654435761 >> 13) % 3 == 0
                )
                for lane in range(LANES):
                    if (1 - 2 * signs[j, lane]) * found[j, lane] > tolerance:
                        unsettled |= 1 << lane
                        signs[j, lane] = 1 - signs[j, lane] if turn else signs[j, lane]
            if not unsettled:
                break
        for lane in range(min(LANES, len(solutions) - first)):
            for j, unknown in enumerate(plan.order):
                solutions[first + lane, unknown] = (
                    np.nan if unsettled >> lane & 1 else found[j, lane]
                )


@step
def _newton_step(plan: _Plan, room: tuple) -> None:
    """Factorise the matrix of the present signs by columns, left-looking, and solve with it."""
    positive, negative, loads, signs = (
        entries(room[0]),
        entries(room[1]),
        entries(room[2]),
        entries(room[3]),
    )
    found, column, pivots = entries(room[4]), entries(room[5]), entries(room[6])
    lower, upper, zero = entries(room[7]), entries(room[8]), filled(found, 0.0)
    lower_starts, lower_rows = entries(plan.lower_starts), entries(plan.lower_rows)
    upper_starts, upper_rows = entries(plan.upper_starts), entries(plan.upper_rows)
    size = len(plan.order)
    for j in range(size):
        found[j] = loads[j]
    for j in range(size):
        for entry in range(plan.entry_starts[j], plan.entry_starts[j + 1]):
            column[entries(plan.entry_rows)[entry]] = (
                signs[j] * positive[entry] + (1.0 - signs[j]) * negative[entry]
            )
        for above in range(upper_starts[j], upper_starts[j + 1]):
            k = upper_rows[above]
            upper[above] = factor = column[k]
            column[k] = zero
            for below in range(lower_starts[k], lower_starts[k + 1]):
                column[lower_rows[below]] -= lower[below] * factor
        pivots[j] = inverse = 1.0 / column[j]
        column[j] = zero
        for below in range(lower_starts[j], lower_starts[j + 1]):
            row = lower_rows[below]
            lower[below], column[row] = column[row] * inverse, zero
            found[row] -= lower[below] * found[j]
    for j in range(size - 1, -1, -1):
        found[j] = known = found[j] * pivots[j]
        for above in range(upper_starts[j], upper_starts[j + 1]):
            found[upper_rows[above]] -= upper[above] * known
