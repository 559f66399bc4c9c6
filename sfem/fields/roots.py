"""The square root of an untruncated field's correlation matrix: which kind, and how far it is from exact."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from sfem.arrays import Floats, Ints
from sfem.fields.correlation import DENSE_LIMIT, Correlation, pieces, spread
from sfem.fields.linear import FullRoot, PickedRoot, Root, TriangularRoot

_NEGLIGIBLE_VARIANCE = 1e-7
_ERROR_SOUGHT = 0.01
_CHECKED_ROWS = 24
_LANDMARKS = 1500
_MOST_ENTRIES = 1e8
_LEVELS = 20
_EFFORTS = (1.0, 2.0)
_NUGGETS = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 1e3)


def square_root(correlation: Correlation) -> Root:
    """A root whose first variables set the field at widely spaced points, and whose later ones add the detail."""
    distinct, labels = _distinct(correlation)
    order = coarse_to_fine(correlation.points[distinct])
    ordered = correlation.subset(distinct[order])
    tried = []
    for root in _candidates(ordered):
        tried.append((correlation_error(root, ordered), root))
        if tried[-1][0] <= _ERROR_SOUGHT:
            break
    best = min(tried, key=lambda each: each[0])[1]
    return PickedRoot(best, len(order), np.argsort(order)[labels])


def correlation_error(root: Root, correlation: Correlation) -> float:
    """The largest error of the correlation that `root` gives, between some points and all others."""
    checked = spread(_CHECKED_ROWS, len(correlation))
    units = np.zeros((len(checked), len(correlation)))
    units[np.arange(len(checked)), checked] = 1
    with np.errstate(all="ignore"):
        error = np.abs(root.apply(root.transpose(units)) - correlation.rows(checked)).max()
    return float(np.nan_to_num(error, nan=np.inf))


def coarse_to_fine(points: Floats) -> Ints:
    """An order in which any first few points cover the domain evenly.

    A grid is halved again and again. Each cell that has no point yet takes the one nearest to its middle.
    """
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    unit = unit * 0.9871 + np.array([0.00317, 0.00731, 0.00523])[: points.shape[1]]  # so that no mesh has ties
    taken, order = np.zeros(len(points), dtype=bool), []
    for level in range(_LEVELS):
        cells, within = np.divmod(unit * 2**level, 1)
        keys = np.ravel_multi_index(cells.astype(np.int64).T, (2**level,) * points.shape[1])
        free = np.flatnonzero(~np.isin(keys, keys[taken]))
        free = free[np.argsort(((within[free] - 0.5) ** 2).sum(axis=1), kind="stable")]
        chosen = free[np.unique(keys[free], return_index=True)[1]]
        order.append(chosen[spread(len(chosen), len(chosen))])
        taken[chosen] = True
        if taken.all():
            break
    return np.concatenate([*order, np.flatnonzero(~taken)])


def _distinct(correlation: Correlation) -> tuple[Ints, Ints]:
    """One point for each set that always takes the same value, as along an infinite length; and each point's set."""
    if not correlation.stationary:
        return np.arange(len(correlation)), np.arange(len(correlation))
    return np.unique(correlation.points.round(10), axis=0, return_index=True, return_inverse=True)[1:]


def _candidates(correlation: Correlation) -> Iterator[Root]:
    """Roots to try, the likeliest first."""
    size = len(correlation)
    if size > DENSE_LIMIT:
        yield from _large_candidates(correlation)
        return
    root = _cholesky(correlation) or _pivoted_cholesky(correlation)
    if correlation_error(root, correlation) <= 100 * _NEGLIGIBLE_VARIANCE:
        yield root
    yield from _low_rank(correlation, size, size)


def _large_candidates(correlation: Correlation) -> Iterator[Root]:
    from sfem.fields.separable import separable_root
    from sfem.fields.vecchia import vecchia_root

    if correlation.is_separable:
        if root := separable_root(correlation, effort=.6):
            yield root
    elif _cholesky(correlation.subset(np.arange(_LANDMARKS))) is None:
        yield from _low_rank(correlation, _LANDMARKS, min(_LANDMARKS // 2, int(_MOST_ENTRIES / len(correlation))))
    for effort in _EFFORTS:
        attempts = (vecchia_root(correlation, effort=effort, nugget=nugget) for nugget in _NUGGETS)
        yield next(filter(None, attempts))


def _cholesky(correlation: Correlation) -> Root | None:
    """The exact factor, or None where the matrix is nearly singular."""
    upper, failed = lapack.dpotrf(correlation.dense().T, overwrite_a=True, clean=False)
    return None if failed or upper.diagonal().min() ** 2 < _NEGLIGIBLE_VARIANCE else TriangularRoot(upper)


def _pivoted_cholesky(correlation: Correlation) -> Root:
    """A factor with only as many variables as a smooth field needs."""
    size = len(correlation)
    tilt = 1 - 1e-4 * np.arange(size) / size  # settles ties between pivots, which round-off would settle otherwise
    matrix = correlation.dense()
    matrix *= tilt
    matrix *= tilt[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_NEGLIGIBLE_VARIANCE, overwrite_a=True)
    return PickedRoot(TriangularRoot(upper[:rank] / tilt[pivots - 1]), size, np.argsort(pivots))


def _low_rank(correlation: Correlation, landmarks: int, most: int) -> Iterator[Root]:
    """The positive eigenpairs at the first points, carried to all others, unless there are more than `most`.

    Leaving out the negative ones, and restoring the unit variance, mends a matrix that is not positive definite.
    """
    first = np.arange(landmarks)
    values, vectors = np.linalg.eigh(correlation.subset(first).dense())
    kept = np.flatnonzero(values > _NEGLIGIBLE_VARIANCE)[::-1]
    if len(kept) > most:
        return
    signs = np.where(np.cos(first**2) @ vectors[:, kept] < 0, -1, 1)
    projection = (vectors[:, kept] * signs / np.sqrt(values[kept])).T
    matrix = np.empty((len(kept), len(correlation)))
    for part in pieces(len(correlation), landmarks, 1 << 19):
        matrix[:, part] = projection @ correlation.between(first[:, None], np.arange(part.start, part.stop)[None])
    matrix /= np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    yield FullRoot(matrix, "low-rank factor")
