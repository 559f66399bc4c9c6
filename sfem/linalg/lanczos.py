"""The leading eigenpairs of a symmetric matrix that is known by its products.

ARPACK follows one vector, and so can miss a repeated eigenvalue, of which a symmetrical domain has many. A block of
vectors finds up to as many copies as it is wide.
"""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats
from sfem.runtime.memory import require_memory

_WIDTH = 6  # the most that a cube's symmetry repeats an eigenvalue


def leading_eigenpairs(
    product: Callable[[Floats], Floats], size: int, count: int, tolerance: float
) -> tuple[Floats, Floats]:
    """The `count` largest eigenvalues, falling, and their eigenvectors as rows, by the block Lanczos method.

    `product` multiplies (k, size) rows by the matrix. The search ends when each residual is below `tolerance` times its
    eigenvalue, or, in a spectrum too flat for that, with the best pairs that a bounded basis holds.
    """
    most = min(size, 5 * count + 300) // _WIDTH * _WIDTH
    require_memory(
        8 * size * (most + count),
        f"Finding {count} modes on {size:,} points",
        "Keep fewer modes, or all",
    )
    basis, projected = np.empty((most, size)), np.zeros((most, most))
    block = _orthonormal(np.random.default_rng(0).standard_normal((_WIDTH, size)))
    next_check = 2 * count
    for used in range(_WIDTH, most + 1, _WIDTH):
        basis[used - _WIDTH : used] = block
        recent = slice(max(used - 2 * _WIDTH, 0), used)
        rest = product(block)
        projected[used - _WIDTH : used, recent] = overlap = rest @ basis[recent].T
        rest -= overlap @ basis[recent]
        block = _orthogonal_to(basis[:used], rest)
        if used >= min(next_check, most):
            values, vectors = (
                each[..., : -count - 1 : -1] for each in np.linalg.eigh(projected[:used, :used])
            )
            residuals = np.linalg.norm(block @ rest.T @ vectors[-_WIDTH:], axis=0)
            if used == most or np.all(residuals <= tolerance * np.abs(values) + 1e-13 * values[0]):
                break
            next_check = used + used // 12
    return values, vectors.T @ basis[:used]


def _orthogonal_to(basis: Floats, rows: Floats) -> Floats:
    """Orthonormal rows, clear of the round-off that leads back into `basis`."""
    for _ in range(3):
        rows = _orthonormal(rows)
        overlap = rows @ basis.T
        rows = rows - overlap @ basis
        if np.abs(overlap).max() < 1e-8:
            return rows
    return _orthonormal(rows)


def _orthonormal(rows: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)
