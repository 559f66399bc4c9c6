"""Importance sampling backed by subset simulation, for when a density may miss some regions.

A partition of unity gives each point's probability to importance sampling where the density is
high, and to subset simulation where it is low. The sum has no bias, no weight is large, and a
region that was never found still counts. A known region that the levels do not lead to is left to
importance sampling alone. The method is this project's own.
"""

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.families import Families
from sfem.reliability.sampling.fitting import Failures
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.sampling.monte_carlo import point_scores
from sfem.reliability.sampling.pilot_subset import PilotSubset
from sfem.reliability.sampling.scoring import Scheme, Scores
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator

_WITHIN_REACH = 10  # times the handover weight; importance sampling meets no heavier point


class Hybrid(Scheme):
    """A scheme whose sample is a few points of the density and one family of subset simulation."""

    smallest_batch = 128

    def __init__(
        self, density: Mixture, failures: Failures, pilot: PilotSubset, target_cov: float
    ) -> None:
        self.density = density
        self.families = Families(pilot.levels)
        self.draws = SETTINGS.hybrid_draws
        thin = SETTINGS.thin * min(target_cov / SETTINGS.default_cov, 1.0)
        self.unseen_cov = 1.5 * thin  # a point or two, of the weight at which the two methods meet
        self.runs = self.draws + self.families.runs
        self.least = max(
            SETTINGS.least_backing * pilot.work / target_cov**2 / self.families.runs, self.least
        )

        # Subset simulation takes over the points whose weight exceeds this.
        usual = failures.median_weight(density)
        self._handover_weight = (
            max(thin * self.draws * self.least, min(8 * usual, pilot.work / 2)) * failures.pf
        )

        # Mark the densities of whose probability the pilot's levels saw little.
        self._unseen = np.zeros(len(density.shares), dtype=bool)
        if len(density.shares) < 4 * SETTINGS.most_fitted:
            by_levels = pilot.pf * self._memberships(pilot.failures).mean(axis=0)
            by_all = failures.pf * failures.weights @ self._memberships(failures.u)
            self._unseen = (by_levels < SETTINGS.unseen * by_all) & density.means.any(axis=1)

        # The more of Pf falls to subset simulation, the more samples it needs.
        share = max(
            self._subset_fraction(pilot.failures).mean() * min(pilot.pf / failures.pf, 1),
            failures.weights @ self._subset_fraction(failures.u),
        )
        self.least *= max(float(share) / SETTINGS.least_backing, 1.0)

    def scores(self, limit_state: LimitState, seed: int, start: int, count: int) -> Scores:
        """Sum, for each sample, the scores of its importance samples and of its Markov chains."""
        u, weights = self.density.draw(seed, start * self.draws, count * self.draws)
        weights = weights * (1 - self._subset_fraction(u, weights)) / self.draws
        own = point_scores(limit_state, u, weights, generator(seed, Stream.BATCH, start))
        rest = self.families.partial_scores(limit_state, seed, start, count, self._subset_fraction)
        assert own.rows is not None and rest.rows is not None
        return Scores(
            own.high.reshape(count, -1).sum(axis=1) + rest.high,
            own.low.reshape(count, -1).sum(axis=1) + rest.low,
            min(own.invalid + rest.invalid, count),
            np.vstack([own.points, rest.points]),
            np.concatenate([own.weights, rest.weights]),
            np.concatenate([own.rows // self.draws, rest.rows]),
        )

    def _subset_fraction(self, u: Floats, weights: Floats | None = None) -> Floats:
        """The (n,) fraction of each point's probability that falls to subset simulation.

        It rises smoothly from 0 to 1 as the importance weight exceeds a threshold. It is reduced in
        known regions that the pilot subset simulation hardly reached.
        """
        weights = np.exp(-self.density.log_ratio(u)) if weights is None else weights
        part = 1 - 1 / (1 + np.minimum(weights / self._handover_weight, 1e9) ** 6)
        if not self._unseen.any():
            return part
        in_unseen = (self._memberships(u) @ self._unseen) * (
            weights < _WITHIN_REACH * self._handover_weight
        )
        return part * (1 - in_unseen).clip(0)

    def _memberships(self, u: Floats) -> Floats:
        """The (n, m) probabilities that each point was drawn from each density of the mixture."""
        if not len(u):
            return np.empty((0, len(self._unseen)))
        return special.softmax(self.density.log_ratios(u), axis=1)
