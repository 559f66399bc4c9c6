"""The factor of an untruncated field's correlation matrix: which kind, and how far it is from exact."""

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
_FEWEST_NEIGHBOURS, _NEIGHBOURS = 16, (32, 96)
_POINTS_PER_NEIGHBOUR = 40  # with fewer, the exact factor is cheaper


def covariance_factor(correlation: Correlation) -> NormalMap:
    """The cheapest factor that meets the correlation, or else the one that comes nearest."""
    distinct, labels = _distinct(correlation)
    order = np.concatenate(coarse_to_fine(correlation.points[distinct]))
    ordered = correlation.subset(distinct[order])
    return _best(_candidates(ordered), ordered)[0].at(np.argsort(order)[labels], len(order))


def conditional_factor(covariance: ConditionalCovariance) -> tuple[NormalMap, float]:
    """A factor of what readings leave open, with one variable for each point, and its largest error."""
    return _best(_conditional_candidates(covariance), covariance)


def correlation_error(factor: NormalMap, correlation: Correlation | ConditionalCovariance) -> float:
    """The largest error of the correlation that `factor` gives, between some points and all others."""
    checked = spread(_CHECKED_ROWS, len(correlation))
    units = np.zeros((len(checked), len(correlation)))
    units[np.arange(len(checked)), checked] = 1
    with np.errstate(all="ignore"):
        error = np.abs(factor.apply(factor.transpose(units)) - correlation.rows(checked)).max()
    return float(np.nan_to_num(error, nan=np.inf))


def dense_factor(covariance: Floats) -> NormalMap:
    """Cholesky's factor of a covariance of scores, without any negative eigenvalues that round-off has given it."""
    for nugget in _NUGGETS:
        matrix = np.array(covariance, order="F")
        matrix[np.diag_indices(len(matrix))] += nugget
        upper, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
        if not failed:
            return TriangularMap(upper)
    root = symmetric_root(covariance)
    return dense_factor(root @ root)


def symmetric_root(covariance: Floats) -> Floats:
    """The square root of a matrix without its negative eigenvalues. It does not depend on the eigensolver's basis."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _best(
    candidates: Iterator[NormalMap], target: Correlation | ConditionalCovariance
) -> tuple[NormalMap, float]:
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
    size = len(covariance)
    if size > DENSE_LIMIT:
        counts = sorted({_FEWEST_NEIGHBOURS, *_neighbours(size)})
        for neighbours in (
            counts[-1:] if covariance.is_separable else counts
        ):  # few never screen off its streaks
            yield VecchiaFactor(covariance, neighbours)
    if size**2 <= MOST_ENTRIES:
        yield dense_factor(covariance.rows(np.arange(size)))


def _distinct(correlation: Correlation) -> tuple[Ints, Ints]:
    """One point for each set that always takes the same value, as along an infinite length; and each point's set."""
    if not correlation.stationary:
        return np.arange(len(correlation)), np.arange(len(correlation))
    return np.unique(correlation.points.round(10), axis=0, return_index=True, return_inverse=True)[
        1:
    ]


def _candidates(correlation: Correlation) -> Iterator[NormalMap]:
    """Factors to try, the cheapest first."""
    size = len(correlation)
    if (
        correlation.is_markov
        and size >= _MARKOV_FROM
        and (factor := markov_factor(correlation.points))
    ):
        yield factor
    if size > DENSE_LIMIT:
        yield from _sparse_candidates(correlation)
        if size**2 <= MOST_ENTRIES and (factor := _cholesky(correlation)):
            yield factor
        return
    factor = _cholesky(correlation) or _pivoted_cholesky(correlation)
    if correlation_error(factor, correlation) <= 100 * _NEGLIGIBLE_VARIANCE:
        yield factor
    yield _positive_part(correlation)


def _sparse_candidates(correlation: Correlation) -> Iterator[NormalMap]:
    if (length := correlation.gaussian_length) and (
        factor := convolution_factor(correlation.points / length)
    ):
        yield factor
    for neighbours in _neighbours(len(correlation)):
        yield (separable_factor if correlation.is_separable else VecchiaFactor)(
            correlation, neighbours
        )


def _neighbours(size: int) -> list[int]:
    """The numbers of neighbours to try in a sparse factor of so many points."""
    afforded = int(MOST_ENTRIES / ENTRIES_PER_NEIGHBOUR / size)
    tried = [each for each in _NEIGHBOURS if each <= min(afforded, size / _POINTS_PER_NEIGHBOUR)]
    return tried or [max(afforded, _FEWEST_NEIGHBOURS)]


def _cholesky(correlation: Correlation) -> NormalMap | None:
    """The exact factor, or None where the matrix is nearly singular."""
    upper, failed = lapack.dpotrf(correlation.dense().T, overwrite_a=True, clean=False)
    return (
        None
        if failed or upper.diagonal().min() ** 2 < _NEGLIGIBLE_VARIANCE
        else TriangularMap(upper)
    )


def _pivoted_cholesky(correlation: Correlation) -> NormalMap:
    """A factor with only as many variables as a smooth field needs."""
    size = len(correlation)
    tilt = (
        1 - 1e-4 * np.arange(size) / size
    )  # settles ties between pivots, which round-off would settle otherwise
    matrix = correlation.dense()
    matrix *= tilt
    matrix *= tilt[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_NEGLIGIBLE_VARIANCE, overwrite_a=True)
    return TriangularMap(upper[:rank] / tilt[pivots - 1]).at(np.argsort(pivots), size)


def _positive_part(correlation: Correlation) -> NormalMap:
    """Mends a matrix that is not positive definite: leaves out the negative eigenvalues, and restores unit variance."""
    matrix = symmetric_root(correlation.dense())
    return MatrixMap(matrix / np.linalg.norm(matrix, axis=0), "positive part of the matrix")
