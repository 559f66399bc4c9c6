"""The pilot samples of one analysis, taken together."""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.reliability.results import DesignPoint
from sfem.reliability.sampling.fitting import Failures
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.sampling.pilot_subset import PilotSubset
from sfem.reliability.settings import SETTINGS

_CHAIN_WORTH = 0.1  # of an independent sample
_JUDGED = 8  # the fewest samples near a plane that say anything of it
_INSIDE = 0.2  # so far short of a plane a failing point may lie by the error of the search alone


class PilotPool:
    """Pools the failing points of several densities and of a pilot subset simulation.

    They are weighted by the balance heuristic of multiple importance sampling.
    """

    def __init__(self, dimension: int) -> None:
        self._chains = np.empty((0, dimension))
        self._chains_pf = 0.0
        self._samples: list[tuple[Mixture, Floats, Bools]] = []

    def add(self, density: Mixture, u: Floats, failing: Bools) -> None:
        """Take independent points (n, d) of a density."""
        self._samples.append((density, u, failing))

    def add_chains(self, pilot: PilotSubset) -> None:
        """Take the last level of a subset simulation."""
        self._chains = pilot.failures
        self._chains_pf = pilot.pf

    def failures(self) -> Failures | None:
        """The weighted failing points, if there are any."""
        count = len(self._chains)
        u = np.vstack([self._chains, *(points[failing] for _, points, failing in self._samples)])

        # The logarithm of Σ nᵢ qᵢ(u) / φ(u) over the pilot samples.
        log_pilots = np.full(len(u), -np.inf)
        for density, points, _ in self._samples:
            log_pilots = np.logaddexp(log_pilots, np.log(len(points)) + density.log_ratio(u))
        rough = max(np.exp(-log_pilots[count:]).sum(), self._chains_pf)
        if rough < 1e-300:
            return None

        # The chains count as samples of φ(u) / Pf, and for less if the levels missed much of Pf.
        trust = _CHAIN_WORTH * self._chains_pf / rough
        worth = np.where(np.arange(len(u)) < count, max(trust, 1e-9), 1.0)
        weights = worth / (np.exp(np.minimum(log_pilots, 700)) + trust * count / rough)
        weights[:count] *= self._chains_pf / rough
        return Failures(u, weights / weights.sum(), worth, float(weights.sum()))

    def roughness(self, points: list[DesignPoint], pf: float) -> float:
        """The greatest β times the scatter of g = 0 about a tangent plane, on the origin's side.

        The logarithm of a failure's weight has about this standard deviation, so it shows a heavy
        tail long before the weights do. It is zero for a plane, and for a convex failure domain,
        whose weights are bounded.

        It is infinite if points fail well short of a plane and over 95% of those near it fail.
        """
        u = np.vstack([u for _, u, _ in self._samples])
        failing = np.concatenate([failing for _, _, failing in self._samples])
        alphas = np.array([point.alpha for point in points])
        depths = u @ alphas.T - [point.beta for point in points]
        nearest = depths.argmax(axis=1)
        worst = 0.0
        for index, point in enumerate(points):
            own = (nearest == index) & (failing | (depths[:, index] > -point.beta / 2 - 1))
            depth = depths[own, index]
            fails = failing[own]
            if len(depth) < _JUDGED or depth[fails].min(initial=0.0) > -_INSIDE:
                continue
            if fails.mean() > 0.95:
                return np.inf
            limit = np.sort(depth)[(~fails).sum()]  # as many fail short of it as are safe beyond it
            short = limit - depth[fails & (depth < limit)]
            scatter = 1.2 * float(np.sqrt(np.mean(short**2))) if len(short) else 0.0
            may_matter = (point.beta + limit - 3 * scatter) ** 2 < -2 * np.log(
                pf
            ) + SETTINGS.reach / 2
            if may_matter:
                worst = max(worst, (point.beta + limit) * scatter)
        return worst
