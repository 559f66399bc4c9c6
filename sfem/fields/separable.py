"""A sparse factor for the separable exponential correlation.

Such a field is streaked: a step across x persists far along y. Near neighbours do not screen that
off, and a Vecchia factor alone makes the differences between neighbouring cells up to a fifth too
small in variance. But along each axis the field is a Markov process, so on a tensor grid it is
drawn exactly by a recursion. The streaks are therefore drawn on grids that are fine along one axis
and coarse along the others, and only what those leave open goes to Vecchia.
"""

import math
from functools import reduce

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.fields.correlation import Correlation
from sfem.fields.normal_map import NormalMap
from sfem.fields.vecchia import VecchiaFactor

_FINE_LINES_PER_CELL = 4


def separable_factor(correlation: Correlation, neighbours: int) -> NormalMap:
    """Factorise a stationary separable correlation.

    For points on a tensor grid it is exact, and has one variable for each node.
    """
    points = correlation.points.round(11)
    share = _separable_share(correlation)
    if share == 1 and math.prod(len(np.unique(axis)) for axis in points.T) <= 2 * len(points):
        return _SumOfGrids(
            [_on_grid([_Lines(np.unique(axis), axis) for axis in points.T])], 1.0, None
        )

    # One grid is coarse along all axes. Each further one adds the detail along one axis.
    coarse, fine = _nested_lines(points)
    grids = [_on_grid(coarse)]
    for axis, lines in enumerate(fine):
        grids.append(_on_grid([*coarse[:axis], lines, *coarse[axis + 1 :]]))
    remainder = VecchiaFactor(_RemainingCovariance(correlation, share, coarse, fine), neighbours)
    return _SumOfGrids(grids, share, remainder)


class _Lines:
    """The process exp(-|Δ|) along one axis, drawn at `nodes` and interpolated to `places`.

    With `pinned`, a subset of the nodes, it is what remains once the values there are given: a
    chain of bridges.
    """

    def __init__(self, nodes: Floats, places: Floats, pinned: Floats | None = None) -> None:
        self.nodes = nodes

        # Krige each place from the nodes on either side of it.
        self.interval = np.clip(np.searchsorted(nodes, places, side="right") - 1, 0, len(nodes) - 2)
        behind = places - nodes[self.interval]
        ahead = nodes[self.interval + 1] - places
        whole = _renewed(behind + ahead)
        self.weights = np.stack(
            [np.exp(-behind) * _renewed(ahead), np.exp(-ahead) * _renewed(behind)], axis=1
        )
        self.weights /= whole[:, None]
        self._behind = _renewed(behind) / whole
        self._ahead = _renewed(ahead)
        self.carried, self.variance = _chain(nodes, pinned)

    def unknown(self, first: Ints, second: Ints) -> Floats:
        """The fraction of the covariance of two points that is left given the values at the nodes.

        `first` and `second` are point numbers, which broadcast together.
        """
        behind = np.minimum(self._behind[first], self._behind[second])
        ahead = np.minimum(self._ahead[first], self._ahead[second])
        return behind * ahead * (self.interval[first] == self.interval[second])


class _Chains(NormalMap):
    """The factor of a product of Markov chains, one for each axis, on their tensor grid."""

    method = "Markov chains"

    def __init__(self, axes: list[_Lines]) -> None:
        self._std = np.sqrt(reduce(np.multiply.outer, (lines.variance for lines in axes)))[
            ..., None
        ]
        self._carried = [lines.carried for lines in axes]
        self.dimension = self._std.size

    def apply(self, u: Floats) -> Floats:
        """Scale the normals to innovations, and run the Markov recursion along each axis."""
        grid = np.multiply(u.T.reshape(*self._std.shape[:-1], len(u)), self._std, order="C")
        for axis, carried in enumerate(self._carried):
            _accumulate(np.moveaxis(grid, axis, 0), carried)
        return grid.reshape(self.dimension, len(u)).T

    def transpose(self, derivatives: Floats) -> Floats:
        """Run the Markov recursion backwards along each axis, and scale as for the innovations."""
        grid = np.array(derivatives.T, order="C").reshape(*self._std.shape[:-1], len(derivatives))
        for axis, carried in enumerate(self._carried):
            _accumulate(np.moveaxis(grid, axis, 0)[::-1], carried[::-1])
        return (grid * self._std).reshape(self.dimension, len(derivatives)).T


class _RemainingCovariance:
    """The part of the covariance that the fields on the grids do not explain."""

    def __init__(
        self, correlation: Correlation, share: float, coarse: list[_Lines], fine: list[_Lines]
    ) -> None:
        self.points = correlation.points
        self._correlation = correlation
        self._share = share
        self._lines = list(zip(coarse, fine, strict=True))

    def between(self, first: Ints, second: Ints) -> Floats:
        """Return the entries at two arrays of point numbers, which broadcast together."""
        # Multiply out, axis by axis, the shares that the coarse grid and the fine ones explain.
        on_coarse = np.ones(())
        on_fine = np.zeros(())
        for coarse, fine in self._lines:
            unknown = coarse.unknown(first, second)
            on_fine = on_fine * (1 - unknown) + on_coarse * (unknown - fine.unknown(first, second))
            on_coarse = on_coarse * (1 - unknown)
        separable = np.exp(-sum(np.abs(axis[first] - axis[second]) for axis in self.points.T))
        whole = separable if self._share == 1 else self._correlation.between(first, second)
        return whole - self._share * separable * (on_coarse + on_fine)


class _SumOfGrids(NormalMap):
    """A sum of independent fields on grids, and of a `rest` at the points themselves.

    The fields on the grids are interpolated to the points, and scaled to `share` of the variance.
    """

    def __init__(
        self, grids: list[tuple[NormalMap, sparse.csr_array]], share: float, rest: NormalMap | None
    ) -> None:
        self._terms = [
            (factor, math.sqrt(share) * interpolation) for factor, interpolation in grids
        ]
        if rest:
            self._terms.append((rest, sparse.eye_array(rest.dimension, format="csr")))
        self._ends = np.cumsum([factor.dimension for factor, _ in self._terms])
        self.dimension = int(self._ends[-1])
        self.method = (
            "Markov chains on grids and a sparse factor" if rest else "Markov chain on a grid"
        )

    def apply(self, u: Floats) -> Floats:
        """Sum the independent fields, each interpolated to the points."""
        parts = zip(self._terms, np.split(u, self._ends[:-1], axis=1), strict=True)
        return reduce(
            np.add,
            (interpolation @ factor.apply(part).T for (factor, interpolation), part in parts),
        ).T

    def transpose(self, derivatives: Floats) -> Floats:
        """Return the gradients by each independent field's normals, side by side."""
        return np.hstack(
            [factor.transpose(derivatives @ interpolation) for factor, interpolation in self._terms]
        )


def _accumulate(layers: Floats, carried: Floats) -> None:
    """Run x[i + 1] += a[i] x[i] in place on `layers`, with the Markov coefficients a, `carried`."""
    for index, share in enumerate(carried):
        layers[index + 1] += share * layers[index]


def _renewed(distance: Floats) -> Floats:
    """The innovation variance of the process exp(−|Δ|) over a distance d: 1 − exp(−2d)."""
    return -np.expm1(-2 * distance)


def _chain(nodes: Floats, pinned: Floats | None) -> tuple[Floats, Floats]:
    """Return the Markov coefficients and innovation variances of exp(−|Δ|) at n sorted nodes.

    There are n − 1 coefficients and n variances. `pinned`, if given, holds the coordinates of the
    nodes at which the process is conditioned to be zero, both ends among them.
    """
    steps = np.diff(nodes)
    if pinned is None:
        return np.exp(-steps), np.append(1.0, _renewed(steps))
    to_pin = pinned[np.searchsorted(pinned, nodes[1:])] - nodes[1:]
    free = _renewed(to_pin) / _renewed(to_pin + steps)
    return np.exp(-steps) * free, np.append(0.0, _renewed(steps) * free)


def _on_grid(axes: list[_Lines]) -> tuple[NormalMap, sparse.csr_array]:
    """Return the factor of Markov chains on a tensor grid, and the matrix from grid to points."""
    chains = _Chains(axes)
    count = len(axes[0].interval)
    nodes: np.ndarray = np.zeros((count, 1), dtype=np.int64)
    weights = np.ones((count, 1))

    # Each axis doubles the number of nodes around a point.
    for lines in axes:
        first_nodes = nodes[:, :, None] * len(lines.nodes) + lines.interval[:, None, None]
        nodes = (first_nodes + np.array([0, 1])).reshape(count, -1)
        weights = (weights[:, :, None] * lines.weights[:, None]).reshape(count, -1)
    starts = np.arange(count + 1) * nodes.shape[1]
    interpolation = sparse.csr_array(
        (weights.ravel(), nodes.ravel(), starts), shape=(count, chains.dimension)
    )
    interpolation.eliminate_zeros()
    return chains, interpolation


def _nested_lines(points: Floats) -> tuple[list[_Lines], list[_Lines]]:
    """Choose coarse and fine grid lines for each axis.

    They are denser where the points are, and their grids have about one node for each point. The
    fine lines include the coarse ones, and carry the process conditioned to be zero on those.
    """
    size, dimension = points.shape
    extent = np.ptp(points, axis=0)
    cells = np.ones(dimension)

    # Share the points among the axes in square cells, as far as the shortest axes allow.
    order = np.argsort(extent)
    for rank, axis in enumerate(order):
        density = size / cells.prod() / extent[order[rank:]].prod()
        cells[axis] = max(extent[axis] * density ** (1 / (dimension - rank)), 1)

    cells_per_coarse = (dimension * _FINE_LINES_PER_CELL) ** (1 / max(dimension - 1, 1))
    coarse = []
    fine = []
    for places, count in zip(points.T, cells, strict=True):
        distinct = np.unique(places)
        nodes = _evenly_picked(distinct, _FINE_LINES_PER_CELL * count)
        coarse.append(_Lines(_evenly_picked(nodes, count / cells_per_coarse), places))
        fine.append(_Lines(nodes, places, coarse[-1].nodes))
    return coarse, fine


def _evenly_picked(values: Floats, intervals: float) -> Floats:
    """Pick up to ⌈intervals⌉ + 1 of the sorted values, evenly by rank and with both ends."""
    ranks = np.linspace(0, len(values) - 1, math.ceil(intervals) + 1).round().astype(int)
    return values[np.unique(ranks)]


def _separable_share(correlation: Correlation) -> float:
    """The multiple of exp(-Σ|Δ|) that can safely be subtracted from a correlation.

    It is 1, unless Nataf's relation has changed the correlation. It is limited by the ratio of the
    two spectra at the shortest waves, which is that of their derivatives at zero lag, of the
    dimension's order. That ratio is multiplied by 0.98 for safety, and clipped to [0, 0.98].
    """
    step = 1e-3
    order = correlation.points.shape[1]
    distances = step * np.arange(order + 1)
    given = correlation.at_lags([distances])
    separable = np.exp(-distances)
    if np.array_equal(given, separable):
        return 1.0
    return float(np.clip(0.98 * np.diff(given, order)[0] / np.diff(separable, order)[0], 0, 0.98))
