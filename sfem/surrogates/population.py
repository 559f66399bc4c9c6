"""An importance sample of an emulator: its Pf, the error of that Pf, and the best next runs.

The density is adapted from one sample to the next, as in population Monte Carlo, towards φ(u) times
the probability that u fails. It thus follows every region that may fail, however rare.
`sfem.surrogates.emulator` defines the depth of a point.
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
from sfem.surrogates.emulator import Emulator

EventDepth = Callable[[Floats], Floats]
"""Maps the (n, k + 1) depths to the (n,) depth of an event: one of them, perhaps negated."""

_Z = 1.96  # the half-width of a 95% interval, in standard deviations
_CHUNK = 500  # points whose covariances with the runs stay in the cache
_CANDIDATES = 200  # points resampled as candidates for the next runs
_CENTRES = 32  # points resampled as centres of the next density
_NORMALS = 1000  # points resampled for the importance of the inputs


def first_density(dimension: int) -> Mixture:
    """A mixture of φ and a wider normal. It stays in every later density as the defensive part."""
    spread = math.sqrt(1 + 30 / max(dimension, 10))
    return Mixture.joined(
        [(0.2, Mixture.centred(dimension)), (0.8, Mixture.centred(dimension, spread))]
    )


class Population:
    """Sample points `u`, their importance `weights`, and the `depth` of an event at each."""

    def __init__(
        self,
        emulator: Emulator,
        event_depth: EventDepth,
        u: Floats,
        weights: Floats,
        depths: Floats,
    ) -> None:
        self.emulator = emulator
        self.u = u
        self.weights = np.maximum(weights, 1e-300)
        self._depths = depths
        self.depth = event_depth(depths)

    @classmethod
    def drawn(
        cls, emulator: Emulator, event_depth: EventDepth, density: Mixture, seed: int, rows: range
    ) -> Self:
        """Draw the samples with the numbers `rows` from a density, and evaluate the emulator."""
        parts = [
            density.draw(seed, start, min(_CHUNK, rows.stop - start)) for start in rows[::_CHUNK]
        ]
        u, weights = map(np.concatenate, zip(*parts, strict=True))
        return cls(
            emulator,
            event_depth,
            u,
            weights,
            np.vstack([emulator.depths(points) for points, _ in parts]),
        )

    def for_event(self, event_depth: EventDepth) -> "Population":
        """The same sample, for the event whose standardised margin `event_depth` gives."""
        return Population(self.emulator, event_depth, self.u, self.weights, self._depths)

    @cached_property
    def sampled(self) -> Estimate:
        """Pf of the emulator's mean, with the sampling error alone."""
        return Tally.of(self.weights * (self.depth <= 0)).estimate()

    @cached_property
    def errors(self) -> tuple[float, float]:
        """How far the model's Pf may lie below and above the emulator's, at 95% confidence.

        If the prediction errors were fully correlated, each distance would be 1.96 √(2π) times the
        expected weight of the misclassified points on its side. That is multiplied by the square
        root of the mean absolute correlation, and the bias is added.
        """
        misclassified = self.weights * special.ndtr(-np.abs(self.depth)) / len(self.u)
        below = float(misclassified[self.depth <= 0].sum())
        above = float(misclassified[self.depth > 0].sum())
        _, shares, correlations = self._candidates
        factor = _Z * math.sqrt(2 * math.pi * shares @ np.abs(correlations) @ shares)
        return factor * below + max(below - above, 0), factor * above + max(above - below, 0)

    @property
    def emulator_cov(self) -> float:
        """The coefficient of variation of Pf that is due to the emulator's error.

        It is infinite if no sample fails.
        """
        return sum(self.errors) / (2 * _Z * self.sampled.pf) if self.sampled.pf else math.inf

    @property
    def estimate(self) -> Estimate:
        """Pf, with the errors of the emulator and of the sampling combined on a log scale.

        If no sample fails, Pf is 0, the cov is None, and the upper bound is the emulator's error
        alone.
        """
        pf, _, low, high = self.sampled
        below, above = self.errors
        if not pf:
            return Estimate(0.0, None, 0.0, min(above, 1.0))
        down = math.hypot(below / pf, math.log(pf / low))
        up = math.hypot(math.log1p(above / pf), math.log(high / pf))
        return Estimate(
            pf, (down + up) / (2 * _Z), pf * math.exp(-down), min(pf * math.exp(up), 1.0)
        )

    def next_density(self) -> Mixture:
        """Build the next density from unit normal distributions at points that are likely to fail.

        The projection of each such point on the normal of the limit surface is a centre too.
        """
        rows, shares = _capped_resample(
            np.log(self.weights) + special.log_ndtr(-self.depth), _CENTRES
        )
        centres = self.u[rows]
        ones = np.ones(len(rows))
        normals = self.emulator.normals(centres, self._governing_columns(rows))
        projections = normals * (normals * centres).sum(axis=1, keepdims=True)
        parts = (
            first_density(self.u.shape[1]),
            Mixture(centres, ones, shares),
            Mixture(projections, ones, shares),
        )
        return Mixture.joined(list(zip((0.25, 0.4, 0.35), parts, strict=True)))

    def most_informative(self, count: int) -> Floats:
        """Choose up to `count` candidates, each of which removes most variance from the others.

        The covariances are conditioned on each chosen point. This needs no model run, and spreads
        the batch out.
        """
        rows, shares, covariances = self._candidates
        chosen: list[int] = []
        for _ in range(min(count, len(rows))):
            variances = np.maximum(covariances.diagonal(), 1e-3)
            gains = shares @ covariances**2 / variances
            gains[chosen] = -1
            best = int(gains.argmax())
            chosen.append(best)
            covariances = (
                covariances - np.outer(covariances[best], covariances[best]) / variances[best]
            )
        return self.u[rows[chosen]]

    def check_rows(self, count: int) -> Ints:
        """Choose rows at which to check the emulator, on both sides of the limit surface.

        About `count` are spread by weight over the failures, and as many over an equal weight of
        the least safe points.
        """
        order = np.argsort(self.depth, kind="stable")
        sums = np.cumsum(self.weights[order])
        marks = (np.arange(2 * count) + 0.5) / count * self.sampled.pf * len(self.u)
        return np.unique(order[np.searchsorted(sums, marks[marks < sums[-1]])])

    def failures(self, count: int) -> tuple[Floats, Floats]:
        """Up to `count` failing points, drawn by weight, and the fraction of Pf for each."""
        rows, shares = _systematic_resample(self.weights * (self.depth <= 0), count)
        return self.u[rows], shares

    def nearest_plane(self) -> tuple[float, Floats]:
        """β and the (d,) normal α of the tangent plane at the failing point nearest the origin.

        α points into the failure domain.
        """
        row = np.where(self.depth <= 0, np.linalg.norm(self.u, axis=1), np.inf).argmin(
            axis=0, keepdims=True
        )
        alpha = -self.emulator.normals(self.u[row], self._governing_columns(row))[0]
        return float(self.u[row[0]] @ alpha), alpha

    def squared_normals(self) -> Floats:
        """The (d,) mean squares of the limit's unit normal at the failing points."""
        rows, shares = _systematic_resample(self.weights * (self.depth <= 0), _NORMALS)
        return shares @ self.emulator.normals(self.u[rows], self._governing_columns(rows)) ** 2

    @cached_property
    def _candidates(self) -> tuple[Ints, Floats, Floats]:
        """Resample the points by weight times the probability that the sign of g is mispredicted.

        Returns the rows, each one's fraction of the draws, and the correlations of their prediction
        errors.
        """
        rows, shares = _capped_resample(
            np.log(self.weights) + special.log_ndtr(-np.abs(self.depth)), _CANDIDATES
        )
        return rows, shares, self.emulator.correlations(self.u[rows], self._governing_columns(rows))

    def _governing_columns(self, rows: Ints) -> Ints:
        """The number of the emulated margin that governs the event, at each of the given rows."""
        return np.abs(np.abs(self._depths[rows]) - np.abs(self.depth[rows, None])).argmin(axis=1)


def _capped_resample(log_weights: Floats, count: int) -> tuple[Ints, Floats]:
    """Resample with the weights capped at that of rank ``count / 8``, so that none dominates.

    Returns the distinct rows, and the fraction of the `count` draws that fell on each.
    """
    cap = np.partition(log_weights, -(count // 8))[-(count // 8)]
    return _systematic_resample(np.exp(np.minimum(log_weights - cap, 0.0)), count)


def _systematic_resample(weights: Floats, count: int) -> tuple[Ints, Floats]:
    """The distinct rows of `count` systematic draws by weight, and each one's fraction of them."""
    sums = np.cumsum(weights)
    rows, counts = np.unique(
        np.searchsorted(sums, (np.arange(count) + 0.5) * sums[-1] / count), return_counts=True
    )
    return rows, counts / count
