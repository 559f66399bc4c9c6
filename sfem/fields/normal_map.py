"""Maps from independent standard normals to a normal field.

The scores are ``z = offset + u A``, with the covariance AᵀA. A is called the factor.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints

MOST_ENTRIES = 1e8
"""The most numbers that a factor of a large field should store."""

_PANEL = 192


class NormalMap(ABC):
    """A map from `dimension` independent standard normals to p normal scores.

    The scores are a normal field's values at points, or its averages along lines.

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
        """Return the (n, p) products ``u A`` of (n, dimension) normals."""

    @abstractmethod
    def transpose(self, derivatives: Floats) -> Floats:
        """Return the (n, dimension) products ``derivatives Aᵀ``."""

    def __call__(self, u: Floats) -> Floats:
        """Return the (n, p) scores at (n, dimension) normals."""
        return self.apply(u) + self.offset if np.any(self.offset) else self.apply(u)

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """Turn (n, p) derivatives by the scores into (n, dimension) gradients at `u`."""
        return self.transpose(derivatives)

    def at(self, picked: Ints, size: int) -> "NormalMap":
        """Restrict this map of `size` points to those `picked`, which may repeat."""
        return _PickedMap(self, size, picked)


class MatrixMap(NormalMap):
    """A factor that is stored as a (dimension, p) matrix, dense or sparse."""

    def __init__(self, matrix: Floats | sparse.csc_array, method: str) -> None:
        self.matrix = matrix
        self.dimension = matrix.shape[0]
        self.method = method

    def apply(self, u: Floats) -> Floats:
        return u @ self.matrix

    def transpose(self, derivatives: Floats) -> Floats:
        return derivatives @ self.matrix.T


class TriangularMap(NormalMap):
    """An upper triangular factor, stored in panels that omit its zeros and so halve the work."""

    method = "Cholesky factor"

    def __init__(self, upper: Floats) -> None:
        self.dimension, self._size = upper.shape
        columns = (slice(start, start + _PANEL) for start in range(0, self._size, _PANEL))
        self._panels = [(part, np.triu(upper[: part.stop, part], -part.start)) for part in columns]

    def apply(self, u: Floats) -> Floats:
        """Return ``u A``, one panel of columns at a time."""
        values = np.empty((len(u), self._size))
        for columns, panel in self._panels:
            np.matmul(u[:, : len(panel)], panel, out=values[:, columns])
        return values

    def transpose(self, derivatives: Floats) -> Floats:
        """Return ``derivatives Aᵀ``, summed over the panels of columns."""
        gradients = np.zeros((len(derivatives), self.dimension))
        for columns, panel in self._panels:
            gradients[:, : len(panel)] += derivatives[:, columns] @ panel.T
        return gradients


class StackedMap(NormalMap):
    """Independent maps side by side. Each must have an offset and a variance for every score."""

    method = "independent factors"

    def __init__(self, maps: Sequence[NormalMap]) -> None:
        # Find where each map's variables, and its scores, begin.
        variables, scores = np.cumsum(
            [[0, 0], *([inner.dimension, np.size(inner.offset)] for inner in maps)], axis=0
        ).T
        self._parts = [
            (inner, slice(*variables[i : i + 2]), slice(*scores[i : i + 2]))
            for i, inner in enumerate(maps)
        ]
        self.dimension = int(variables[-1])
        self.offset = np.hstack([[], *(inner.offset for inner in maps)])
        self.variance = np.hstack([[], *(inner.variance for inner in maps)])

    def apply(self, u: Floats) -> Floats:
        """Apply each factor to its columns of `u`, and join the results."""
        return _side_by_side(u, [inner.apply(u[:, own]) for inner, own, _ in self._parts])

    def transpose(self, derivatives: Floats) -> Floats:
        """Apply each factor's transpose to its columns of `derivatives`, and join the results."""
        return _side_by_side(
            derivatives, [inner.transpose(derivatives[:, own]) for inner, _, own in self._parts]
        )

    def __call__(self, u: Floats) -> Floats:
        """Return the scores of all the maps, side by side."""
        return _side_by_side(u, [inner(u[:, own]) for inner, own, _ in self._parts])

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """Return the gradients by the normals of all the maps, side by side."""
        return _side_by_side(
            u,
            [
                inner.pullback(u[:, own], derivatives[:, scores])
                for inner, own, scores in self._parts
            ],
        )


def _side_by_side(rows: Floats, blocks: list[Floats]) -> Floats:
    """Join blocks of columns, without copying a single one. `rows` gives their height."""
    return blocks[0] if len(blocks) == 1 else np.hstack([rows[:, :0], *blocks])


class _PickedMap(NormalMap):
    """Another map, restricted to some of its points."""

    def __init__(self, factor: NormalMap, size: int, picked: Ints) -> None:
        self.dimension = factor.dimension
        self.method = factor.method
        self._factor = factor
        self._picked = picked
        self.offset = np.broadcast_to(factor.offset, size)[picked]
        self.variance = np.broadcast_to(factor.variance, size)[picked]
        self._scatter = sparse.csr_array(
            (np.ones(len(picked)), picked, np.arange(len(picked) + 1)), (len(picked), size)
        )

    def apply(self, u: Floats) -> Floats:
        """Apply the full factor, and keep the picked points."""
        values = self._factor.apply(u)
        # Gather along the axis that is contiguous in memory.
        if values.flags.c_contiguous:
            return values.take(self._picked, axis=1)
        return values.T.take(self._picked, axis=0).T

    def transpose(self, derivatives: Floats) -> Floats:
        """Sum the derivatives into the full set of points, and apply the factor's transpose."""
        return self._factor.transpose(derivatives @ self._scatter)

    def at(self, picked: Ints, size: int) -> NormalMap:
        """Restrict the map further, by composing the two selections of points."""
        return _PickedMap(self._factor, self._scatter.shape[1], self._picked[picked])
