"""Conjugate gradients with smoothed-aggregation multigrid, for one matrix of node blocks.

The multigrid is that of Vaněk, Mandel and Brezina. The nodes are gathered into aggregates once. The
work for each sample runs without the interpreter's lock.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sfem.basics.arrays import Floats
from sfem.linalg.aggregation import aggregate, tentative_prolongation
from sfem.linalg.lanes import after, entries, inlined, registers
from sfem.runtime.compiled import kernel

_COARSEST = 600
"""A level with no more unknowns than this is solved directly."""
_LEAST_PIVOT = 1e-11
"""The least ratio of a pivot to its diagonal entry, on the coarsest level."""
_POWER_STEPS = 6
_TOLERANCE = 1e-10
"""The energy norm of the error, relative to that of the solution, at which to stop."""


def tentative_prolongations(
    graph: sparse.csr_array, near_null_space: Floats
) -> list[sparse.bsr_array]:
    """Return the unsmoothed prolongation of each level, from the finest to the coarsest.

    Each reproduces the (nodes, dofs, m) near null space exactly on every aggregate. The list is
    empty if the matrix is small enough to be solved directly.
    """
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
    """The matrix of one level, and the transfers from and to the next coarser one."""

    matrix: sparse.bsr_array
    inverse_diagonal: Floats
    prolongation: sparse.bsr_array
    restriction: sparse.bsr_array


class Hierarchy:
    """The multigrid levels of one matrix.

    Raises `LinAlgError` if the coarsest level is not safely positive definite.
    """

    def __init__(self, matrix: sparse.bsr_array, tentative: list[sparse.bsr_array]) -> None:
        self._matrix = matrix
        self._levels = []
        for unsmoothed in tentative:
            level = _smoothed_level(matrix, unsmoothed)
            self._levels.append(level)
            matrix = level.restriction @ (matrix @ level.prolongation)
        # A small aggregate has fewer independent motions than coarse unknowns. The spare unknowns
        # have no entries, so they get a unit diagonal.
        coarsest = matrix.toarray() + np.diag(matrix.diagonal() == 0)
        self._root = linalg.cholesky(coarsest, check_finite=False)
        if not (self._root.diagonal() ** 2 > _LEAST_PIVOT * coarsest.diagonal()).all():
            raise linalg.LinAlgError

    def solve(self, loads: Floats, iterations: int) -> Floats | None:
        """Solve by preconditioned conjugate gradients. Return None if `iterations` are too few.

        It also returns None if the matrix proves not to be positive definite.
        """
        solution = np.zeros_like(loads)
        residual = loads.copy()
        direction = self._cycle(residual, 0)
        energy = initial_energy = residual @ direction
        for _ in range(iterations):
            if 0 <= energy <= _TOLERANCE**2 * initial_energy:
                return solution
            # Minimise along the direction. A length that is not positive shows an indefinite
            # matrix.
            forces = _times(self._matrix, direction)
            length = energy / (direction @ forces)
            if not length > 0:
                break
            solution += length * direction
            residual -= length * forces
            # Precondition the residual, and make it conjugate to the last direction.
            correction = self._cycle(residual, 0)
            previous_energy = energy
            energy = residual @ correction
            direction = correction + energy / previous_energy * direction
        return None

    def _cycle(self, loads: Floats, depth: int) -> Floats:
        """Apply a symmetric V-cycle to `loads`, from the level `depth` down.

        It is a forward Gauss-Seidel sweep, a correction from the next level, and a backward sweep.
        """
        if depth == len(self._levels):
            return linalg.cho_solve((self._root, False), loads, check_finite=False)
        matrix, inverse_diagonal, prolongation, restriction = self._levels[depth]
        solution = np.zeros_like(loads)
        _sweep(_blocks(matrix), inverse_diagonal, loads, solution, True)
        coarse_loads = _times(restriction, loads - _times(matrix, solution))
        solution += _times(prolongation, self._cycle(coarse_loads, depth + 1))
        _sweep(_blocks(matrix), inverse_diagonal, loads, solution, False)
        return solution


def _smoothed_level(matrix: sparse.bsr_array, tentative: sparse.bsr_array) -> _Level:
    """Build a level by smoothing the tentative prolongation with one step of damped Jacobi."""
    diagonal = matrix.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    # Estimate the spectral radius of D⁻¹A by power iteration. The damping ω is 4/3 over it.
    vector = np.random.default_rng(0).standard_normal(len(diagonal)) * np.sqrt(inverse)
    for _ in range(_POWER_STEPS):
        vector /= np.sqrt(vector @ (diagonal * vector))
        vector = inverse * _times(matrix, vector)
    damping = 4 / 3 / np.sqrt(vector @ (diagonal * vector))
    # P = (I - ω D⁻¹A) P_tentative.
    change = matrix @ tentative
    change.data *= np.repeat(
        damping * inverse.reshape(-1, matrix.blocksize[0], 1), np.diff(change.indptr), axis=0
    )
    prolongation = tentative - change
    return _Level(matrix, inverse, prolongation, prolongation.T)


class _Blocks(NamedTuple):
    """A block sparse matrix as the kernels take it.

    The lengths of `down` and `across` are the rows and the columns of a block.
    """

    starts: Any
    columns: Any
    values: Floats
    down: tuple[int, ...]
    across: tuple[int, ...]


def _blocks(matrix: sparse.bsr_array) -> _Blocks:
    """Unpack a block sparse matrix into the arrays and block sizes that the kernels take."""
    down, across = matrix.blocksize
    return _Blocks(
        matrix.indptr, matrix.indices, matrix.data.reshape(-1), (0,) * down, (0,) * across
    )


def _times(matrix: sparse.bsr_array, vector: Floats) -> Floats:
    """Return the product of a block sparse matrix and a vector."""
    product = np.empty(matrix.shape[0])
    _multiply(_blocks(matrix), vector, product)
    return product


@kernel(fastmath={"contract", "reassoc"})
def _multiply(blocks: _Blocks, vector: Floats, out: Floats) -> None:
    """Write the product of the matrix and `vector` into `out`."""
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
    """Improve `vector` in place by one Gauss-Seidel sweep, forwards or backwards."""
    size = len(blocks.down)
    rows = len(blocks.starts) - 1
    for count in range(rows):
        row = count if forwards else rows - 1 - count
        sums = registers(entries(vector))
        diagonal_block = _add_row(blocks, row, entries(vector), sums)
        # Relax the node's unknowns in turn, and keep its row sums up to date.
        for turn in range(size):
            j = turn if forwards else size - 1 - turn
            change = inverse_diagonal[row * size + j] * (loads[row * size + j] - sums[j])
            vector[row * size + j] += change
            for i in range(size):
                sums[i] += diagonal_block[i * size + j] * change


@inlined
def _add_row(blocks: _Blocks, row: int, vector: Any, sums: Any) -> Any:
    """Add one row of blocks times `vector` to `sums`, and return the row's diagonal block.

    If the row has no diagonal block, the result is the matrix's first block, and means nothing.
    """
    down = len(blocks.down)
    across = len(blocks.across)
    diagonal_block = entries(blocks.values)
    for index in range(entries(blocks.starts)[row], entries(blocks.starts)[row + 1]):
        block = after(entries(blocks.values), index * down * across)
        column = entries(blocks.columns)[index]
        diagonal_block = block if column == row else diagonal_block
        for i in range(down):
            for j in range(across):
                sums[i] += block[i * across + j] * vector[column * across + j]
    return diagonal_block
