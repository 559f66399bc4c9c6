"""Fitting a sampling density to weighted failing points, without overfitting in many dimensions.

The work of a density is the number of samples times the squared cov that they give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sfem.basics.arrays import Bools, Floats
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.settings import SETTINGS

_MOST_FREE = 16  # densities that belong to no design point
_PRIOR = 3.0  # how many points a design point counts as
_STEPS = 4
_NARROWEST = 0.4


@dataclass(frozen=True, eq=False)
class Failures:
    """Weighted points that stand for the failure domain.

    Attributes
    ----------
    u
        The points (n, d).
    weights
        Their (n,) shares of the probability.
    worth
        How much of an independent sample each is: less than one for a point of a Markov chain.
    pf
        The probability that they stand for.
    """

    u: Floats
    weights: Floats
    worth: Floats
    pf: float

    def effective(self, weights: Floats) -> Floats:
        """The effective number of independent points for each column of (n, m) weights."""
        weights = weights / np.maximum(weights.max(axis=0), 1e-300)
        return weights.sum(axis=0) ** 2 / np.maximum((weights**2).T @ (1 / self.worth), 1e-300)

    @cached_property
    def squares(self) -> Floats:
        """The (n,) squared distances from the origin."""
        return np.einsum("ij,ij->i", self.u, self.u)

    def relative_weights(self, density: Mixture) -> Floats:
        """The (n,) weights φ(u) / (q(u) Pf) under a density q. Their mean less one is its work."""
        return np.exp(np.minimum(-density.log_ratio(self.u) - np.log(self.pf), 200.0))

    def median_weight(self, density: Mixture) -> float:
        """The median of `relative_weights`."""
        relative = self.relative_weights(density)
        return float(np.quantile(relative, 0.5, weights=self.weights, method="inverted_cdf"))

    def work(self, density: Mixture, ignored: float = 0.0) -> float:
        """The number of samples times cov² that importance sampling from `density` needs.

        The fraction `ignored` of Pf that has the largest weights is left out.

        The result is at least 1.
        """
        relative_weights = self.relative_weights(density)
        order = np.argsort(-relative_weights, kind="stable")
        counted = np.clip(np.cumsum(self.weights[order]) - ignored, 0, self.weights[order])
        return max(float(counted @ relative_weights[order]) - 1, 1.0)


def around(means: Floats) -> Mixture:
    """Build a mixture of unit normal densities at (m, d) design points.

    Their mixture weights roughly follow the first-order probabilities, but none is very small.
    """
    shares = special.softmax(special.log_ndtr(-np.linalg.norm(means, axis=1)))
    likely, root, equal = SETTINGS.centre_shares
    if len(means) > SETTINGS.most_fitted:
        root = root + equal
        equal = 0.0
    shares = likely * shares + root * np.sqrt(shares) / np.sqrt(shares).sum() + equal / len(means)
    return Mixture(means, np.ones(len(means)), shares + 1e-12)


def narrowed(core: Mixture, failures: Failures | None = None) -> Mixture:
    """Narrow and shift each density of the mixture `core` along its mean, to where failures lie.

    The failing points decide that where they are enough; otherwise the limit state is taken as a
    plane.
    """
    lengths = np.linalg.norm(core.means, axis=1)
    axes = core.means / np.where(lengths > 0, lengths, 1)[:, None]
    middles = lengths + 1 / (lengths + 1)
    depths = np.clip(1.8 / (lengths + 0.5), _NARROWEST, 1.0)
    if failures is not None:
        responsibilities = (
            special.softmax(core.log_ratios(failures.u), axis=1) * failures.weights[:, None]
        )
        effective = failures.effective(responsibilities)
        along = failures.u @ axes.T
        responsibilities /= np.maximum(responsibilities.sum(axis=0), 1e-300)
        found = np.einsum("ij,ij->j", responsibilities, along)
        spreads = 1.25 * np.sqrt(np.einsum("ij,ij->j", responsibilities, (along - found) ** 2))
        known = (effective > 10) & (found > 0.1)
        middles = np.where(known, found, middles)
        depths = np.where(known, np.clip(spreads, _NARROWEST, 1.5), depths)
    return Mixture(
        middles[:, None] * axes, core.spreads, core.shares, np.where(lengths > 0, depths, 1.0)
    )


def calibrated(core: Mixture, failures: Failures) -> Mixture:
    """Scale all the means by one factor and all the spreads by another, by maximum likelihood.

    This serves where the densities are too many to fit one by one.
    """
    widening = np.array([0.0, 0.4, 0.8, 1.3]) / np.sqrt(core.means.shape[1])
    trials = (
        Mixture(factor * core.means, (1 + more) * core.spreads, core.shares)
        for factor in (1.0, 0.9, 0.8)
        for more in widening
    )
    return max(trials, key=lambda trial: float(failures.weights @ trial.log_ratio(failures.u)))


def widened(dimension: int, pf: float) -> Mixture:
    """A density at the origin that is wide enough to reach failure of probability `pf`.

    A `pf` of zero means that it is unknown.

    Its variance is 1 + β² / `dimension`, with β at least 1, or 5 if unknown.
    """
    distance = max(-float(special.ndtri(min(pf, 0.5))), 1.0) if pf else 5.0
    return Mixture.centred(dimension, float(np.sqrt(1 + distance**2 / dimension)))


def defensive_mixture(
    narrow: Mixture | None, core: Mixture | None, anchors: Mixture | None, wide: Mixture
) -> Mixture:
    """Mix the densities with the standard normal, which bounds every weight (Hesterberg, 1995).

    `core` is the fitted mixture and `narrow` its narrowed form. `anchors` lies at the design
    points, and `wide` at the origin with an inflated variance.
    """
    shares = list(SETTINGS.mixture_shares)
    if narrow is None:
        shares[1] += shares[0]
    if anchors is None:
        shares[1] += shares[2]
    plain = Mixture.centred(wide.means.shape[1])
    pairs = zip(shares, (narrow, core, anchors, wide, plain), strict=True)
    return Mixture.joined([(share, density) for share, density in pairs if density is not None])


def fitted(failures: Failures, anchors: Mixture | None) -> Mixture:
    """Fit a mixture to failing points, adding densities where the importance weights are large.

    It starts from `anchors`, the mixture at the design points, or else from the origin.
    """
    origin = Mixture.centred(failures.u.shape[1])
    anchored = len(anchors.shares) if anchors else 0
    best = refined(failures, anchors or origin, anchored)
    work = failures.work(best)

    # Try a wide density at the origin as well.
    trial = refined(
        failures, Mixture.joined([(0.7, best), (0.3, _enclosing_density(failures))]), anchored
    )
    trial_work = failures.work(trial)
    if trial_work < 0.7 * work:
        best = trial
        work = trial_work

    # Add a density at the point that adds most variance, for as long as that saves work.
    for _ in range(_MOST_FREE):
        variances = failures.weights * failures.relative_weights(best)
        centre = _centre(failures, failures.u[variances.argmax()], variances)
        if centre is None:
            break
        start = Mixture.joined([(0.8, best), (0.2, Mixture(centre[None], np.ones(1), np.ones(1)))])
        trial = refined(failures, start, anchored)
        trial_work = failures.work(trial)
        if trial_work > 0.9 * work:
            break
        best = trial
        work = trial_work
    return best


def _enclosing_density(failures: Failures) -> Mixture:
    """The density at the origin with the points' own spread, for failure that surrounds it."""
    dimension = failures.u.shape[1]
    return Mixture.centred(
        dimension, float(np.sqrt(failures.weights @ failures.squares / dimension))
    )


def _enough(effective: Floats, dimension: int) -> Bools:
    """True where n effective points suffice to fit a mean in d dimensions: d ≤ 2 n + 6.

    The error of that mean scales the estimator's variance by exp(d / n).
    """
    return dimension <= 2 * effective + 6


def _centre(failures: Failures, point: Floats, variances: Floats) -> Floats | None:
    """The mean of the heavily weighted failing points near `point`; None if they are too few.

    `variances` (n,) is each point's contribution to the estimator's variance.

    In up to six dimensions, `point` itself is returned in place of the mean.
    """
    near = failures.u @ point > 0.5 * max(float(point @ point) - len(point) + 1, 0.0)
    weights = failures.weights * near * (variances > 0.02 * failures.weights * variances.sum())
    if not weights.any() or not _enough(failures.effective(weights[:, None]), len(point))[0]:
        return None
    return point if len(point) <= 6 else weights @ failures.u / weights.sum()


def refined(failures: Failures, density: Mixture, anchored: int) -> Mixture:
    """Improve a mixture by a few steps of expectation-maximisation.

    The first `anchored` means belong to design points, and leave their axes only on good evidence.
    """
    start = density.means
    prior = density.shares
    spreads = density.spreads
    total = float(failures.effective(failures.weights[:, None])[0])
    for _ in range(_STEPS):
        # Expectation: share each point's weight among the densities.
        responsibilities = (
            special.softmax(density.log_ratios(failures.u), axis=1) * failures.weights[:, None]
        )
        shares = responsibilities.sum(axis=0)
        effective = failures.effective(responsibilities)
        responsibilities /= np.maximum(shares, 1e-300)

        # Maximisation, with the starting mixture as a prior.
        means = _means(responsibilities.T @ failures.u, start, effective, anchored)
        shares = total * shares + _PRIOR * len(prior) * prior
        density = Mixture(
            means,
            _spreads(failures, responsibilities, means, effective, spreads),
            shares / shares.sum(),
        )
    return density


def _means(found: Floats, start: Floats, effective: Floats, anchored: int) -> Floats:
    """Shrink the fitted means towards the starting ones, by as much as their noise explains.

    Across each axis this is the James-Stein estimator.

    `effective` (m,) is the effective sample size behind each mean in `found`. The first `anchored`
    means belong to design points, and move less.
    """
    dimension = start.shape[1]
    lengths = np.linalg.norm(start, axis=1, keepdims=True)
    axes = start / np.where(lengths > 0, lengths, 1)
    change = found - start
    along = np.einsum("ij,ij->i", change, axes)[:, None] * axes
    across = change - along
    across_squared = np.maximum(np.einsum("ij,ij->i", across, across), 1e-9)
    noise = dimension / np.maximum(effective, 1e-9) / across_squared
    kept = np.maximum(1 - noise, 0) * (_enough(effective, dimension) | (noise < 0.3))
    prior = np.where(np.arange(len(start)) < anchored, _PRIOR, 0.5)
    return start + along * (effective / (effective + prior))[:, None] + across * kept[:, None]


def _spreads(
    failures: Failures, responsibilities: Floats, means: Floats, effective: Floats, start: Floats
) -> Floats:
    """Fit the spread across each mean, where it differs from `start` by more than chance."""
    squares = np.einsum("ij,ij->i", means, means)
    freedom = means.shape[1] - (squares > 0)
    along = (failures.u @ means.T) ** 2 / np.where(squares > 0, squares, 1)
    across = failures.squares[:, None] - along

    # Shrink the relative excess of variance by its sampling noise.
    excess = np.einsum("ij,ij->j", responsibilities, across) / np.maximum(freedom, 1) / start**2 - 1
    noise = 2 / np.maximum(freedom * effective, 1e-9)
    excess *= (
        np.maximum(1 - 2 * noise / np.maximum(excess**2, 1e-12), 0)
        * (freedom > 0)
        * (effective > 2)
    )
    return np.sqrt(np.clip((1 + excess) * start**2, 0.6 if means.shape[1] <= 10 else 0.2, 16.0))
