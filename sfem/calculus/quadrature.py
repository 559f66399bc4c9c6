"""Quadrature for cells, piles and slip lines alike: Gauss rules, and integration points with their weights."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError

COORDINATES = ("x", "depth")
"""Of the plane in which piles and footings lie."""

Profile: TypeAlias = Callable[[Mapping[str, Floats]], Floats]
"""A function of the named coordinates."""

_ORDER = 4
_PARTS, _LEVELS, _MOST_PANELS = 4, 15, 20_000
_SMOOTH = 1e-4


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]; the weights sum to one."""
    nodes, weights = special.roots_legendre(count)
    return _read_only((nodes + 1) / 2), _read_only(weights / 2)


@cache
def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for the standard normal density; the weights sum to one."""
    nodes, weights = special.roots_hermitenorm(count)
    return _read_only(nodes), _read_only(weights / np.sqrt(2 * np.pi))


def composite_gauss(row: Ints, start: Floats, width: Floats) -> tuple[Ints, Floats, Floats]:
    """A Gauss rule on each panel: the `row` of its panel, the position and the weight of every node."""
    nodes, weights = gauss_legendre(_ORDER)
    return (
        row.repeat(_ORDER),
        (start[:, None] + width[:, None] * nodes).ravel(),
        np.outer(width, weights).ravel(),
    )


class Quadrature:
    """Integration points, each of which stands for a piece of the domain. Equal points and weights make equal rules.

    Parameters
    ----------
    points
        (p, dimension) coordinates, or (p,) on a line.
    weights
        The (p,) lengths, areas or volumes of the pieces.
    spans
        The (p, dimension) sizes of the pieces along the axes; by default they count as squares or cubes.
    """

    def __init__(
        self, points: ArrayLike, weights: ArrayLike, spans: ArrayLike | None = None
    ) -> None:
        given = np.array(points, dtype=float)
        self.points: Floats = given[:, None] if given.ndim == 1 else given
        self.weights: Floats = np.array(weights, dtype=float)
        if (
            self.points.ndim != 2
            or not self.points.size
            or self.points.shape[1] > 3
            or not np.isfinite(given).all()
        ):
            raise InputError(
                f"must be finite, with one row of 1 to 3 coordinates each, not {given.shape}",
                "points",
            )
        if self.weights.shape != (len(self),) or not np.all(
            (self.weights > 0) & np.isfinite(self.weights)
        ):
            raise InputError(f"must be {len(self)} positive numbers, one for each point", "weights")
        sizes = (
            self.weights[:, None] ** (1 / self.points.shape[1])
            if spans is None
            else np.asarray(spans, dtype=float)
        )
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
        if (
            is_regular
            and np.prod(intervals + 1.0) == len(self)
            and np.ptp(self.weights) < 1e-4 * self.weights[0]
        ):
            return extent / np.maximum(intervals, 1)
        return None

    def shared_with(self, other: "Quadrature") -> tuple[Ints, Ints]:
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
        if not isinstance(other, Quadrature):
            return NotImplemented
        return np.array_equal(self.points, other.points) and np.array_equal(
            self.weights, other.weights
        )

    def __hash__(self) -> int:
        return hash(self.points.shape)


def union(several: Sequence[Quadrature]) -> Quadrature:
    """Every point of `several`, once."""
    if len(set(several)) == 1:
        return several[0]
    points, first = np.unique(
        np.vstack([each.points for each in several]), axis=0, return_index=True
    )
    return Quadrature(points, np.concatenate([each.weights for each in several])[first])


class LineQuadrature:
    """A composite rule for means along the segments with (m, 2, 2) ends, which may be of zero length.

    Its `panels` on each segment are divided until each of `profiles` is smooth on them, so that a mean follows a jump,
    such as the boundary of a stratum, continuously as the segment moves.

    Attributes
    ----------
    line, s, coordinates
        For each node: the number of its segment, the position along it from 0 to 1, and its named coordinates.
    """

    def __init__(self, lines: Floats, *profiles: Profile, panels: int = 1) -> None:
        self._lines = lines
        line, place = np.divmod(np.arange(len(lines) * panels), panels)
        start, width = place / panels, np.full(len(line), 1 / panels)
        finished = []
        for _ in range(_LEVELS):
            rough = self._is_rough(line, start, width, profiles)
            if not 0 < rough.sum() < _MOST_PANELS:
                break
            finished.append((line[~rough], start[~rough], width[~rough]))
            parents = np.flatnonzero(rough).repeat(_PARTS)
            line, start, width = line[parents], start[parents], width[parents] / _PARTS
            start += width * (np.arange(len(line)) % _PARTS)
        line, start, width = map(np.concatenate, zip(*finished, (line, start, width), strict=True))
        order = np.argsort(line, kind="stable")
        self.line, self.s, self._weight = composite_gauss(line[order], start[order], width[order])
        self.coordinates = self._coordinates(self.line, self.s)
        self._firsts = np.searchsorted(self.line, np.arange(len(lines)))

    def mean(self, values: Floats) -> Floats:
        """The (..., m) means of (..., nodes) values."""
        return np.add.reduceat(values * self._weight, self._firsts, axis=-1)

    def _is_rough(
        self, line: Ints, start: Floats, width: Floats, profiles: tuple[Profile, ...]
    ) -> Bools:
        """Whether a profile, at a panel's Gauss nodes and just inside its ends, departs from a cubic."""
        s, misfit = _probe()
        at = self._coordinates(line[:, None], start[:, None] + width[:, None] * s)
        rough = np.zeros(len(line), dtype=bool)
        for profile in profiles:
            values = np.broadcast_to(profile(at), (len(line), len(s)))
            with np.errstate(invalid="ignore"):
                rough |= np.abs(values @ misfit).max(axis=1) > _SMOOTH * np.abs(values).max()
        return rough

    def _coordinates(self, line: Ints, s: Floats) -> dict[str, Floats]:
        start, end = self._lines[line, 0], self._lines[line, 1]
        return {
            name: start[..., i] + s * (end[..., i] - start[..., i])
            for i, name in enumerate(COORDINATES)
        }


@cache
def _probe() -> tuple[Floats, Floats]:
    """Positions on a panel, and the matrix that takes values there to what the best cubic leaves of them."""
    s = np.array([1e-9, *gauss_legendre(_ORDER)[0], 1 - 1e-9])
    powers = np.vander(s, _ORDER)
    return s, np.eye(len(s)) - powers @ np.linalg.pinv(powers)


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array
