"""Fitting a sampling density to weighted failing points, without following their noise in many dimensions."""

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
        """The number of independent points that each column of (n, m) weights amounts to."""
        weights = weights / np.maximum(weights.max(axis=0), 1e-300)
        return weights.sum(axis=0) ** 2 / np.maximum((weights**2).T @ (1 / self.worth), 1e-300)

    @cached_property
    def squares(self) -> Floats:
        """The (n,) squared distances from the origin."""
        return np.einsum("ij,ij->i", self.u, self.u)

    def relative_weights(self, density: Mixture) -> Floats:
        """Each point's ``phi(u) / (q(u) * Pf)`` under a density q. Their mean, less one, is the work of q."""
        return np.exp(np.minimum(-density.log_ratio(self.u) - np.log(self.pf), 200.0))

    def median_weight(self, density: Mixture) -> float:
        """The median of `relative_weights`."""
        return float(
            np.quantile(
                self.relative_weights(density), 0.5, weights=self.weights, method="inverted_cdf"
            )
        )

    def work(self, density: Mixture, ignored: float = 0.0) -> float:
        """The samples times the squared cov that a density would take, but for the worst served `ignored` share."""
        relative_weights = self.relative_weights(density)
        order = np.argsort(-relative_weights, kind="stable")
        counted = np.clip(np.cumsum(self.weights[order]) - ignored, 0, self.weights[order])
        return max(float(counted @ relative_weights[order]) - 1, 1.0)


def around(means: Floats) -> Mixture:
    """Unit densities at (m, d) design points, in about the proportion of their probabilities, but none starved."""
    shares = special.softmax(special.log_ndtr(-np.linalg.norm(means, axis=1)))
    likely, root, equal = SETTINGS.centre_shares
    if len(means) > SETTINGS.most_fitted:
        root, equal = root + equal, 0.0
    shares = likely * shares + root * np.sqrt(shares) / np.sqrt(shares).sum() + equal / len(means)
    return Mixture(means, np.ones(len(means)), shares + 1e-12)


def narrowed(core: Mixture, failures: Failures | None = None) -> Mixture:
    """The densities, drawn in along their means to where failure lies: by the points, or else as for a plane."""
    lengths = np.linalg.norm(core.means, axis=1)
    axes = core.means / np.where(lengths > 0, lengths, 1)[:, None]
    middles, depths = lengths + 1 / (lengths + 1), np.clip(1.8 / (lengths + 0.5), _NARROWEST, 1.0)
    if failures is not None:
        parts = special.softmax(core.log_ratios(failures.u), axis=1) * failures.weights[:, None]
        effective, along = failures.effective(parts), failures.u @ axes.T
        parts /= np.maximum(parts.sum(axis=0), 1e-300)
        found = np.einsum("ij,ij->j", parts, along)
        spreads = 1.25 * np.sqrt(np.einsum("ij,ij->j", parts, (along - found) ** 2))
        known = (effective > 10) & (found > 0.1)
        middles, depths = (
            np.where(known, found, middles),
            np.where(known, np.clip(spreads, _NARROWEST, 1.5), depths),
        )
    return Mixture(
        middles[:, None] * axes, core.spreads, core.shares, np.where(lengths > 0, depths, 1.0)
    )


def calibrated(core: Mixture, failures: Failures) -> Mixture:
    """Too many densities to fit each: all drawn in by one factor and given one spread, those of greatest likelihood."""
    widening = np.array([0.0, 0.4, 0.8, 1.3]) / np.sqrt(core.means.shape[1])
    trials = (
        Mixture(factor * core.means, (1 + more) * core.spreads, core.shares)
        for factor in (1.0, 0.9, 0.8)
        for more in widening
    )
    return max(trials, key=lambda trial: float(failures.weights @ trial.log_ratio(failures.u)))


def widened(dimension: int, pf: float) -> Mixture:
    """The density at the origin that reaches as far as a failure of probability `pf` lies; zero stands for unknown."""
    distance = max(-float(special.ndtri(min(pf, 0.5))), 1.0) if pf else 5.0
    return Mixture.centred(dimension, float(np.sqrt(1 + distance**2 / dimension)))


def defensive_mixture(
    narrow: Mixture | None, core: Mixture | None, anchors: Mixture | None, wide: Mixture
) -> Mixture:
    """The densities with the variables' own beside them, which bounds every weight (Hesterberg, 1995)."""
    shares = list(SETTINGS.mixture_shares)
    if narrow is None:
        shares[1] += shares[0]
    if anchors is None:
        shares[1] += shares[2]
    parts = zip(
        shares, (narrow, core, anchors, wide, Mixture.centred(wide.means.shape[1])), strict=True
    )
    return Mixture.joined([(share, each) for share, each in parts if each is not None])


def fitted(failures: Failures, anchors: Mixture | None) -> Mixture:
    """Densities that start at the design points, and more wherever failing points are then still badly served."""
    origin = Mixture.centred(failures.u.shape[1])
    held = len(anchors.shares) if anchors else 0
    best = refined(failures, anchors or origin, held)
    work = failures.work(best)
    ringed = refined(failures, Mixture.joined([(0.7, best), (0.3, _round(failures))]), held)
    if (less := failures.work(ringed)) < 0.7 * work:
        best, work = ringed, less
    for _ in range(_MOST_FREE):
        loads = failures.weights * failures.relative_weights(best)
        centre = _centre(failures, failures.u[loads.argmax()], loads)
        if centre is None:
            break
        start = Mixture.joined([(0.8, best), (0.2, Mixture(centre[None], np.ones(1), np.ones(1)))])
        trial = refined(failures, start, held)
        if (less := failures.work(trial)) > 0.9 * work:
            break
        best, work = trial, less
    return best


def _round(failures: Failures) -> Mixture:
    """The density at the origin that is as wide as the points lie, for failure that lies all round."""
    dimension = failures.u.shape[1]
    return Mixture.centred(
        dimension, float(np.sqrt(failures.weights @ failures.squares / dimension))
    )


def _enough(effective: Floats, dimension: int) -> Bools:
    """Whether so many points fix a mean well enough. Its error multiplies the variance by exp(d / n)."""
    return dimension <= 2 * effective + 6


def _centre(failures: Failures, point: Floats, loads: Floats) -> Floats | None:
    """The middle of the badly served points around one of them; None if they are too few to tell."""
    near = failures.u @ point > 0.5 * max(float(point @ point) - len(point) + 1, 0.0)
    weights = failures.weights * near * (loads > 0.02 * failures.weights * loads.sum())
    if not weights.any() or not _enough(failures.effective(weights[:, None]), len(point))[0]:
        return None
    return point if len(point) <= 6 else weights @ failures.u / weights.sum()


def refined(failures: Failures, density: Mixture, held: int) -> Mixture:
    """Steps of expectation-maximisation. The first `held` means leave their design points' axes only on evidence."""
    start, prior, spreads = density.means, density.shares, density.spreads
    total = float(failures.effective(failures.weights[:, None])[0])
    for _ in range(_STEPS):
        parts = special.softmax(density.log_ratios(failures.u), axis=1) * failures.weights[:, None]
        shares, effective = parts.sum(axis=0), failures.effective(parts)
        parts /= np.maximum(shares, 1e-300)
        means = _means(parts.T @ failures.u, start, effective, held)
        shares = total * shares + _PRIOR * len(prior) * prior
        density = Mixture(
            means, _spreads(failures, parts, means, effective, spreads), shares / shares.sum()
        )
    return density


def _means(found: Floats, start: Floats, effective: Floats, held: int) -> Floats:
    """The found means, shrunk towards those at the start by as much as their noise explains (James and Stein)."""
    dimension, lengths = start.shape[1], np.linalg.norm(start, axis=1, keepdims=True)
    axes, change = start / np.where(lengths > 0, lengths, 1), found - start
    along = np.einsum("ij,ij->i", change, axes)[:, None] * axes
    across = change - along
    noise = (
        dimension
        / np.maximum(effective, 1e-9)
        / np.maximum(np.einsum("ij,ij->i", across, across), 1e-9)
    )
    kept = np.maximum(1 - noise, 0) * (_enough(effective, dimension) | (noise < 0.3))
    prior = np.where(np.arange(len(start)) < held, _PRIOR, 0.5)
    return start + along * (effective / (effective + prior))[:, None] + across * kept[:, None]


def _spreads(
    failures: Failures, parts: Floats, means: Floats, effective: Floats, start: Floats
) -> Floats:
    """The points' spread across each mean, where it differs from that at the start by more than chance."""
    squares = np.einsum("ij,ij->i", means, means)
    freedom = means.shape[1] - (squares > 0)
    across = failures.squares[:, None] - (failures.u @ means.T) ** 2 / np.where(
        squares > 0, squares, 1
    )
    excess = np.einsum("ij,ij->j", parts, across) / np.maximum(freedom, 1) / start**2 - 1
    noise = 2 / np.maximum(freedom * effective, 1e-9)
    excess *= (
        np.maximum(1 - 2 * noise / np.maximum(excess**2, 1e-12), 0)
        * (freedom > 0)
        * (effective > 2)
    )
    return np.sqrt(np.clip((1 + excess) * start**2, 0.6 if means.shape[1] <= 10 else 0.2, 16.0))
