"""Interpolants of the responses, one on each element of a partition.

The response at each place is interpolated, and the worst place is taken afterwards. What is interpolated is the
response itself, its logarithm or its reciprocal, whichever the grid shows to be smoothest: a displacement is nearly
the reciprocal of a stiffness, and polynomials follow that badly in the tail.
"""

from collections.abc import Mapping

import numpy as np

from sfem.arrays import Bools, Floats, Ints
from sfem.collocation.box import Partition
from sfem.collocation.interpolant import Interpolant
from sfem.collocation.smolyak import SparseGrid
from sfem.fem.state import State
from sfem.models.surrogates.approximation import Approximation
from sfem.models.surrogates.nodes import Nodes

_REACH = 2.0
"""A sample further than this many half-widths from the centre of its box is out of range."""

_GROWTH = 1.5
"""A response beyond this many times its largest size at any node is out of range too. From there on a transformed one
follows its tangent, and so has no pole."""

_ONE_SIGN = 1e-3
"""A response can be transformed if at no node it falls below this part of its largest size."""


class Patch:
    """The responses on one grid.

    Attributes
    ----------
    sizes
        For each node, the size of its term in units of the margin, at the places that govern somewhere.
    """

    def __init__(self, nodes: Nodes, grid: SparseGrid) -> None:
        self.box = grid.box
        latest = np.zeros(len(grid), dtype=bool)
        for block in grid.frontier():
            latest[grid.rows[block]] = True
        margins = nodes.margins(grid.points(grid.rows), grid.values)
        at_limit = np.abs(np.take_along_axis(grid.values, np.abs(margins).argmin(axis=0)[None], axis=0)[0])
        powers, surpluses = _smoothest(grid, latest)
        self._logarithmic, self._reciprocal = np.flatnonzero(powers == 1), np.flatnonzero(powers == 2)
        self._signs = np.where(powers > 0, np.sign(grid.values[0]), 1.0)
        self._knees = _GROWTH * np.abs(grid.values).max(axis=0)
        governing = np.unique(margins.argmin(axis=1))
        self._bounds = np.where((powers > 0) | np.isin(np.arange(len(powers)), governing), self._knees, np.inf)
        slopes = at_limit**powers / nodes.scales
        self.sizes = (np.abs(surpluses[:, governing]) * slopes[governing]).max(axis=1)
        self._latest_sizes = self.sizes * latest
        self.interpolant = Interpolant(grid.interpolant().basis, surpluses)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n, k) responses, and the (n,) size of the latest terms, which stands for the error."""
        values, indicator = self.interpolant.with_error(points, self._latest_sizes)
        for places, inverse in (self._logarithmic, _from_logarithm), (self._reciprocal, _from_reciprocal):
            values[:, places] = inverse(values[:, places], self._knees[places])
        reach = np.maximum(np.abs(self.box.to_unit(points)).max(axis=1), 1.0)
        lost = (np.abs(values) > self._bounds).any(axis=1)
        values *= self._signs
        return values, np.where(lost | (reach > _REACH), np.inf, indicator * reach**2)


class Patches(Approximation):
    """A patch for each element of a partition that has one. Any other sample is out of range of the nearest patch."""

    def __init__(self, nodes: Nodes, patches: Mapping[int, Patch], partition: Partition | None = None) -> None:
        super().__init__(nodes.model)
        self.nodes, self.patches, self.partition = nodes, patches, partition or Partition({})

    def _approximate(self, u: Floats, y: Floats, state: State) -> tuple[dict[str, Floats], Floats]:
        points = u if self.nodes.gaussian else y
        if not self.partition.cuts:
            responses, indicator = self.patches[0](points)
            return self.nodes.by_name(responses), indicator
        elements = self.partition.locate(points)
        if (strays := ~np.isin(elements, list(self.patches))).any():
            distances = [np.abs(patch.box.to_unit(points[strays])).max(axis=1) for patch in self.patches.values()]
            elements[strays] = np.array(list(self.patches))[np.argmin(distances, axis=0)]
        responses, indicator = np.empty((len(u), len(self.nodes.scales))), np.empty(len(u))
        for element in np.unique(elements):
            rows = elements == element
            responses[rows], indicator[rows] = self.patches[element](points[rows])
        return self.nodes.by_name(responses), np.where(strays, np.inf, indicator)


def _smoothest(grid: SparseGrid, latest: Bools) -> tuple[Ints, Floats]:
    """For each place 0, 1 or 2, for the response, its logarithm or its reciprocal; and the surpluses of that.

    The choice goes to the one by which the earlier nodes best foretold the response at the latest.
    """
    signs, largest = np.sign(grid.values[0]), np.abs(grid.values).max(axis=0)
    able = (grid.values * signs).min(axis=0) > _ONE_SIGN * largest
    positive = np.where(able, grid.values * signs, 1.0)
    values = np.array([grid.values, np.log(positive), 1 / positive])
    surpluses = np.array([grid.surpluses, *map(grid.surpluses_of, values[1:])])
    rows: Bools | slice = latest
    foretold = values[:, latest] - surpluses[:, latest]
    if len(grid) == 2 * grid.dimension + 1:  # at level 1, the two ends of each axis foretell its middle
        rows, foretold = slice(1), (values[:, 1::2] + values[:, 2::2]) / 2
    misses = [
        foretold[0] - grid.values[rows],
        _from_logarithm(foretold[1], np.where(able, _GROWTH * largest, 1.0)) - positive[rows],
        _from_reciprocal(foretold[2], np.where(able, _GROWTH * largest, 1.0)) - positive[rows],
    ]
    powers = np.where(able, np.linalg.norm(misses / positive[rows], axis=1).argmin(axis=0), 0)
    return powers, np.choose(powers, surpluses)


def _from_logarithm(values: Floats, knees: Floats) -> Floats:
    held = np.minimum(values, np.log(knees))
    return np.exp(held) * (1 + values - held)


def _from_reciprocal(values: Floats, knees: Floats) -> Floats:
    held = 1 / np.maximum(values, 1 / knees)
    return held * (2 - held * values)
