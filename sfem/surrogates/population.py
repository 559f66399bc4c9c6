"""An importance sample of Gaussian processes: its Pf, the error of that, and the runs that would tell most.

The density is adapted from one sample to the next, in the manner of population Monte Carlo, to φ(u) times the chance
that u fails. So it follows every region that fails or may fail, however rare.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.sampling.estimator import Estimate, Tally
from sfem.reliability.sampling.mixture import Mixture
from sfem.surrogates.kriging import Kriging

Rule = Callable[[Floats], Floats]
"""From the (n, k + 1) depths to the (n,) depth of an event. It picks one of them, perhaps with its sign changed."""

_Z = 1.96
_CHUNK = 500  # points whose covariances with the runs stay in the cache
_CANDIDATES, _CENTRES, _NORMALS = (
    200,
    32,
    1000,
)  # points that are resampled for a run, a density, and the importance


def first_density(dimension: int) -> Mixture:
    """The variables' own distribution and a wider one, which stay in every later density as its defensive part."""
    spread = math.sqrt(1 + 30 / max(dimension, 10))
    return Mixture.joined(
        [(0.2, Mixture.centred(dimension)), (0.8, Mixture.centred(dimension, spread))]
    )


class Population:
    """Points `u` with their weights, and the depth of failure at each, by the `rule`."""

    def __init__(
        self, kriging: Kriging, rule: Rule, u: Floats, weights: Floats, depths: Floats
    ) -> None:
        self.kriging, self.u, self.weights, self._depths = (
            kriging,
            u,
            np.maximum(weights, 1e-300),
            depths,
        )
        self.depth = rule(depths)

    @classmethod
    def drawn(cls, kriging: Kriging, rule: Rule, density: Mixture, seed: int, rows: range) -> Self:
        """Some rows of the density's endless sample."""
        parts = [
            density.draw(seed, start, min(_CHUNK, rows.stop - start)) for start in rows[::_CHUNK]
        ]
        u, weights = map(np.concatenate, zip(*parts, strict=True))
        return cls(
            kriging, rule, u, weights, np.vstack([kriging.depths(points) for points, _ in parts])
        )

    def under(self, rule: Rule) -> "Population":
        """The same sample, for another event."""
        return Population(self.kriging, rule, self.u, self.weights, self._depths)

    @cached_property
    def sampled(self) -> Estimate:
        """Pf of the processes' means, with the error of sampling alone."""
        return Tally.of(self.weights * (self.depth <= 0)).estimate()

    @cached_property
    def errors(self) -> tuple[float, float]:
        """How far the model's Pf may lie below and above that, at 95%.

        Were the processes' errors fully correlated, each would be 1.96 √(2π) times the expected weight of the wrong
        signs on its side. That is reduced by the root of their mean absolute correlation, and the bias is added.
        """
        wrong = self.weights * special.ndtr(-np.abs(self.depth)) / len(self.u)
        below, above = float(wrong[self.depth <= 0].sum()), float(wrong[self.depth > 0].sum())
        _, stakes, correlations = self._doubtful
        factor = _Z * math.sqrt(2 * math.pi * stakes @ np.abs(correlations) @ stakes)
        return factor * below + max(below - above, 0), factor * above + max(above - below, 0)

    @property
    def doubt(self) -> float:
        """The coefficient of variation of Pf that is due to the processes."""
        return sum(self.errors) / (2 * _Z * self.sampled.pf) if self.sampled.pf else math.inf

    @property
    def estimate(self) -> Estimate:
        """Pf, with both errors."""
        (pf, _, low, high), (below, above) = self.sampled, self.errors
        if not pf:
            return Estimate(0.0, None, 0.0, min(above, 1.0))
        down = math.hypot(below / pf, math.log(pf / low))
        up = math.hypot(math.log1p(above / pf), math.log(high / pf))
        return Estimate(
            pf, (down + up) / (2 * _Z), pf * math.exp(-down), min(pf * math.exp(up), 1.0)
        )

    def next_density(self) -> Mixture:
        """Unit normals at points that are likely to fail, and at their projections on the normal of the limit."""
        rows, shares = _resample(np.log(self.weights) + special.log_ndtr(-self.depth), _CENTRES)
        centres, ones = self.u[rows], np.ones(len(rows))
        normals = self.kriging.normals(centres, self._columns(rows))
        feet = normals * (normals * centres).sum(axis=1, keepdims=True)
        parts = (
            first_density(self.u.shape[1]),
            Mixture(centres, ones, shares),
            Mixture(feet, ones, shares),
        )
        return Mixture.joined(list(zip((0.25, 0.4, 0.35), parts, strict=True)))

    def most_telling(self, count: int) -> Floats:
        """Up to `count` of the doubtful points, each of which removes most variance from the others.

        Choosing a point conditions the correlations on it, which needs no run, so that a batch spreads out.
        """
        rows, stakes, covariances = self._doubtful
        chosen: list[int] = []
        for _ in range(min(count, len(rows))):
            variances = np.maximum(covariances.diagonal(), 1e-3)
            gains = stakes @ covariances**2 / variances
            gains[chosen] = -1
            chosen.append(best := int(gains.argmax()))
            covariances = (
                covariances - np.outer(covariances[best], covariances[best]) / variances[best]
            )
        return self.u[rows[chosen]]

    def either_side(self, count: int) -> Ints:
        """About `count` rows spread by weight over the failures, and as many over an equal weight of safe ones."""
        order = np.argsort(self.depth, kind="stable")
        sums = np.cumsum(self.weights[order])
        marks = (np.arange(2 * count) + 0.5) / count * self.sampled.pf * len(self.u)
        return np.unique(order[np.searchsorted(sums, marks[marks < sums[-1]])])

    def failures(self, count: int) -> tuple[Floats, Floats]:
        """Up to `count` failing points, drawn by weight, and their shares of Pf."""
        rows, shares = _systematic(self.weights * (self.depth <= 0), count)
        return self.u[rows], shares

    def nearest_plane(self) -> tuple[float, Floats]:
        """The distance and the (d,) normal, into failure, of the plane through the nearest failing point."""
        row = np.where(self.depth <= 0, np.linalg.norm(self.u, axis=1), np.inf).argmin(
            axis=0, keepdims=True
        )
        alpha = -self.kriging.normals(self.u[row], self._columns(row))[0]
        return float(self.u[row[0]] @ alpha), alpha

    def squared_normals(self) -> Floats:
        """The (d,) mean squares of the limit's unit normal at the failing points."""
        rows, shares = _systematic(self.weights * (self.depth <= 0), _NORMALS)
        return shares @ self.kriging.normals(self.u[rows], self._columns(rows)) ** 2

    @cached_property
    def _doubtful(self) -> tuple[Ints, Floats, Floats]:
        """Rows drawn by the chance of a wrong sign, their shares, and the correlations of their errors."""
        rows, stakes = _resample(
            np.log(self.weights) + special.log_ndtr(-np.abs(self.depth)), _CANDIDATES
        )
        return rows, stakes, self.kriging.correlations(self.u[rows], self._columns(rows))

    def _columns(self, rows: Ints) -> Ints:
        """The margin that governs at each."""
        return np.abs(np.abs(self._depths[rows]) - np.abs(self.depth[rows, None])).argmin(axis=1)


def _resample(log_weights: Floats, count: int) -> tuple[Ints, Floats]:
    """With the weights capped at that of rank ``count / 8``, so that a few heavy rows cannot take it all."""
    cap = np.partition(log_weights, -(count // 8))[-(count // 8)]
    return _systematic(np.exp(np.minimum(log_weights - cap, 0.0)), count)


def _systematic(weights: Floats, count: int) -> tuple[Ints, Floats]:
    """The distinct rows of a systematic resample, and their shares."""
    sums = np.cumsum(weights)
    rows, counts = np.unique(
        np.searchsorted(sums, (np.arange(count) + 0.5) * sums[-1] / count), return_counts=True
    )
    return rows, counts / count
