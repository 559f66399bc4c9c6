"""Gauss rules and integration points, for cells, piles and slip lines alike."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError

COORDINATES = ("x", "depth")
"""The coordinates of the plane in which piles and footings lie."""

Profile: TypeAlias = Callable[[Mapping[str, Floats]], Floats]
"""A function of the named coordinates."""

_NODES_PER_PANEL = 4
_SUBPANELS = 4  # into which a rough panel is divided
_MOST_DIVISIONS = 15
_MOST_ROUGH_PANELS = 20_000
_SMOOTH_RESIDUAL = 1e-4  # of a cubic on a smooth panel, relative to the profile's greatest size


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]. The weights sum to one."""
    nodes, weights = special.roots_legendre(count)
    return _read_only((nodes + 1) / 2), _read_only(weights / 2)


@cache
def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss nodes and weights of the standard normal density. The weights sum to one."""
    nodes, weights = special.roots_hermitenorm(count)
    return _read_only(nodes), _read_only(weights / np.sqrt(2 * np.pi))


def composite_gauss(row: Ints, start: Floats, width: Floats) -> tuple[Ints, Floats, Floats]:
    """Put a four-point Gauss rule on each interval from `start` to ``start + width``.

    `row` labels each interval. Returns the label, the position and the weight of every node.
    """
    nodes, weights = gauss_legendre(_NODES_PER_PANEL)
    positions = start[:, None] + width[:, None] * nodes
    return row.repeat(_NODES_PER_PANEL), positions.ravel(), np.outer(width, weights).ravel()


class Quadrature:
    """Integration points, each of which stands for a piece of the domain.

    Two rules are equal if their points and weights are.

    Parameters
    ----------
    points
        (p, dimension) coordinates, or (p,) on a line.
    weights
        The (p,) lengths, areas or volumes of the pieces.
    spans
        The (p, dimension) sizes of the pieces along the axes. By default they count as squares or
        cubes.
    """

    def __init__(
        self, points: ArrayLike, weights: ArrayLike, spans: ArrayLike | None = None
    ) -> None:
        given = np.array(points, dtype=float)
        self.points: Floats = given[:, None] if given.ndim == 1 else given
        self.weights: Floats = np.array(weights, dtype=float)
        has_rows = self.points.ndim == 2 and self.points.size > 0 and self.points.shape[1] <= 3
        if not has_rows or not np.isfinite(given).all():
            raise InputError(
                f"must be finite, with one row of 1 to 3 coordinates each, not {given.shape}",
                "points",
            )
        are_positive = np.all((self.weights > 0) & np.isfinite(self.weights))
        if self.weights.shape != (len(self),) or not are_positive:
            raise InputError(f"must be {len(self)} positive numbers, one for each point", "weights")
        if spans is None:
            sizes = self.weights[:, None] ** (1 / self.points.shape[1])
        else:
            sizes = np.asarray(spans, dtype=float)
        self.spans: Floats = np.broadcast_to(sizes, self.points.shape)

    @property
    def coordinates(self) -> dict[str, Floats]:
        """The (p,) coordinates by name."""
        return dict(zip("xyz", self.points.T, strict=False))

    def grid_steps(self) -> Floats | None:
        """Return the spacing along each axis if the points form a full regular grid, or else None.

        The weights must be equal too. An axis with only one row of points has the spacing zero.
        """
        # Scale the points to the unit box.
        extent = np.ptp(self.points, axis=0)
        extent[extent < 1e-9 * extent.max()] = 0
        unit = (self.points - self.points.min(axis=0)) / np.where(extent, extent, np.inf)

        # On a grid, each coordinate is a whole number of the intervals between distinct values.
        intervals = np.array([np.count_nonzero(np.diff(np.sort(axis)) > 1e-6) for axis in unit.T])
        indices = unit * intervals
        is_regular = np.abs(indices - np.rint(indices)).max() < 1e-4
        is_full = np.prod(intervals + 1.0) == len(self)
        has_equal_weights = np.ptp(self.weights) < 1e-4 * self.weights[0]
        if is_regular and is_full and has_equal_weights:
            return extent / np.maximum(intervals, 1)
        return None

    def shared_with(self, other: "Quadrature") -> tuple[Ints, Ints]:
        """Return the indices in this rule, and those in `other`, of the points that both have."""
        if self == other:
            return np.arange(len(self)), np.arange(len(self))
        # Give equal points one label, and look up each label's index in the other rule.
        _, labels = np.unique(np.vstack([self.points, other.points]), axis=0, return_inverse=True)
        index_of_label = np.full(len(labels), -1)
        index_of_label[labels[len(self) :]] = np.arange(len(other))
        in_other = index_of_label[labels[: len(self)]]
        is_shared = in_other >= 0
        return np.flatnonzero(is_shared), in_other[is_shared]

    def __len__(self) -> int:
        return len(self.points)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Quadrature):
            return NotImplemented
        same_points = np.array_equal(self.points, other.points)
        return same_points and np.array_equal(self.weights, other.weights)

    def __hash__(self) -> int:
        return hash(self.points.shape)


def union(several: Sequence[Quadrature]) -> Quadrature:
    """Merge several rules into one. A repeated point is kept once, with its first weight.

    The points come out sorted, unless all the rules are equal; then the first is returned.
    """
    if len(set(several)) == 1:
        return several[0]
    points = np.vstack([rule.points for rule in several])
    weights = np.concatenate([rule.weights for rule in several])
    distinct, first = np.unique(points, axis=0, return_index=True)
    return Quadrature(distinct, weights[first])


class LineQuadrature:
    """An adaptive composite Gauss rule for means along line segments.

    The segments have the (m, 2, 2) ends `lines`, and may be of zero length. Each starts with
    `panels` panels, which are divided until all `profiles` are smooth on them. So a mean follows a
    jump, such as the boundary of a stratum, continuously as the segment moves.

    Attributes
    ----------
    line, s, coordinates
        For each node: the number of its segment, its position along that from 0 to 1, and its
        coordinates by name.
    """

    def __init__(self, lines: Floats, *profiles: Profile, panels: int = 1) -> None:
        self._lines = lines

        # Start with equal panels. Each has its segment, and its start and width along that.
        line, panel = np.divmod(np.arange(len(lines) * panels), panels)
        start = panel / panels
        width = np.full(len(line), 1 / panels)

        # Set the smooth panels aside, and divide the rough ones.
        finished = []
        for _ in range(_MOST_DIVISIONS):
            rough = self._is_rough(line, start, width, profiles)
            if not 0 < rough.sum() < _MOST_ROUGH_PANELS:
                break
            finished.append((line[~rough], start[~rough], width[~rough]))
            parents = np.flatnonzero(rough).repeat(_SUBPANELS)
            line = line[parents]
            width = width[parents] / _SUBPANELS
            start = start[parents] + width * (np.arange(len(line)) % _SUBPANELS)
        finished.append((line, start, width))

        # Sort the panels by segment, so that the nodes of each segment are contiguous.
        line, start, width = map(np.concatenate, zip(*finished, strict=True))
        order = np.argsort(line, kind="stable")
        self.line, self.s, self._weight = composite_gauss(line[order], start[order], width[order])
        self.coordinates = self._coordinates(self.line, self.s)
        self._first_nodes = np.searchsorted(self.line, np.arange(len(lines)))

    def mean(self, values: Floats) -> Floats:
        """Return the (..., m) means along the segments of (..., nodes) values."""
        return np.add.reduceat(values * self._weight, self._first_nodes, axis=-1)

    def _is_rough(
        self, line: Ints, start: Floats, width: Floats, profiles: tuple[Profile, ...]
    ) -> Bools:
        """True for each panel on which any profile departs from a cubic.

        A panel is the interval from `start` to ``start + width`` along the segment numbered `line`.
        """
        s, to_residuals = _cubic_test()
        coordinates = self._coordinates(line[:, None], start[:, None] + width[:, None] * s)
        rough = np.zeros(len(line), dtype=bool)
        for profile in profiles:
            values = np.broadcast_to(profile(coordinates), (len(line), len(s)))
            with np.errstate(invalid="ignore"):
                residuals = np.abs(values @ to_residuals).max(axis=1)
                rough |= residuals > _SMOOTH_RESIDUAL * np.abs(values).max()
        return rough

    def _coordinates(self, line: Ints, s: Floats) -> dict[str, Floats]:
        """Return the coordinates by name of the positions `s` along the segments `line`."""
        start = self._lines[line, 0]
        end = self._lines[line, 1]
        return {
            name: start[..., axis] + s * (end[..., axis] - start[..., axis])
            for axis, name in enumerate(COORDINATES)
        }


@cache
def _cubic_test() -> tuple[Floats, Floats]:
    """Return test points on a panel, and the matrix from values there to a cubic fit's residuals.

    The points are the Gauss nodes, and one just inside each end.
    """
    nodes, _ = gauss_legendre(_NODES_PER_PANEL)
    s = np.array([1e-9, *nodes, 1 - 1e-9])
    powers = np.vander(s, _NODES_PER_PANEL)
    return s, np.eye(len(s)) - powers @ np.linalg.pinv(powers)


def _read_only(array: Floats) -> Floats:
    """Protect a cached array from being changed."""
    array.flags.writeable = False
    return array
