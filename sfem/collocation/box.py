"""Boxes, and their partition into smaller ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Box:
    """The points between the (d,) corners `lower` and `upper`. An axis may have no length."""

    lower: Floats
    upper: Floats

    def from_unit(self, x: Floats) -> Floats:
        """The (n, d) points that correspond to points of [-1, 1]**d."""
        return (self.upper + self.lower) / 2 + x * (self.upper - self.lower) / 2

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit`; 0 along an axis of no length."""
        half = (self.upper - self.lower) / 2
        return (points - (self.upper + self.lower) / 2) / np.where(half > 0, half, np.inf)

    def shrunk(self, factor: float, anchor: Floats) -> "Box":
        """The box scaled about a point."""
        return Box(anchor + factor * (self.lower - anchor), anchor + factor * (self.upper - anchor))


@dataclass(frozen=True, eq=False)
class Partition:
    """A partition of space into elements. `cuts` holds the rising positions of each axis's cuts."""

    cuts: Mapping[int, Floats]

    @classmethod
    def around(cls, points: Floats, lengths: Mapping[int, float]) -> "Partition":
        """Cut an interval of each axis's length around each of (n, d) points.

        Two intervals merge if the gap between them is under half that length.
        """
        cuts = {}
        for axis, length in lengths.items():
            places = np.sort(points[:, axis])
            groups = np.split(places, np.flatnonzero(np.diff(places) > 1.5 * length) + 1)
            cuts[axis] = np.ravel(
                [(group[0] - length / 2, group[-1] + length / 2) for group in groups]
            )
        return cls(cuts)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of intervals on each axis that is cut."""
        return tuple(len(cuts) + 1 for cuts in self.cuts.values())

    def locate(self, points: Floats) -> Ints:
        """The number of the element in which each of (n, d) points lies."""
        elements = np.zeros(len(points), dtype=np.int64)
        for axis, cuts in self.cuts.items():
            elements = elements * (len(cuts) + 1) + np.searchsorted(cuts, points[:, axis])
        return elements
