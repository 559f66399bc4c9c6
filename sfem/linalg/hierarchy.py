"""Smoothed-aggregation multigrid (Vaněk, Mandel and Brezina) and conjugate gradients, for one matrix of node blocks.

The nodes are gathered into aggregates once. The work for each sample runs without the interpreter's lock.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sfem.basics.arrays import Floats
from sfem.linalg.aggregation import aggregate, tentative_prolongation
from sfem.linalg.lanes import after, entries, inlined, registers
from sfem.runtime.compiled import kernel

_COARSEST = 600  # unknowns that are solved for directly
_LEAST_PIVOT = 1e-11  # of its diagonal entry, on the coarsest level
_POWER_STEPS = 6
_TOLERANCE = 1e-10  # of the error's energy norm, relative to the solution's


def tentative_prolongations(
    graph: sparse.csr_array, near_null_space: Floats
) -> list[sparse.bsr_array]:
    """For each level, the map from the (nodes, dofs, m) near null space of its aggregates to its own unknowns."""
    motions = near_null_space
    prolongations = []
    while motions.shape[0] * motions.shape[1] > _COARSEST:
        members = aggregate(graph)
        if not members.nnz:
            break
        prolongation, motions = tentative_prolongation(members, motions)
        prolongations.append(prolongation)
        graph = sparse.csr_array(members.T @ graph @ members, dtype=bool)
    return prolongations


class _Level(NamedTuple):
    matrix: sparse.bsr_array
    inverse_diagonal: Floats
    prolongation: sparse.bsr_array
    restriction: sparse.bsr_array


class Hierarchy:
    """The levels of one matrix. Raises `LinAlgError` if the coarsest is not safely positive definite."""

    def __init__(self, matrix: sparse.bsr_array, tentative: list[sparse.bsr_array]) -> None:
        self._matrix = matrix
        self._levels = []
        for rough in tentative:
            self._levels.append(level := _smoothed(matrix, rough))
            matrix = level.restriction @ (matrix @ level.prolongation)
        # An aggregate of few nodes has fewer motions than unknowns, and the others have no entries.
        coarsest = matrix.toarray() + np.diag(matrix.diagonal() == 0)
        self._root = linalg.cholesky(coarsest, check_finite=False)
        if not (self._root.diagonal() ** 2 > _LEAST_PIVOT * coarsest.diagonal()).all():
            raise linalg.LinAlgError

    def solve(self, loads: Floats, iterations: int) -> Floats | None:
        """The solution, or None if so many iterations do not reach it."""
        solution, residual = np.zeros_like(loads), loads.copy()
        direction = self._cycle(residual, 0)
        energy = first = residual @ direction
        for _ in range(iterations):
            if 0 <= energy <= _TOLERANCE**2 * first:
                return solution
            forces = _times(self._matrix, direction)
            length = energy / (direction @ forces)
            if not length > 0:
                break
            solution += length * direction
            residual -= length * forces
            correction = self._cycle(residual, 0)
            before, energy = energy, residual @ correction
            direction = correction + energy / before * direction
        return None

    def _cycle(self, loads: Floats, depth: int) -> Floats:
        """A symmetric V-cycle: a Gauss-Seidel sweep forwards, a correction from the next level, a sweep backwards."""
        if depth == len(self._levels):
            return linalg.cho_solve((self._root, False), loads, check_finite=False)
        matrix, inverse_diagonal, prolongation, restriction = self._levels[depth]
        solution = np.zeros_like(loads)
        _sweep(_blocks(matrix), inverse_diagonal, loads, solution, True)
        solution += _times(
            prolongation,
            self._cycle(_times(restriction, loads - _times(matrix, solution)), depth + 1),
        )
        _sweep(_blocks(matrix), inverse_diagonal, loads, solution, False)
        return solution


def _smoothed(matrix: sparse.bsr_array, rough: sparse.bsr_array) -> _Level:
    """The level whose prolongation is the rough one after a step of damped Jacobi."""
    diagonal = matrix.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    vector = np.random.default_rng(0).standard_normal(len(diagonal)) * np.sqrt(inverse)
    for _ in range(_POWER_STEPS):
        vector /= np.sqrt(vector @ (diagonal * vector))
        vector = inverse * _times(matrix, vector)
    damping = 4 / 3 / np.sqrt(vector @ (diagonal * vector))
    change = matrix @ rough
    change.data *= np.repeat(
        damping * inverse.reshape(-1, matrix.blocksize[0], 1), np.diff(change.indptr), axis=0
    )
    prolongation = rough - change
    return _Level(matrix, inverse, prolongation, prolongation.T)


class _Blocks(NamedTuple):
    """A matrix as the kernels take it. The lengths of the tuples tell them the size of a block."""

    starts: Any
    columns: Any
    values: Floats
    down: tuple[int, ...]
    across: tuple[int, ...]


def _blocks(matrix: sparse.bsr_array) -> _Blocks:
    down, across = matrix.blocksize
    return _Blocks(
        matrix.indptr, matrix.indices, matrix.data.reshape(-1), (0,) * down, (0,) * across
    )


def _times(matrix: sparse.bsr_array, vector: Floats) -> Floats:
    product = np.empty(matrix.shape[0])
    _multiply(_blocks(matrix), vector, product)
    return product


@kernel(fastmath={"contract", "reassoc"})
def _multiply(blocks: _Blocks, vector: Floats, out: Floats) -> None:
    size = len(blocks.down)
    for row in range(len(blocks.starts) - 1):
        sums = registers(entries(out))
        _add_row(blocks, row, entries(vector), sums)
        for i in range(size):
            out[row * size + i] = sums[i]


@kernel(fastmath={"contract", "reassoc"})
def _sweep(
    blocks: _Blocks, inverse_diagonal: Floats, loads: Floats, vector: Floats, forwards: bool
) -> None:
    size, rows = len(blocks.down), len(blocks.starts) - 1
    for count in range(rows):
        row, sums = count if forwards else rows - 1 - count, registers(entries(vector))
        own = _add_row(blocks, row, entries(vector), sums)
        for turn in range(size):
            j = turn if forwards else size - 1 - turn
            change = inverse_diagonal[row * size + j] * (loads[row * size + j] - sums[j])
            vector[row * size + j] += change
            for i in range(size):
                sums[i] += own[i * size + j] * change


@inlined
def _add_row(blocks: _Blocks, row: int, vector: Any, sums: Any) -> Any:
    """Add the product of one row of blocks to `sums`. Returns its diagonal block."""
    down, across, own = len(blocks.down), len(blocks.across), entries(blocks.values)
    for index in range(entries(blocks.starts)[row], entries(blocks.starts)[row + 1]):
        block, column = (
            after(entries(blocks.values), index * down * across),
            entries(blocks.columns)[index],
        )
        own = block if column == row else own
        for i in range(down):
            for j in range(across):
                sums[i] += block[i * across + j] * vector[column * across + j]
    return own
