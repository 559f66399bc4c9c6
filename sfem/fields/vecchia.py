"""A sparse square root for large meshes, after Vecchia: each point is drawn given its nearest earlier neighbours.

With the points ordered from coarse to fine, a few neighbours screen off all the others. Nothing is interpolated, so
the field is as rough from cell to cell as it should be, on any grading and in any dimension.
"""

from typing import Protocol

import numba
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem.arrays import Floats, Ints
from sfem.fields.correlation import pieces
from sfem.fields.linear import Root
from sfem.memory import require_memory

_FEWEST, _MOST = 20, 160
_NEIGHBOURS_OF_FIRST_POINT = 4000  # falls as the root of a point's rank: an early error spreads far


class Covariance(Protocol):
    """A covariance matrix that is known entry by entry, at (p, axes) `points`."""

    points: Floats

    def between(self, first: Ints, second: Ints) -> Floats: ...


class SparseRoot(Root):
    """The recursion ``z = weights @ z + std * u``, with strictly lower triangular `weights`."""

    method = "sparse factor"

    def __init__(self, weights: sparse.csr_array, std: Floats) -> None:
        self.dimension, self._std = len(std), std
        self._weights = weights.indptr.astype(np.uint64), weights.indices.astype(np.uint32), weights.data

    def apply(self, u: Floats) -> Floats:
        values = np.multiply(u.T, self._std[:, None], order="C")
        _forward(*self._weights, values)
        return values.T

    def transpose(self, derivatives: Floats) -> Floats:
        values = np.array(derivatives.T, dtype=float, order="C")
        _backward(*self._weights, values)
        return values.T * self._std


def vecchia_root(covariance: Covariance, *, effort: float, nugget: float) -> SparseRoot | None:
    """The root, or None where the covariance is not positive definite even with `nugget` added to its diagonal.

    The points must be ordered from coarse to fine. `effort` scales the number of neighbours.
    """
    size = len(covariance.points)
    require_memory(60 * effort * _FEWEST * size, f"A random field on {size:,} points")
    blocks, variances, start = [], [], 0
    while start < size:
        rows = np.arange(start, min(size, start + start // 4 + 16))
        count = int(effort * np.clip(_NEIGHBOURS_OF_FIRST_POINT / np.sqrt(start + 1), _FEWEST, _MOST))
        neighbours = _earlier_neighbours(covariance.points, rows, count)
        weights, variance = np.empty(neighbours.shape), np.empty(len(rows))
        for part in pieces(len(rows), neighbours.shape[1] ** 2):
            weights[part], variance[part] = _regression(covariance, rows[part, None], neighbours[part], nugget)
        if not np.all(variance > 0):
            return None
        starts = np.arange(len(rows) + 1) * neighbours.shape[1]
        blocks.append(sparse.csr_array((weights.ravel(), neighbours.ravel(), starts), shape=(len(rows), size)))
        blocks[-1].eliminate_zeros()
        variances.append(variance)
        start += len(rows)
    return SparseRoot(sparse.vstack(blocks, format="csr"), np.sqrt(np.concatenate(variances)))


def _earlier_neighbours(points: Floats, rows: Ints, count: int) -> Ints:
    """The nearest points that come before each of `rows`; later ones fill up a row that has too few."""
    known = points[: rows[-1] + 1]
    nearest = KDTree(known).query(points[rows], min(len(known), count * 5 // 4 + 16))[1].reshape(len(rows), -1)
    return np.take_along_axis(nearest, np.argsort(nearest >= rows[:, None], axis=1, kind="stable")[:, :count], axis=1)


def _regression(covariance: Covariance, rows: Ints, neighbours: Ints, nugget: float) -> tuple[Floats, Floats]:
    """The weights of the earlier neighbours in the best prediction of each point, and the variance left over."""
    earlier, diagonal = neighbours < rows, np.arange(neighbours.shape[1])
    among = covariance.between(neighbours[:, :, None], neighbours[:, None])
    if not earlier.all():
        among *= earlier[:, :, None] & earlier[:, None]
    among[:, diagonal, diagonal] += nugget
    toward = covariance.between(neighbours, rows) * earlier
    weights = np.linalg.solve(among, toward[..., None])[..., 0]
    return weights, covariance.between(rows, rows)[:, 0] + nugget - (weights * toward).sum(axis=1)


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _forward(starts: Ints, neighbours: Ints, weights: Floats, values: Floats) -> None:
    total = np.empty(values.shape[1])
    for point in range(len(values)):
        total[:] = 0
        for entry in range(starts[point], starts[point + 1]):
            weight, neighbour = weights[entry], neighbours[entry]
            for sample in range(len(total)):
                total[sample] += weight * values[neighbour, sample]
        for sample in range(len(total)):
            values[point, sample] += total[sample]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _backward(starts: Ints, neighbours: Ints, weights: Floats, values: Floats) -> None:
    for point in range(len(values) - 1, -1, -1):
        for entry in range(starts[point], starts[point + 1]):
            weight, neighbour = weights[entry], neighbours[entry]
            for sample in range(values.shape[1]):
                values[neighbour, sample] += weight * values[point, sample]
