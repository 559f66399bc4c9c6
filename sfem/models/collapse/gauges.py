"""Gauges: the pore pressure and the factor of safety against uplift, which need no limit analysis.

That factor is the total vertical stress over the pore pressure. The stress is the weight of the
soil and the free water above the point. Loads on the ground are left out, since most come and go.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.factors import CANNOT_FAIL, Gauge
from sfem.models.collapse.segments import pieces_in_cells


class GaugePoints(NamedTuple):
    """The P points at which a gauge is read.

    All lie a very little inside a cell, so that no vertical through them runs along an edge.

    Attributes
    ----------
    points, tops
        The (P, 2) points, and those of the ground above them.
    ponded
        (P,) True where free water may stand on that ground.
    """

    points: Floats
    tops: Floats
    ponded: Bools

    @property
    def segments(self) -> Floats:
        """The points and then the tops, as (2 P, 2, 2) segments of no length."""
        return np.repeat(np.vstack([self.points, self.tops])[:, None], 2, axis=1)

    def lengths_in_cells(self, triangles: Triangles) -> sparse.csr_array:
        """The (P, cells) length of the vertical above each point that lies in each cell."""
        verticals = np.stack([self.points, self.tops], axis=1)
        pieces, cells, _ = pieces_in_cells(verticals, triangles.points[triangles.corners])
        lengths = pieces.lengths * (self.tops - self.points)[pieces.segments, 1]
        return sparse.csr_array(
            (lengths, (pieces.segments, cells)), shape=(len(self.points), len(triangles))
        )


class Reading(NamedTuple):
    """The value of a gauge in n samples, each at its governing point.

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
        """Read the least factor against uplift, or the greatest pore pressure, in each row."""
        read = self._least_uplift_factor if self._is_uplift else self._greatest_pressure
        governing, values, by_rows = read(rows)
        column = self._lengths[governing].toarray() > 0
        places = self._where.points[governing]
        return Reading(values, by_rows, places, self._depths[governing], column)

    def _greatest_pressure(self, rows: Floats) -> tuple[Ints, Floats, Floats]:
        """The (n,) governing points, their pore pressures, and the (n, columns) derivatives."""
        samples = np.arange(len(rows))
        pressures = rows[:, self._at_points]
        governing = pressures.argmax(axis=1)
        by_rows = np.zeros(rows.shape)
        by_rows[samples, self._at_points[governing]] = 1.0
        return governing, pressures[samples, governing], by_rows

    def _least_uplift_factor(self, rows: Floats) -> tuple[Ints, Floats, Floats]:
        """The (n,) governing points, their factors σ_v / u, and the (n, columns) derivatives.

        The least factor governs. σ_v is the total vertical stress and u the pore pressure; a dry
        point has `CANNOT_FAIL`.
        """
        samples = np.arange(len(rows))
        pressures = rows[:, self._at_points]
        ponded = self._where.ponded
        stresses = rows[:, self._weights] @ self._lengths.T + rows[:, self._at_tops] * ponded
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.minimum(stresses / pressures, CANNOT_FAIL)
            ratios = np.where(pressures <= 0, CANNOT_FAIL, ratios)
            governing = ratios.argmin(axis=1)
            values = ratios[samples, governing]
            by_stress = np.where(values < CANNOT_FAIL, 1 / pressures[samples, governing], 0.0)

        # By the unit weights above the point, the free water's pressure, and the pore pressure.
        by_rows = np.zeros(rows.shape)
        by_rows[:, self._weights] = by_stress[:, None] * self._lengths[governing].toarray()
        by_rows[samples, self._at_tops[governing]] = by_stress * ponded[governing]
        by_rows[samples, self._at_points[governing]] = -by_stress * values
        return governing, values, by_rows
