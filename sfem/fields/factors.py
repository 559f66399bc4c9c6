"""Choosing a factor of an untruncated field's correlation matrix, and measuring its error."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from sfem.basics.arrays import Floats, Ints
from sfem.fields.coarse_to_fine import coarse_to_fine, spread
from sfem.fields.convolution import convolution_factor
from sfem.fields.correlation import DENSE_LIMIT, Correlation
from sfem.fields.kriging import ConditionalCovariance
from sfem.fields.markov import markov_factor
from sfem.fields.normal_map import MOST_ENTRIES, MatrixMap, NormalMap, TriangularMap
from sfem.fields.separable import separable_factor
from sfem.fields.vecchia import ENTRIES_PER_NEIGHBOUR, VecchiaFactor

_NEGLIGIBLE_VARIANCE = 1e-7
_ERROR_SOUGHT = 0.01
_CHECKED_ROWS = 32
_NUGGETS = (1e-10, 1e-7)
_MARKOV_FROM = 400
_FEWEST_NEIGHBOURS = 16
_NEIGHBOURS = (32, 96)
_POINTS_PER_NEIGHBOUR = 40  # with fewer, the exact factor is cheaper


def covariance_factor(correlation: Correlation) -> NormalMap:
    """Return the cheapest factor that gives the correlation to 0.01, or else the most accurate."""
    distinct, labels = _distinct_points(correlation)
    order = np.concatenate(coarse_to_fine(correlation.points[distinct]))
    ordered = correlation.subset(distinct[order])
    factor, _ = _first_accurate(_candidates(ordered), ordered)
    return factor.at(np.argsort(order)[labels], len(order))


def conditional_factor(covariance: ConditionalCovariance) -> tuple[NormalMap, float]:
    """Factorise a covariance given readings, with one variable for each point.

    Returns the factor and its largest error.
    """
    return _first_accurate(_conditional_candidates(covariance), covariance)


def correlation_error(factor: NormalMap, correlation: Correlation | ConditionalCovariance) -> float:
    """The largest error in some rows of the correlation matrix that `factor` gives.

    It is the absolute error in up to 32 evenly spread rows, and infinite if any entry is NaN.
    """
    checked = spread(_CHECKED_ROWS, len(correlation))
    units = np.zeros((len(checked), len(correlation)))
    units[np.arange(len(checked)), checked] = 1
    with np.errstate(all="ignore"):
        error = np.abs(factor.apply(factor.transpose(units)) - correlation.rows(checked)).max()
    return float(np.nan_to_num(error, nan=np.inf))


def dense_factor(covariance: Floats) -> NormalMap:
    """Return the Cholesky factor of a covariance of scores.

    Negative eigenvalues from round-off are overcome by a nugget, or else are set to zero.
    """
    for nugget in _NUGGETS:
        matrix = np.array(covariance, order="F")
        matrix[np.diag_indices(len(matrix))] += nugget
        upper, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
        if not failed:
            return TriangularMap(upper)
    root = symmetric_root(covariance)
    return dense_factor(root @ root)


def symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric square root of a matrix, with negative eigenvalues set to zero.

    It does not depend on the eigensolver's basis.
    """
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _first_accurate(
    candidates: Iterator[NormalMap], target: Correlation | ConditionalCovariance
) -> tuple[NormalMap, float]:
    """Return the first candidate that is accurate enough, or else the best; and its error.

    The error is that of `correlation_error`, and 0.01 is enough.
    """
    best: tuple[NormalMap, float] | None = None
    for factor in candidates:
        error = correlation_error(factor, target)
        if best is None or error < best[1]:
            best = factor, error
        if error <= _ERROR_SOUGHT:
            break
    assert best
    return best


def _conditional_candidates(covariance: ConditionalCovariance) -> Iterator[NormalMap]:
    """Yield the factors to try for a covariance given readings, the cheapest first."""
    size = len(covariance)
    if size > DENSE_LIMIT:
        counts = sorted({_FEWEST_NEIGHBOURS, *_neighbour_counts(size)})
        if covariance.is_separable:
            counts = counts[-1:]  # few neighbours never screen off such a field's streaks
        for neighbours in counts:
            yield VecchiaFactor(covariance, neighbours)
    if size**2 <= MOST_ENTRIES:
        yield dense_factor(covariance.rows(np.arange(size)))


def _distinct_points(correlation: Correlation) -> tuple[Ints, Ints]:
    """Group the points that always take the same value, as along an infinite length.

    Returns the number of one point of each group, and the group of each point.
    """
    if not correlation.stationary:
        return np.arange(len(correlation)), np.arange(len(correlation))
    rounded = correlation.points.round(10)
    _, distinct, labels = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return distinct, labels


def _candidates(correlation: Correlation) -> Iterator[NormalMap]:
    """Yield the factors to try for a correlation, the cheapest first."""
    size = len(correlation)
    if correlation.is_markov and size >= _MARKOV_FROM:
        factor = markov_factor(correlation.points)
        if factor:
            yield factor

    # On many points, the dense factor is the last resort.
    if size > DENSE_LIMIT:
        yield from _sparse_candidates(correlation)
        factor = _cholesky(correlation) if size**2 <= MOST_ENTRIES else None
        if factor:
            yield factor
        return

    factor = _cholesky(correlation) or _pivoted_cholesky(correlation)
    if correlation_error(factor, correlation) <= 100 * _NEGLIGIBLE_VARIANCE:
        yield factor
    yield _positive_part(correlation)


def _sparse_candidates(correlation: Correlation) -> Iterator[NormalMap]:
    """Yield the sparse factors that suit the kernel, the cheapest first."""
    length = correlation.gaussian_length
    factor = convolution_factor(correlation.points / length) if length else None
    if factor:
        yield factor
    factorise = separable_factor if correlation.is_separable else VecchiaFactor
    for neighbours in _neighbour_counts(len(correlation)):
        yield factorise(correlation, neighbours)


def _neighbour_counts(size: int) -> list[int]:
    """The numbers of neighbours to try in a sparse factor of `size` points.

    They are those of 32 and 96 that fit the limit on storage and beat a dense factor. If neither
    does, it is the most that fit, but at least 16.
    """
    afforded = int(MOST_ENTRIES / ENTRIES_PER_NEIGHBOUR / size)
    tried = [count for count in _NEIGHBOURS if count <= min(afforded, size / _POINTS_PER_NEIGHBOUR)]
    return tried or [max(afforded, _FEWEST_NEIGHBOURS)]


def _cholesky(correlation: Correlation) -> NormalMap | None:
    """Return the exact Cholesky factor, or None if the matrix is nearly singular."""
    upper, failed = lapack.dpotrf(correlation.dense().T, overwrite_a=True, clean=False)
    if failed or upper.diagonal().min() ** 2 < _NEGLIGIBLE_VARIANCE:
        return None
    return TriangularMap(upper)


def _pivoted_cholesky(correlation: Correlation) -> NormalMap:
    """Return a low-rank factor, with only as many variables as a smooth field needs."""
    size = len(correlation)
    # A slight scaling settles ties between pivots, which round-off would settle otherwise.
    tilt = 1 - 1e-4 * np.arange(size) / size
    matrix = correlation.dense()
    matrix *= tilt
    matrix *= tilt[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_NEGLIGIBLE_VARIANCE, overwrite_a=True)
    return TriangularMap(upper[:rank] / tilt[pivots - 1]).at(np.argsort(pivots), size)


def _positive_part(correlation: Correlation) -> NormalMap:
    """Factorise an indefinite matrix without its negative eigenvalues, at unit variance."""
    matrix = symmetric_root(correlation.dense())
    return MatrixMap(matrix / np.linalg.norm(matrix, axis=0), "positive part of the matrix")
