"""A multi-element interpolant of the responses: one sparse grid on each element of a partition.

The response at each place is interpolated, and the worst place is taken afterwards. What is interpolated is the
response itself, its logarithm or its reciprocal, whichever the grid shows to be smoothest: a displacement is nearly
the reciprocal of a stiffness, and polynomials follow that badly in the tail.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.collocation.box import Partition
from sfem.collocation.interpolant import Interpolant
from sfem.collocation.smolyak import SparseGrid
from sfem.surrogates.approximation import Approximation
from sfem.surrogates.collocation_model import CollocationModel

_REACH = 2.0
"""A sample further than this many half-widths from the centre of its box is out of range."""

_GROWTH = 1.5
"""A response beyond this many times its largest size at any node is out of range too. From there on a transformed one
follows its tangent, and so has no pole."""

_ONE_SIGN = 1e-3
"""A response can be transformed if at no node it falls below this part of its largest size."""


class Element:
    """The responses on one grid.

    Attributes
    ----------
    sizes
        For each node, the size of its term in units of the margin, at the places that govern somewhere.
    """

    def __init__(self, nodes: CollocationModel, grid: SparseGrid) -> None:
        self.box = grid.box
        latest = np.zeros(len(grid), dtype=bool)
        for block in grid.frontier():
            latest[grid.rows[block]] = True
        margins = nodes.margins(grid.points(grid.rows), grid.values)
        at_limit = np.abs(
            np.take_along_axis(grid.values, np.abs(margins).argmin(axis=0)[None], axis=0)[0]
        )
        powers, surpluses = _smoothest(grid, latest)
        self._logarithmic, self._reciprocal = (
            np.flatnonzero(powers == 1),
            np.flatnonzero(powers == 2),
        )
        self._signs = np.where(powers > 0, np.sign(grid.values[0]), 1.0)
        self._knees = _GROWTH * np.abs(grid.values).max(axis=0)
        governing = np.unique(margins.argmin(axis=1))
        self._bounds = np.where(
            (powers > 0) | np.isin(np.arange(len(powers)), governing), self._knees, np.inf
        )
        centre, step = grid.points(grid.rows)[:1], np.maximum(at_limit, 1e-30)
        slopes = (
            at_limit**powers
            * np.abs(nodes.margins(centre, grid.values[:1] + step) - margins[0])[0]
            / step
        )
        self.sizes = (np.abs(surpluses[:, governing]) * slopes[governing]).max(axis=1)
        self._latest_sizes = self.sizes * latest
        self.interpolant = Interpolant(grid.interpolant().basis, surpluses)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n, k) responses, and the (n,) size of the latest terms, which stands for the error."""
        values, indicator = self.interpolant.with_error(points, self._latest_sizes)
        for places, inverse in (
            (self._logarithmic, _from_logarithm),
            (self._reciprocal, _from_reciprocal),
        ):
            values[:, places] = inverse(values[:, places], self._knees[places])
        reach = np.maximum(np.abs(self.box.to_unit(points)).max(axis=1), 1.0)
        lost = (np.abs(values) > self._bounds).any(axis=1)
        values *= self._signs
        return values, np.where(lost | (reach > _REACH), np.inf, indicator * reach**2)


class MultiElement(Approximation):
    """The interpolants of some elements of a partition. A sample in any other is out of range of the nearest."""

    def __init__(
        self,
        nodes: CollocationModel,
        elements: Mapping[int, Element],
        partition: Partition | None = None,
    ) -> None:
        super().__init__(nodes.model, nodes.steps)
        self.nodes, self.elements, self.partition = nodes, elements, partition or Partition({})

    def _approximate(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        points = u if self.nodes.gaussian else y
        if not self.partition.cuts:
            return self.elements[0](points)
        numbers = self.partition.locate(points)
        if (strays := ~np.isin(numbers, list(self.elements))).any():
            distances = [
                np.abs(each.box.to_unit(points[strays])).max(axis=1)
                for each in self.elements.values()
            ]
            numbers[strays] = np.array(list(self.elements))[np.argmin(distances, axis=0)]
        found = [self.elements[number](points[numbers == number]) for number in np.unique(numbers)]
        order = np.argsort(np.argsort(numbers, kind="stable"))
        responses, indicator = (np.concatenate(each)[order] for each in zip(*found, strict=True))
        return responses, np.where(strays, np.inf, indicator)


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
    if (
        len(grid) == 2 * grid.dimension + 1
    ):  # at level 1, the two ends of each axis foretell its middle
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
