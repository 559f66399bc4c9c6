"""Interpolants of the responses, one on each element of a partition.

The response at each place is interpolated, and the worst place is taken afterwards. What is interpolated is the
response itself, its logarithm or its reciprocal, whichever the grid shows to be smoothest: a displacement is nearly
the reciprocal of a stiffness, and polynomials follow that badly in the tail.
"""

from collections.abc import Mapping

import numpy as np

from sfem.arrays import Bools, Floats
from sfem.collocation.box import Partition
from sfem.collocation.interpolant import Interpolant
from sfem.collocation.smolyak import SparseGrid
from sfem.fem.state import State
from sfem.models.surrogates.approximation import Approximation
from sfem.models.surrogates.nodes import Nodes

_REACH = 2.0
"""A sample further than this many half-widths from the centre of its box is out of range."""

_GROWTH = 20.0
"""So is one whose response is this many times the largest at any node, as happens next to a reciprocal's pole."""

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
        surpluses, slopes = self._smoothest(grid, latest, at_limit)
        governing = np.unique(margins.argmin(axis=1))
        self.sizes = (np.abs(surpluses[:, governing]) * (slopes / nodes.scales)[governing]).max(axis=1)
        self._latest_sizes = self.sizes * latest
        self.interpolant = Interpolant(grid.interpolant().basis, surpluses)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n, k) responses, and the (n,) size of the latest terms, which stands for the error."""
        values, indicator = self.interpolant.with_error(points, self._latest_sizes)
        np.exp(values, out=values, where=self._logarithmic)
        lost = ((values < self._least) | (values > self._most)).any(axis=1)
        values[lost] = np.clip(values[lost], self._least, self._most)
        np.reciprocal(values, out=values, where=self._reciprocal)
        values *= self._signs
        reach = np.maximum(np.abs(self.box.to_unit(points)).max(axis=1), 1.0)
        return values, np.where(lost | (reach > _REACH), np.inf, indicator * reach**2)

    def _smoothest(self, grid: SparseGrid, latest: Bools, at_limit: Floats) -> tuple[Floats, Floats]:
        """Choose each place's transform. Returns the surpluses, and the responses' slopes by what is interpolated."""
        signs, largest = np.sign(grid.values[0]), np.abs(grid.values).max(axis=0)
        able = (grid.values * signs).min(axis=0) > _ONE_SIGN * largest
        positive = np.where(able, grid.values * signs, 1.0)
        values = np.array([grid.values, np.log(positive), 1 / positive])
        surpluses = np.array([grid.surpluses, *map(grid.surpluses_of, values[1:])])
        terms = surpluses[:, latest]
        if len(grid) == 2 * grid.dimension + 1:  # the latest terms are slopes, so second differences are compared
            terms = values[:, 1::2] + values[:, 2::2] - 2 * values[:, :1]
        powers = np.arange(3)[:, None]
        choice = np.where(able, (np.linalg.norm(terms, axis=1) * positive[0] ** powers).argmin(axis=0), 0)
        self._logarithmic, self._reciprocal = choice == 1, choice == 2
        self._signs = np.where(choice > 0, signs, 1.0)
        self._least = np.where(self._reciprocal, 1 / (_GROWTH * positive.max(axis=0)), -np.inf)
        self._most = np.where(self._logarithmic, _GROWTH * largest, np.inf)
        return np.choose(choice, surpluses), at_limit**choice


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
