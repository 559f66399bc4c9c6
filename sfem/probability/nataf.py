"""The Nataf relation between the correlation of two normals and that of their transforms.

The relation is that of Liu and Der Kiureghian (1986).

Expand each standardised transform in Hermite polynomials, with coefficients a and b. Mehler's
formula then makes the relation a power series, ``rho = Σ aₖ bₖ rho_normalᵏ``, which is cheap on any
number of pairs.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import gauss_hermite
from sfem.probability.base import Marginal

_NODES = 96  # of the Gauss-Hermite rule
_TERMS = 64  # the most that a series has
_NEGLIGIBLE = 1e-17  # the share of the variance below which the last terms are dropped


def hermite_coefficients(marginal: Marginal) -> Floats:
    """Return the Hermite coefficients of the standardised transform, (x(z) - mean) / std.

    They are those of the orders 1, 2, ..., with the shape (terms, *shape of the parameters). Their
    squares sum to one.
    """
    if not np.all(np.isfinite(marginal.std)):
        raise InputError(f"{marginal} has no finite variance, so it has no correlation")
    z, projection = _projection()
    shape = np.shape(marginal.from_normal(0.0))
    values = (marginal.from_normal(z.reshape(-1, *[1] * len(shape))) - marginal.mean) / marginal.std
    coefficients = np.tensordot(projection, values, axes=1)
    coefficients /= np.linalg.norm(coefficients, axis=0)
    # Drop the last terms where they are negligible at every point.
    largest = (coefficients**2).reshape(_TERMS, -1).max(axis=1)
    return coefficients[: np.flatnonzero(largest > _NEGLIGIBLE)[-1] + 1]


def series_correlation(first: Floats, second: Floats, normal: ArrayLike) -> Floats:
    """Return the physical correlation of two variables whose normals have the correlation `normal`.

    `first` and `second` are the variables' Hermite coefficients. The marginals' parameters and
    `normal` broadcast together.
    """
    total = np.zeros(())
    for a, b in reversed(list(zip(first, second, strict=False))):  # Horner's scheme
        total = (total + a * b) * normal
    return total


def normal_correlation(first: Marginal, second: Marginal, physical: ArrayLike) -> Floats:
    """Return the correlation of the underlying normals that gives a `physical` correlation.

    If there is none, raise `InputError` with the range that the two distributions can reach.
    """
    return invert_series(hermite_coefficients(first), hermite_coefficients(second), physical)


def invert_series(first: Floats, second: Floats, physical: ArrayLike) -> Floats:
    """Return the correlation of the underlying normals that gives a `physical` correlation.

    `first` and `second` are the two variables' Hermite coefficients. A correlation that they cannot
    reach raises `InputError`.
    """
    # The target must lie between the correlations that normals with -1 and 1 give.
    least = series_correlation(first, second, -1.0)
    most = series_correlation(first, second, 1.0)
    least = np.minimum(least, 0)  # the square of a normal near zero cannot go negative at all
    target, least, most = np.broadcast_arrays(np.asarray(physical, dtype=float), least, most)
    beyond = ~((least - 1e-9 <= target) & (target <= most + 1e-9))
    if beyond.any():
        raise InputError(
            f"these two distributions cannot have a correlation of {target[beyond][0]:.4g}; "
            f"they can reach from {least[beyond][0]:.4g} to {most[beyond][0]:.4g}"
        )

    # Newton's method, kept inside a shrinking bracket [low, high].
    terms = [a * b for a, b in zip(first, second, strict=False)]
    low = np.where(target < 0, -1.0, 0.0)
    high = np.where(target > 0, 1.0, 0.0)
    normal = np.clip(target, -1, 1)
    for _ in range(100):
        # The series less the target, and its derivative, by Horner's scheme.
        value = np.zeros(())
        slope = np.zeros(())
        for term in (*reversed(terms), -target):
            slope = slope * normal + value
            value = value * normal + term
        low = np.where(value <= 0, normal, low)
        high = np.where(value >= 0, normal, high)
        # Take Newton's step if it stays in the bracket, and bisect otherwise.
        with np.errstate(all="ignore"):
            newton = normal - value / slope
        previous = normal
        normal = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if np.all(np.abs(normal - previous) < 1e-14):
            break
    return normal


@cache
def _projection() -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes, and the matrix from a function's values there to its expansion.

    The matrix, (terms, nodes), gives the coefficients of the orthonormal Hermite polynomials of the
    orders 1, 2, ...
    """
    z, weights = gauss_hermite(_NODES)
    rows = [np.ones_like(z), z]
    for order in range(1, _TERMS):
        rows.append((z * rows[-1] - np.sqrt(order) * rows[-2]) / np.sqrt(order + 1))
    return z, np.array(rows[1:]) * weights
