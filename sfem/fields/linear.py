"""Linear maps from independent standard normals to a normal field: square roots of its covariance matrix."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from sfem.arrays import Floats, Ints

MOST_ENTRIES = 1e8
"""The most numbers that a root of a large field should store."""

_PANEL = 192


class Root(ABC):
    """A map from `dimension` independent standard normals to the field's points; `method` names it for the report."""

    dimension: int
    method: str

    @abstractmethod
    def apply(self, u: Floats) -> Floats:
        """The (n, p) field values at (n, dimension) normals."""

    @abstractmethod
    def transpose(self, derivatives: Floats) -> Floats:
        """The (n, dimension) gradients from (n, p) derivatives by the field values."""

    def at(self, picked: Ints, size: int) -> "Root":
        """This root of `size` points, read at the points `picked`, which may repeat or leave some out."""
        return _PickedRoot(self, size, picked)


class MatrixRoot(Root):
    """A (dimension, p) matrix, dense or sparse."""

    def __init__(self, matrix: Floats | sparse.csc_array, method: str) -> None:
        self.matrix, self.dimension, self.method = matrix, matrix.shape[0], method

    def apply(self, u: Floats) -> Floats:
        return u @ self.matrix

    def transpose(self, derivatives: Floats) -> Floats:
        return derivatives @ self.matrix.T


class TriangularRoot(Root):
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


class _PickedRoot(Root):
    """Another root, read at some of its points."""

    def __init__(self, root: Root, size: int, picked: Ints) -> None:
        self.dimension, self.method, self._root, self._picked = root.dimension, root.method, root, picked
        self._scatter = sparse.csr_array(
            (np.ones(len(picked)), picked, np.arange(len(picked) + 1)), (len(picked), size)
        )

    def apply(self, u: Floats) -> Floats:
        values = self._root.apply(u)
        return values.take(self._picked, axis=1) if values.flags.c_contiguous else values.T.take(self._picked, axis=0).T

    def transpose(self, derivatives: Floats) -> Floats:
        return self._root.transpose(derivatives @ self._scatter)

    def at(self, picked: Ints, size: int) -> Root:
        return _PickedRoot(self._root, self._scatter.shape[1], self._picked[picked])
