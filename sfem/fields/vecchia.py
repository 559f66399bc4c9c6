"""A sparse factor for large meshes, after Vecchia (1988): each cluster is drawn given its earlier neighbours.

With the points drawn from coarse to fine, the near neighbours screen off all the others. Nothing is interpolated, so
the field is as rough from cell to cell as it should be, on any grading and in any dimension.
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
_MOST_SHARED = 16  # a cluster is halved if its members' neighbours overlap so little that they come to this many sets
_PANEL = 96
_NUGGETS = (1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)


class Covariance(Protocol):
    """A covariance matrix that is known entry by entry, at (p, axes) `points`."""

    points: Floats

    def between(self, first: Ints, second: Ints) -> Floats: ...


class VecchiaFactor(NormalMap):
    """The factor of a covariance, for which each point takes its nearest `neighbours` on several scales into account.

    Where the covariance is not positive definite, the smallest share of it that mends this becomes white noise.
    The first `given` points are not drawn: their variables are their values, on which the others are conditioned.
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
        values = np.array(u.T, dtype=float, order="C")
        for members, inputs, weights in self._steps:
            values[members] = weights @ values.take(inputs, axis=0)
        return values.T

    def transpose(self, derivatives: Floats) -> Floats:
        values = np.array(derivatives.T, dtype=float, order="C")
        for members, inputs, weights in reversed(self._steps):
            passed = weights.T @ values[members]
            values[members] = 0
            values[inputs] += passed
        return values.T


def _clusters(points: Floats, neighbours: int, given: int) -> Iterator[tuple[Ints, Ints]]:
    """Each cluster's members and its earlier neighbours, in the order in which they are drawn.

    The neighbours are the nearest points of its own level and of some coarser ones, which reach further.
    """
    levels = coarse_to_fine(points[given:])
    if given:
        levels = [np.arange(given), given + np.concatenate(levels)]
    order, ends = np.concatenate(levels), np.cumsum([len(each) for each in levels])
    start = min(_HEAD, len(points))
    if start > 2 * given or len(points) <= _HEAD:
        yield order[given:start], order[:given]
    else:
        start = given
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
            if len(found := found[drawn[found]]) > _MOST_SHARED * neighbours:
                waiting += _bisected(points, members, len(members) - 1)
            else:
                yield members, found
                drawn[members] = True
        start = stop


def _bisected(points: Floats, members: Ints, most: int) -> Iterator[Ints]:
    if len(members) <= most:
        yield members
        return
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    for half in np.array_split(members[np.argsort(along.round(9), kind="stable")], 2):
        yield from _bisected(points, half, most)


def _regressions(
    covariance: Covariance, clusters: list[tuple[Ints, Ints]], nugget: float
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """The weights of the neighbours' values and the members' own normals; ends early at an indefinite matrix."""
    for members, neighbours in clusters:
        inputs, known = np.concatenate([neighbours, members]), len(neighbours)
        matrix = np.zeros((len(inputs), len(inputs)), order="F")
        for start in range(0, len(inputs), _PANEL):
            columns = slice(start, start + _PANEL)
            matrix[start:, columns] = covariance.between(
                inputs[columns, None], inputs[None, start:]
            ).T
        variances = matrix.diagonal() + 1e-10
        matrix *= 1 - nugget
        np.fill_diagonal(matrix, variances)
        lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            return
        weights = lower[known:].copy()
        if known:
            weights[:, :known] = blas.dtrsm(
                1.0, lower[:known, :known], weights[:, :known], side=1, lower=True
            )
        yield members, inputs, weights
