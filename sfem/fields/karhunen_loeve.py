"""Karhunen-Loève modes by Nyström's method: the eigenvectors of the covariance matrix, weighted by quadrature.

For the expansion in stochastic finite elements, see Ghanem and Spanos (1991).
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Floats
from sfem.basics.errors import counted
from sfem.calculus.quadrature import Quadrature
from sfem.fields.coarse_to_fine import spread
from sfem.fields.correlation import DENSE_LIMIT, Correlation
from sfem.fields.factors import covariance_factor
from sfem.fields.grid import GridProduct, grid_spacings, halved_product
from sfem.linalg.lanczos import leading_eigenpairs
from sfem.runtime.memory import require_memory

_SPARE = 6  # modes found beyond the last, to complete a set of equal eigenvalues
_EQUAL, _NEARLY_EQUAL, _NEGLIGIBLE = 1e-6, 2e-3, 1e-11
_ERROR_SOUGHT, _ERROR_REPORTED = 0.01, 0.03
_CHECKED_ROWS = 200
_MOST_HALVED_VALUES = 3e7  # of all modes on the halved cells; beyond that a mode spans so many cells that none are needed
_MATTERS = 1e-6  # the least share of the variance at which a mode is checked


@dataclass(frozen=True, eq=False)
class Modes:
    """The leading modes of a covariance.

    Attributes
    ----------
    eigenvalues, shapes
        The (m,) eigenvalues, falling, and the (m, p) modes, orthonormal under the weights.
    variance
        The variance of the whole field, integrated over the domain: the sum of all eigenvalues.
    warnings
        Doubts about the truncation.
    """

    eigenvalues: Floats
    shapes: Floats
    variance: float
    warnings: tuple[str, ...]

    @property
    def variance_captured(self) -> float:
        """The share of the variance that these modes hold."""
        return min(float(self.eigenvalues.sum() / self.variance), 1.0)

    def scaled(self) -> Floats:
        """The (m, p) modes, each times the root of its eigenvalue."""
        return np.sqrt(self.eigenvalues)[:, None] * self.shapes


def karhunen_loeve(
    correlation: Correlation, quadrature: Quadrature, count: int, std: Floats | float = 1.0
) -> Modes:
    """The first `count` modes of the covariance ``std(x) correlation(x, y) std(y)``, or as many as it has.

    Signs and order depend on the geometry alone, not on the eigensolver or the numbering of the points.
    """
    scale = std * np.sqrt(quadrature.weights)
    variance = float(scale @ scale)
    values, vectors, error = _eigenpairs(
        correlation, scale / np.sqrt(variance), min(count + _SPARE, len(quadrature))
    )
    rank = np.count_nonzero(values > _NEGLIGIBLE)
    shares, vectors = values[:rank], vectors[:rank]
    _make_unique(shares, vectors, quadrature)
    warnings = list(_doubts(shares, count))
    shares = _extrapolated(
        shares, vectors, count, correlation, quadrature, scale / np.sqrt(variance)
    )
    if error > _ERROR_REPORTED:
        warnings.append(
            f"its modes are approximate (residual {error:.0%}); without 'modes' none are needed"
        )
    return Modes(
        shares * variance, vectors[:count] / np.sqrt(quadrature.weights), variance, tuple(warnings)
    )


def _extrapolated(
    shares: Floats,
    vectors: Floats,
    count: int,
    correlation: Correlation,
    quadrature: Quadrature,
    scale: Floats,
) -> Floats:
    """The first `count` eigenvalues of the continuous field, by Richardson's rule from halved cells, on a grid.

    One point for each cell folds the waves that the mesh cannot hold into the modes. On a grid that error falls
    regularly, as the square of the cell size. The correction fades as the modes come to fill the mesh, so that all of
    them together give the whole variance.
    """
    values = shares[:count]
    if (
        values.sum() > 1 - _MATTERS
        or not correlation.stationary
        or (steps := quadrature.grid_steps()) is None
    ):
        return values
    offsets = np.array(list(itertools.product(*(sorted({-step / 4, step / 4}) for step in steps))))
    halved = np.repeat(scale, len(offsets)) / np.sqrt(len(offsets))
    if len(halved) <= DENSE_LIMIT or len(values) > len(quadrature) / 4:
        finer = _eigenpairs(correlation.around(offsets), halved, len(values))[0]
    elif len(halved) * len(vectors) <= _MOST_HALVED_VALUES:
        product = _scaled(halved_product(correlation, quadrature, offsets), halved)
        finer = _ritz_values(product, np.repeat(vectors, len(offsets), axis=1), shares)[:count]
    else:
        return values
    fading = min(2 * (1 - len(values) / len(quadrature)), 1.0)
    return np.sort(np.maximum(values + fading * 4 / 3 * (finer - values), values / 4))[::-1]


def _ritz_values(product: Callable[[Floats], Floats], rows: Floats, known: Floats) -> Floats:
    """The eigenvalues of A on the span of A^(3/2) times the `rows`, which that smooths. `known` are close to them.

    The rows with so small an eigenvalue that round-off would swamp it keep the known one.
    """
    rows = product(rows[known > _MATTERS])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    images = product(rows)
    found = linalg.eigh(images @ images.T, images @ rows.T, eigvals_only=True)[::-1]
    return np.concatenate([found, known[len(rows) :]])


def _eigenpairs(
    correlation: Correlation, scale: Floats, count: int
) -> tuple[Floats, Floats, float]:
    """Eigenvalues, eigenvectors as rows, and their relative error, by the quickest means for the size."""
    size = len(scale)
    if size <= 600 or count > size / 12:
        require_memory(
            32 * size**2, f"Finding {count} modes on {size:,} points", "Keep fewer modes, or all"
        )
        matrix = correlation.dense()
        matrix *= scale
        matrix *= scale[:, None]
        values, vectors = linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        return values[: -count - 1 : -1], vectors.T[: -count - 1 : -1].copy(), 0.0
    checked = spread(_CHECKED_ROWS, size)
    exact_rows = correlation.rows(checked) * scale * scale[checked, None]
    for product, tolerance in _products(correlation, count):
        values, vectors = leading_eigenpairs(_scaled(product, scale), size, count, tolerance)
        misfit = vectors @ exact_rows.T - values[:, None] * vectors[:, checked]
        weights = np.where(values > _MATTERS, 1 / np.maximum(values, _MATTERS), 0.0)[:, None]
        error = float(np.sqrt(size * np.mean((weights * misfit)[values > _MATTERS] ** 2)))
        if error <= _ERROR_SOUGHT:
            break
    # A grid aliases the short waves, which adds about the same to every eigenvalue. The exact rows tell how much.
    shift = np.sum(weights**2 * misfit * vectors[:, checked]) / np.sum(
        (weights * vectors[:, checked]) ** 2
    )
    return values + shift * (values > _MATTERS), vectors, error


def _products(
    correlation: Correlation, count: int
) -> Iterator[tuple[Callable[[Floats], Floats], float]]:
    """Ways to multiply by the correlation matrix, ever more exact, each with the residual worth asking of it."""
    if len(correlation) <= DENSE_LIMIT:
        yield correlation.dense().__rmatmul__, 1e-8
    elif correlation.stationary:
        for spacing in grid_spacings(correlation.points, count):
            yield GridProduct(correlation, spacing), 1e-4
    else:
        factor = covariance_factor(correlation)
        yield (lambda rows: factor.apply(factor.transpose(rows))), 1e-4


def _scaled(product: Callable[[Floats], Floats], scale: Floats) -> Callable[[Floats], Floats]:
    return lambda rows: product(rows * scale) * scale


def _make_unique(values: Floats, vectors: Floats, quadrature: Quadrature) -> None:
    """Fix, in place, what an eigensolver leaves open: the basis for each repeated eigenvalue, and the signs.

    The basis diagonalises a weight that grows at another rate along each axis, which lines the modes of a box up with
    its edges. The sign makes each mode positive around a point that lies on no line of symmetry.
    """
    points = quadrature.points - np.average(quadrature.points, axis=0, weights=quadrature.weights)
    points /= np.sqrt(np.average((points**2).sum(axis=1), weights=quadrature.weights)) or 1.0
    dimension = points.shape[1]
    bump = np.exp(-2 * np.linalg.norm(points - np.array([-0.83, -0.61, -0.47])[:dimension], axis=1))
    weight = points**2 @ np.array([1.0, 0.37, 0.11])[:dimension] + 1e-4 * bump
    for equal in np.split(vectors, np.flatnonzero(values[1:] < (1 - _EQUAL) * values[:-1]) + 1):
        if len(equal) > 1:
            equal[:] = np.linalg.eigh((equal * weight) @ equal.T)[1].T[::-1] @ equal
    vectors *= np.where(vectors @ (bump * np.sqrt(quadrature.weights)) < 0, -1.0, 1.0)[:, None]


def _doubts(shares: Floats, count: int) -> Iterator[str]:
    """What is odd about keeping `count` of the modes that hold these shares of the variance."""
    if len(shares) < count:
        yield f"it has only {counted(len(shares), 'mode')} with any variance on this mesh, not {count}"
        return
    last = shares[count - 1]
    equal = np.flatnonzero(np.abs(shares / last - 1) < (_NEARLY_EQUAL if last > 1e-3 else _EQUAL))
    if equal[-1] >= count:
        choices = " or ".join(str(each) for each in (equal[0], equal[-1] + 1) if each)
        yield (
            f"stopping at {count} modes splits a set of equal eigenvalues, so the field loses a symmetry "
            f"of the domain; keep {choices}"
        )
