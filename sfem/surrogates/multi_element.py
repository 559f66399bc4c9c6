"""A multi-element interpolant of the responses: one sparse grid on each element of a partition.

The response is interpolated at each place, and the worst place is taken afterwards. The grid
interpolates the response itself, its logarithm or its reciprocal, whichever is smoothest. A
displacement is nearly the reciprocal of a stiffness, and polynomials follow that badly in the tail.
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
"""A response beyond this many times its largest size at any node is out of range too.

That value is its *knee*. Beyond it a transformed response follows its tangent, and so has no pole.
"""

_ONE_SIGN = 1e-3
"""A response can be transformed if at no node it falls below this part of its largest size."""


class Element:
    """The interpolant of the responses on one grid.

    Attributes
    ----------
    sizes
        For each node, the size of its term in units of the margin, at the places that govern
        somewhere.
    """

    def __init__(self, nodes: CollocationModel, grid: SparseGrid) -> None:
        self.box = grid.box
        latest = np.zeros(len(grid), dtype=bool)
        for block in grid.frontier():
            latest[grid.rows[block]] = True

        # Choose the transform of each response.
        powers, surpluses = _smoothest_transforms(grid, latest)
        self._logarithmic = np.flatnonzero(powers == 1)
        self._reciprocal = np.flatnonzero(powers == 2)
        self._signs = np.where(powers > 0, np.sign(grid.values[0]), 1.0)
        self._knees = _GROWTH * np.abs(grid.values).max(axis=0)
        self.interpolant = Interpolant(grid.interpolant().basis, surpluses)

        # Only a response that is transformed, or governs at some node, can be out of range.
        points = grid.points(grid.rows)
        margins = nodes.margins(points, grid.values)
        governing = np.unique(margins.argmin(axis=1))
        bounded = (powers > 0) | np.isin(np.arange(len(powers)), governing)
        self._bounds = np.where(bounded, self._knees, np.inf)

        # Convert the surpluses to units of the margin, by the slope of g with respect to the
        # transformed response r near the limit. The transform contributes |r| ** power.
        nearest = np.abs(margins).argmin(axis=0)
        at_limit = np.abs(np.take_along_axis(grid.values, nearest[None], axis=0)[0])
        step = np.maximum(at_limit, 1e-30)
        changes = np.abs(nodes.margins(points[:1], grid.values[:1] + step) - margins[0])[0]
        slopes = at_limit**powers * changes / step
        self.sizes = (np.abs(surpluses[:, governing]) * slopes[governing]).max(axis=1)
        self._latest_sizes = self.sizes * latest

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The (n, k) interpolated responses, and the (n,) error indicator.

        The indicator is the size of the grid's latest terms, times the squared distance in
        half-widths for a point outside the box. It is infinite beyond two half-widths, or where a
        response far exceeds its values at the nodes.
        """
        values, indicator = self.interpolant.with_error(points, self._latest_sizes)
        for places, inverse in (
            (self._logarithmic, _from_logarithm),
            (self._reciprocal, _from_reciprocal),
        ):
            values[:, places] = inverse(values[:, places], self._knees[places])
        reach = np.maximum(np.abs(self.box.to_unit(points)).max(axis=1), 1.0)
        too_large = (np.abs(values) > self._bounds).any(axis=1)
        values *= self._signs
        return values, np.where(too_large | (reach > _REACH), np.inf, indicator * reach**2)


class MultiElement(Approximation):
    """The interpolants of some elements of a partition.

    A sample in an element with no grid takes the nearest grid's value, and is out of range.
    """

    def __init__(
        self,
        nodes: CollocationModel,
        elements: Mapping[int, Element],
        partition: Partition | None = None,
    ) -> None:
        super().__init__(nodes.model, nodes.steps)
        self.nodes = nodes
        self.elements = elements
        self.partition = partition or Partition({})

    def approximate_responses(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        """Interpolate each sample's responses and error indicator on the grid of its element."""
        points = u if self.nodes.gaussian else y
        if not self.partition.cuts:
            return self.elements[0](points)
        numbers = self.partition.locate(points)
        no_grid = ~np.isin(numbers, list(self.elements))
        if no_grid.any():
            distances = [
                np.abs(element.box.to_unit(points[no_grid])).max(axis=1)
                for element in self.elements.values()
            ]
            numbers[no_grid] = np.array(list(self.elements))[np.argmin(distances, axis=0)]
        # Evaluate element by element, then restore the order of the samples.
        found = [self.elements[number](points[numbers == number]) for number in np.unique(numbers)]
        order = np.argsort(np.argsort(numbers, kind="stable"))
        responses, indicator = (np.concatenate(parts)[order] for parts in zip(*found, strict=True))
        return responses, np.where(no_grid, np.inf, indicator)


def _smoothest_transforms(grid: SparseGrid, latest: Bools) -> tuple[Ints, Floats]:
    """Choose a transform for each response, and return the choices and the transformed surpluses.

    A choice is 0 for the response, 1 for its logarithm and 2 for its reciprocal. The best is the
    one with which the earlier nodes predict the response at the `latest` nodes most closely.
    """
    signs = np.sign(grid.values[0])
    largest = np.abs(grid.values).max(axis=0)
    one_signed = (grid.values * signs).min(axis=0) > _ONE_SIGN * largest
    positive = np.where(one_signed, grid.values * signs, 1.0)
    values = np.array([grid.values, np.log(positive), 1 / positive])
    surpluses = np.array([grid.surpluses, *map(grid.surpluses_of, values[1:])])
    rows: Bools | slice = latest
    predicted = values[:, latest] - surpluses[:, latest]
    if len(grid) == 2 * grid.dimension + 1:
        # At level 1, predict the middle of each axis from its two ends.
        rows = slice(1)
        predicted = (values[:, 1::2] + values[:, 2::2]) / 2
    misses = [
        predicted[0] - grid.values[rows],
        _from_logarithm(predicted[1], np.where(one_signed, _GROWTH * largest, 1.0))
        - positive[rows],
        _from_reciprocal(predicted[2], np.where(one_signed, _GROWTH * largest, 1.0))
        - positive[rows],
    ]
    powers = np.where(one_signed, np.linalg.norm(misses / positive[rows], axis=1).argmin(axis=0), 0)
    return powers, np.choose(powers, surpluses)


def _from_logarithm(values: Floats, knees: Floats) -> Floats:
    """Invert the logarithm, and continue along the tangent where the response exceeds `knees`."""
    capped = np.minimum(values, np.log(knees))
    return np.exp(capped) * (1 + values - capped)


def _from_reciprocal(values: Floats, knees: Floats) -> Floats:
    """Invert the reciprocal, and continue along the tangent where the response exceeds `knees`."""
    capped = 1 / np.maximum(values, 1 / knees)
    return capped * (2 - capped * values)
