"""A sparse factor for large meshes, after Vecchia (1988).

Each cluster of points is drawn given its earlier neighbours. With the points drawn from coarse to
fine, the near neighbours screen off all the others. Nothing is interpolated, so the field is as
rough from cell to cell as it should be, on any grading and in any dimension.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats, Ints
from sfem.fields.coarse_to_fine import coarse_to_fine, spread
from sfem.fields.normal_map import NormalMap
from sfem.runtime.memory import require_memory

ENTRIES_PER_NEIGHBOUR = 11
"""About how many numbers the factor stores, for each point and each of `neighbours`."""

_HEAD = 2048  # the first points form one cluster, since an early error spreads far
_COARSER_LEVELS = 2
_MOST_SHARED = 16  # a cluster with more than this many times `neighbours` in all is halved
_PANEL = 96
_NUGGETS = (1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)


class Covariance(Protocol):
    """A covariance matrix that is known entry by entry, at (p, axes) `points`."""

    points: Floats

    def between(self, first: Ints, second: Ints) -> Floats:
        """Return the entries at two arrays of point numbers, which broadcast together."""


class VecchiaFactor(NormalMap):
    """A factor in which each point depends on its nearest `neighbours` on several scales.

    Where the covariance is not positive definite, the smallest share of it that mends this becomes
    white noise. The first `given` points are not drawn: their variables are their values, on which
    the others are conditioned.
    """

    method = "sparse factor"

    def __init__(self, covariance: Covariance, neighbours: int, given: int = 0) -> None:
        self.dimension = len(covariance.points)
        require_memory(
            8 * ENTRIES_PER_NEIGHBOUR * neighbours * self.dimension,
            f"A random field on {self.dimension:,} points",
        )
        clusters = list(_clusters(covariance.points, neighbours, given))
        for nugget in _NUGGETS:
            self._steps = list(_regressions(covariance, clusters, nugget))
            if len(self._steps) == len(clusters):
                break

    def apply(self, u: Floats) -> Floats:
        """Draw each cluster of points in turn, from its normals and its neighbours' values."""
        values = np.array(u.T, dtype=float, order="C")
        for members, inputs, weights in self._steps:
            values[members] = weights @ values.take(inputs, axis=0)
        return values.T

    def transpose(self, derivatives: Floats) -> Floats:
        """Pass the derivatives back through the clusters, in reverse order."""
        values = np.array(derivatives.T, dtype=float, order="C")
        for members, inputs, weights in reversed(self._steps):
            passed = weights.T @ values[members]
            values[members] = 0
            values[inputs] += passed
        return values.T


def _clusters(points: Floats, neighbours: int, given: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield each cluster's members and its earlier neighbours, in the order of drawing.

    The neighbours are the nearest points of the cluster's level in the coarse-to-fine order, and of
    some coarser levels, which reach further. The first `given` points have known values, and are in
    no cluster.
    """
    levels = coarse_to_fine(points[given:])
    if given:
        levels = [np.arange(given), given + np.concatenate(levels)]
    order = np.concatenate(levels)
    ends = np.cumsum([len(level) for level in levels])

    # The first points form one cluster, unless the given ones already cover the domain.
    start = min(_HEAD, len(points))
    if start > 2 * given or len(points) <= _HEAD:
        yield order[given:start], order[:given]
    else:
        start = given

    # Take the others in stages, each within one level and at most doubling the number drawn.
    drawn = np.isin(np.arange(len(points)), order[:start])
    coarser = [KDTree(points[order[:end]]) for end in ends[:-1]]
    while start < len(points):
        level = np.searchsorted(ends, start, side="right")
        stop = min(2 * start, ends[level])
        trees = [KDTree(points[order[:stop]]), *coarser[:level][::-1][:_COARSER_LEVELS]]
        clusters = list(_bisected(points, order[start:stop], 3 * neighbours))
        waiting = [clusters[index] for index in spread(len(clusters), len(clusters))]
        while waiting:
            members = waiting.pop()
            nearest = (
                tree.query(points[members[:: 3**rank]], min(neighbours, tree.n))[1].ravel()
                for rank, tree in enumerate(trees)
            )
            found = order[np.unique(np.concatenate(list(nearest)))]
            found = found[drawn[found]]
            if len(found) > _MOST_SHARED * neighbours:
                waiting += _bisected(points, members, len(members) - 1)
            else:
                yield members, found
                drawn[members] = True
        start = stop


def _bisected(points: Floats, members: Ints, most: int) -> Iterator[Ints]:
    """Halve a set of points across its longest axis until no part has more than `most`."""
    if len(members) <= most:
        yield members
        return
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    for half in np.array_split(members[np.argsort(along.round(9), kind="stable")], 2):
        yield from _bisected(points, half, most)


def _regressions(
    covariance: Covariance, clusters: list[tuple[Ints, Ints]], nugget: float
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Regress each cluster on its neighbours; stop early at a matrix that is not definite.

    Yields the members, the inputs (the neighbours, then the members), and the weights of the
    neighbours' values and of the members' own normals. The fraction `nugget` of the covariance is
    first turned into white noise.
    """
    for members, neighbours in clusters:
        # Fill the lower triangle of the joint covariance.
        inputs = np.concatenate([neighbours, members])
        known = len(neighbours)
        matrix = np.zeros((len(inputs), len(inputs)), order="F")
        for start in range(0, len(inputs), _PANEL):
            columns = slice(start, start + _PANEL)
            matrix[start:, columns] = covariance.between(
                inputs[columns, None], inputs[None, start:]
            ).T

        # Turn the share `nugget` of it into white noise, and factorise it.
        variances = matrix.diagonal() + 1e-10
        matrix *= 1 - nugget
        np.fill_diagonal(matrix, variances)
        lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            return

        # The members' rows [L₂₁, L₂₂] of the factor give the weights [L₂₁ L₁₁⁻¹, L₂₂].
        weights = lower[known:].copy()
        if known:
            weights[:, :known] = blas.dtrsm(
                1.0, lower[:known, :known], weights[:, :known], side=1, lower=True
            )
        yield members, inputs, weights
