"""The Nataf relation between the correlations of two normals and of their transforms (Liu and Der Kiureghian, 1986).

Expand each standardised transform in Hermite polynomials, with coefficients a and b. Mehler's formula then makes the
relation a power series, ``rho = Σ aₖ bₖ rho_normalᵏ``, which is cheap on any number of pairs.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import gauss_hermite
from sfem.probability.base import Marginal

_NODES = 96
_TERMS = 64
_NEGLIGIBLE = 1e-17


def hermite_coefficients(marginal: Marginal) -> Floats:
    """Coefficients (terms, *parameter shape) of orders 1, 2, ... of the standardised transform; squares sum to one."""
    if not np.all(np.isfinite(marginal.std)):
        raise InputError(f"{marginal} has no finite variance, so it has no correlation")
    z, projection = _projection()
    shape = np.shape(marginal.from_normal(0.0))
    values = (marginal.from_normal(z.reshape(-1, *[1] * len(shape))) - marginal.mean) / marginal.std
    coefficients = np.tensordot(projection, values, axes=1)
    coefficients /= np.linalg.norm(coefficients, axis=0)
    largest = (coefficients**2).reshape(_TERMS, -1).max(axis=1)
    return coefficients[: np.flatnonzero(largest > _NEGLIGIBLE)[-1] + 1]


def series_correlation(first: Floats, second: Floats, normal: ArrayLike) -> Floats:
    """The correlation of two variables with these coefficients, whose underlying normals have the correlation `normal`.

    The marginals' parameters and `normal` broadcast together.
    """
    total = np.zeros(())
    for a, b in reversed(list(zip(first, second, strict=False))):
        total = (total + a * b) * normal
    return total


def normal_correlation(first: Marginal, second: Marginal, physical: ArrayLike) -> Floats:
    """The inverse of `series_correlation`. Raises `InputError`, with the range that can be had, if there is none."""
    return invert_series(hermite_coefficients(first), hermite_coefficients(second), physical)


def invert_series(first: Floats, second: Floats, physical: ArrayLike) -> Floats:
    """`normal_correlation` from coefficients that are already at hand."""
    least, most = series_correlation(first, second, -1.0), series_correlation(first, second, 1.0)
    least = np.minimum(least, 0)  # the square of a normal near zero cannot go negative at all
    target, least, most = np.broadcast_arrays(np.asarray(physical, dtype=float), least, most)
    if (beyond := ~((least - 1e-9 <= target) & (target <= most + 1e-9))).any():
        raise InputError(
            f"these two distributions cannot have a correlation of {target[beyond][0]:.4g}; "
            f"they can reach from {least[beyond][0]:.4g} to {most[beyond][0]:.4g}"
        )
    terms = [a * b for a, b in zip(first, second, strict=False)]
    low, high = np.where(target < 0, -1.0, 0.0), np.where(target > 0, 1.0, 0.0)
    normal = np.clip(target, -1, 1)
    for _ in range(100):  # Newton's method, kept inside a shrinking bracket
        value, slope = np.zeros(()), np.zeros(())
        for term in (*reversed(terms), -target):
            value, slope = value * normal + term, slope * normal + value
        low, high = np.where(value <= 0, normal, low), np.where(value >= 0, normal, high)
        with np.errstate(all="ignore"):
            step = normal - value / slope
        previous, normal = normal, np.where((low <= step) & (step <= high), step, (low + high) / 2)
        if np.all(np.abs(normal - previous) < 1e-14):
            break
    return normal


@cache
def _projection() -> tuple[Floats, Floats]:
    """Nodes, and the matrix that takes values there to coefficients of the orthonormal Hermite polynomials."""
    z, weights = gauss_hermite(_NODES)
    rows = [np.ones_like(z), z]
    for order in range(1, _TERMS):
        rows.append((z * rows[-1] - np.sqrt(order) * rows[-2]) / np.sqrt(order + 1))
    return z, np.array(rows[1:]) * weights
