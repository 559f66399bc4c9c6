"""The responses that need no limit analysis: the pore pressure, and the factor of safety against uplift.

That factor is the total vertical stress over the pore pressure. The stress is the weight of the soil and the free water
above the point. Loads on the ground are left out, since most come and go.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.factors import CANNOT_FAIL, Gauge
from sfem.models.collapse.segments import pieces_in_cells


class GaugePoints(NamedTuple):
    """The (P, 2) points of a gauge, the points of the ground above them, and whether free water may stand there.

    All lie a very little inside a cell, so that no vertical through them runs along an edge.
    """

    points: Floats
    tops: Floats
    ponded: Bools

    @property
    def segments(self) -> Floats:
        """The points and then the tops, as (2 P, 2, 2) segments of no length."""
        return np.repeat(np.vstack([self.points, self.tops])[:, None], 2, axis=1)

    def lengths_in_cells(self, triangles: Triangles) -> sparse.csr_array:
        """(P, cells): the length of the vertical above each point that lies in each cell."""
        verticals = np.stack([self.points, self.tops], axis=1)
        pieces, cells, _ = pieces_in_cells(verticals, triangles.points[triangles.corners])
        lengths = pieces.lengths * (self.tops - self.points)[pieces.segments, 1]
        return sparse.csr_array(
            (lengths, (pieces.segments, cells)), shape=(len(self.points), len(triangles))
        )


class Reading(NamedTuple):
    """A gauge in n samples, at its governing point.

    Attributes
    ----------
    by_rows
        (n, columns) the value's derivatives by the row of properties.
    places, depths, column
        The (n, 2) point, its (n,) depth, and the (n, cells) mask of the cells above it.
    """

    values: Floats
    by_rows: Floats
    places: Floats
    depths: Floats
    column: Bools


class GaugeOnMesh:
    """One gauge of a body on one mesh."""

    def __init__(
        self, gauge: Gauge, where: GaugePoints, triangles: Triangles, parts: Mapping[object, slice]
    ) -> None:
        self._is_uplift = gauge.response == "uplift"
        self._where = where
        self._depths = where.tops[:, 1] - where.points[:, 1]
        self._weights = parts["unit_weight"]
        count = len(where.points)
        self._at_points = parts[gauge.key].start + np.arange(count)
        self._at_tops = self._at_points + count

        self._lengths = where.lengths_in_cells(triangles)

    def read(self, rows: Floats) -> Reading:
        """The least factor against uplift, or the greatest pore pressure, for (n, columns) properties."""
        samples = np.arange(len(rows))
        pressures = rows[:, self._at_points]
        by_rows = np.zeros(rows.shape)
        if self._is_uplift:
            stresses = (
                rows[:, self._weights] @ self._lengths.T
                + rows[:, self._at_tops] * self._where.ponded
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(
                    pressures <= 0, CANNOT_FAIL, np.minimum(stresses / pressures, CANNOT_FAIL)
                )
                governing = ratios.argmin(axis=1)
                values = ratios[samples, governing]
                by_stress = np.where(values < CANNOT_FAIL, 1 / pressures[samples, governing], 0.0)
            by_rows[:, self._weights] = by_stress[:, None] * self._lengths[governing].toarray()
            by_rows[samples, self._at_tops[governing]] = by_stress * self._where.ponded[governing]
            by_rows[samples, self._at_points[governing]] = -by_stress * values
        else:
            governing = pressures.argmax(axis=1)
            values = pressures[samples, governing]
            by_rows[samples, self._at_points[governing]] = 1.0
        column = self._lengths[governing].toarray() > 0
        return Reading(
            values, by_rows, self._where.points[governing], self._depths[governing], column
        )
