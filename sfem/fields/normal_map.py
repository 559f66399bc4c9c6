"""Maps from independent standard normals to a normal field: ``z = offset + u A``, with the covariance AᵀA."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints

MOST_ENTRIES = 1e8
"""The most numbers that a factor of a large field should store."""

_PANEL = 192


class NormalMap(ABC):
    """A map from `dimension` independent standard normals to p normal scores, at points or averaged along lines.

    Attributes
    ----------
    offset, variance
        The (p,) mean and variance of the scores, or one number for all.
    method
        Its name in the report.
    """

    dimension: int
    method: str
    offset: Floats | float = 0.0
    variance: Floats | float = 1.0

    @abstractmethod
    def apply(self, u: Floats) -> Floats:
        """The (n, p) products ``u A`` of (n, dimension) normals."""

    @abstractmethod
    def transpose(self, derivatives: Floats) -> Floats:
        """The (n, dimension) products ``derivatives Aᵀ``."""

    def __call__(self, u: Floats) -> Floats:
        """The (n, p) scores at (n, dimension) normals."""
        return self.apply(u) + self.offset if np.any(self.offset) else self.apply(u)

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """The (n, dimension) gradients at `u`, from (n, p) derivatives by the scores."""
        return self.transpose(derivatives)

    def at(self, picked: Ints, size: int) -> "NormalMap":
        """This factor of `size` points, read at the points `picked`, which may repeat or leave some out."""
        return _PickedMap(self, size, picked)


class MatrixMap(NormalMap):
    """A (dimension, p) matrix, dense or sparse."""

    def __init__(self, matrix: Floats | sparse.csc_array, method: str) -> None:
        self.matrix, self.dimension, self.method = matrix, matrix.shape[0], method

    def apply(self, u: Floats) -> Floats:
        return u @ self.matrix

    def transpose(self, derivatives: Floats) -> Floats:
        return derivatives @ self.matrix.T


class TriangularMap(NormalMap):
    """An upper triangular (dimension, p) matrix, held in panels that leave out its zeros and so halve the work."""

    method = "Cholesky factor"

    def __init__(self, upper: Floats) -> None:
        self.dimension, self._size = upper.shape
        columns = (slice(start, start + _PANEL) for start in range(0, self._size, _PANEL))
        self._panels = [(each, np.triu(upper[: each.stop, each], -each.start)) for each in columns]

    def apply(self, u: Floats) -> Floats:
        values = np.empty((len(u), self._size))
        for columns, panel in self._panels:
            np.matmul(u[:, : len(panel)], panel, out=values[:, columns])
        return values

    def transpose(self, derivatives: Floats) -> Floats:
        gradients = np.zeros((len(derivatives), self.dimension))
        for columns, panel in self._panels:
            gradients[:, : len(panel)] += derivatives[:, columns] @ panel.T
        return gradients


class StackedMap(NormalMap):
    """Independent maps side by side, each of which has an offset and a variance for every score."""

    method = "independent factors"

    def __init__(self, maps: Sequence[NormalMap]) -> None:
        variables, scores = np.cumsum(
            [[0, 0], *([each.dimension, np.size(each.offset)] for each in maps)], axis=0
        ).T
        self._parts = [
            (each, slice(*variables[i : i + 2]), slice(*scores[i : i + 2]))
            for i, each in enumerate(maps)
        ]
        self.dimension = int(variables[-1])
        self.offset = np.hstack([[], *(each.offset for each in maps)])
        self.variance = np.hstack([[], *(each.variance for each in maps)])

    def apply(self, u: Floats) -> Floats:
        return _joined(u, [each.apply(u[:, own]) for each, own, _ in self._parts])

    def transpose(self, derivatives: Floats) -> Floats:
        return _joined(
            derivatives, [each.transpose(derivatives[:, own]) for each, _, own in self._parts]
        )

    def __call__(self, u: Floats) -> Floats:
        return _joined(u, [each(u[:, own]) for each, own, _ in self._parts])

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        return _joined(
            u,
            [each.pullback(u[:, own], derivatives[:, scores]) for each, own, scores in self._parts],
        )


def _joined(rows: Floats, blocks: list[Floats]) -> Floats:
    return blocks[0] if len(blocks) == 1 else np.hstack([rows[:, :0], *blocks])


class _PickedMap(NormalMap):
    """Another factor, read at some of its points."""

    def __init__(self, factor: NormalMap, size: int, picked: Ints) -> None:
        self.dimension, self.method, self._factor, self._picked = (
            factor.dimension,
            factor.method,
            factor,
            picked,
        )
        self.offset = np.broadcast_to(factor.offset, size)[picked]
        self.variance = np.broadcast_to(factor.variance, size)[picked]
        self._scatter = sparse.csr_array(
            (np.ones(len(picked)), picked, np.arange(len(picked) + 1)), (len(picked), size)
        )

    def apply(self, u: Floats) -> Floats:
        values = self._factor.apply(u)
        return (
            values.take(self._picked, axis=1)
            if values.flags.c_contiguous
            else values.T.take(self._picked, axis=0).T
        )

    def transpose(self, derivatives: Floats) -> Floats:
        return self._factor.transpose(derivatives @ self._scatter)

    def at(self, picked: Ints, size: int) -> NormalMap:
        return _PickedMap(self._factor, self._scatter.shape[1], self._picked[picked])
