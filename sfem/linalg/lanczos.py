"""The leading eigenpairs of a symmetric matrix that is known by its products.

ARPACK follows one vector, and so can miss a repeated eigenvalue, of which a symmetrical domain has
many. A block of vectors finds up to as many copies as it is wide.
"""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats
from sfem.runtime.memory import require_memory

_WIDTH = 6
"""The vectors in a block: the highest multiplicity that the symmetry of a cube can cause."""


def leading_eigenpairs(
    product: Callable[[Floats], Floats], size: int, count: int, tolerance: float
) -> tuple[Floats, Floats]:
    """Return the `count` largest eigenvalues, in falling order, and their eigenvectors as rows.

    The method is block Lanczos. `product` multiplies (k, size) rows by the matrix. The search ends
    when each residual is below `tolerance` times its eigenvalue. If the spectrum is too flat for
    that, it ends with the best pairs that a basis of bounded size holds.
    """
    largest_basis = min(size, 5 * count + 300) // _WIDTH * _WIDTH
    require_memory(
        8 * size * (largest_basis + count),
        f"Finding {count} modes on {size:,} points",
        "Keep fewer modes, or all",
    )
    basis = np.empty((largest_basis, size))
    projected = np.zeros((largest_basis, largest_basis))
    block = _orthonormal(np.random.default_rng(0).standard_normal((_WIDTH, size)))
    next_check = 2 * count
    for used in range(_WIDTH, largest_basis + 1, _WIDTH):
        # Extend the basis and the block tridiagonal projection of the matrix.
        basis[used - _WIDTH : used] = block
        recent = slice(max(used - 2 * _WIDTH, 0), used)
        remainder = product(block)
        projected[used - _WIDTH : used, recent] = overlap = remainder @ basis[recent].T
        remainder -= overlap @ basis[recent]
        block = _orthogonal_to(basis[:used], remainder)
        if used >= min(next_check, largest_basis):
            # Take the leading Ritz pairs, and estimate their residuals.
            values, vectors = np.linalg.eigh(projected[:used, :used])
            values = values[: -count - 1 : -1]
            vectors = vectors[:, : -count - 1 : -1]
            residuals = np.linalg.norm(block @ remainder.T @ vectors[-_WIDTH:], axis=0)
            if used == largest_basis or np.all(
                residuals <= tolerance * np.abs(values) + 1e-13 * values[0]
            ):
                break
            next_check = used + used // 12
    return values, vectors.T @ basis[:used]


def _orthogonal_to(basis: Floats, rows: Floats) -> Floats:
    """Orthonormalise `rows` against `basis`, repeating until no rounding error is left."""
    for _ in range(3):
        rows = _orthonormal(rows)
        overlap = rows @ basis.T
        rows = rows - overlap @ basis
        if np.abs(overlap).max() < 1e-8:
            return rows
    return _orthonormal(rows)


def _orthonormal(rows: Floats) -> Floats:
    """Return orthonormal rows that span the given ones."""
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)
