"""The points at which a field takes its values."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sfem.arrays import Floats, Ints
from sfem.errors import InputError


class Sites:
    """Points, each of which stands for a piece of the domain. Sites with equal points and weights are equal.

    Parameters
    ----------
    points
        (p, dimension) coordinates, or (p,) on a line.
    weights
        The (p,) lengths, areas or volumes of the pieces.
    spans
        The (p, dimension) sizes of the pieces along the axes; by default they count as squares or cubes.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike, spans: ArrayLike | None = None) -> None:
        given = np.array(points, dtype=float)
        self.points: Floats = given[:, None] if given.ndim == 1 else given
        self.weights: Floats = np.array(weights, dtype=float)
        if self.points.ndim != 2 or not self.points.size or self.points.shape[1] > 3 or not np.isfinite(given).all():
            raise InputError(f"must be finite, with one row of 1 to 3 coordinates each, not {given.shape}", "points")
        if self.weights.shape != (len(self),) or not np.all((self.weights > 0) & np.isfinite(self.weights)):
            raise InputError(f"must be {len(self)} positive numbers, one for each point", "weights")
        sizes = self.weights[:, None] ** (1 / self.points.shape[1]) if spans is None else np.asarray(spans, dtype=float)
        self.spans: Floats = np.broadcast_to(sizes, self.points.shape)

    @property
    def coordinates(self) -> dict[str, Floats]:
        """The (p,) coordinates by name."""
        return dict(zip("xyz", self.points.T, strict=False))

    def grid_steps(self) -> Floats | None:
        """The size of the cells along each axis if they are equal and fill a box; zero where there is one across."""
        extent = np.ptp(self.points, axis=0)
        extent[extent < 1e-9 * extent.max()] = 0
        unit = (self.points - self.points.min(axis=0)) / np.where(extent, extent, np.inf)
        intervals = np.array([np.count_nonzero(np.diff(np.sort(axis)) > 1e-6) for axis in unit.T])
        is_regular = np.abs(unit * intervals - np.rint(unit * intervals)).max() < 1e-4
        if is_regular and np.prod(intervals + 1.0) == len(self) and np.ptp(self.weights) < 1e-4 * self.weights[0]:
            return extent / np.maximum(intervals, 1)
        return None

    def shared_with(self, other: "Sites") -> tuple[Ints, Ints]:
        """The positions here, and in `other`, of the points that both have."""
        if self == other:
            return np.arange(len(self)), np.arange(len(self))
        _, labels = np.unique(np.vstack([self.points, other.points]), axis=0, return_inverse=True)
        position = np.full(len(labels), -1)
        position[labels[len(self) :]] = np.arange(len(other))
        theirs = position[labels[: len(self)]]
        return np.flatnonzero(theirs >= 0), theirs[theirs >= 0]

    def __len__(self) -> int:
        return len(self.points)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sites):
            return NotImplemented
        return np.array_equal(self.points, other.points) and np.array_equal(self.weights, other.weights)

    def __hash__(self) -> int:
        return hash(self.points.shape)


def union(several: Sequence[Sites]) -> Sites:
    """Every point of `several`, once."""
    if len(set(several)) == 1:
        return several[0]
    points, first = np.unique(np.vstack([each.points for each in several]), axis=0, return_index=True)
    return Sites(points, np.concatenate([each.weights for each in several])[first])
