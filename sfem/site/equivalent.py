"""One Student-t field that stands for the whole posterior of a fit. The method is our own.

Given the scales and the ratios to σ, the field with its uncertain trend and σ is exactly a
Student-t field. Over their posterior it is a mixture of such fields, each with a covariance factor
of its own, which no gradient method could follow. So one set of parameters, a σ and the degrees of
freedom are chosen, at which the tails of several spatial averages, from one bin to the whole layer,
are those of the mixture.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

from sfem.basics.arrays import Floats
from sfem.site.covariance import LayerCovariance, Parameters
from sfem.site.layer import Layer
from sfem.site.posterior import Posterior, from_logarithms, to_logarithms

TAILS = np.array([2e-2, 1e-3, 1e-4])
"""The probabilities at which the widths are compared."""

_TYPICAL = 0.02
"""The relative error in one width that costs as much as one posterior sd of a parameter."""

# Three soundings of 4 m leave about 7 degrees of freedom, and five of 6 m about 14.
_FEW_DOF = 10
_VAGUE_WIDTH = 1.1  # known scales give a `widest` of 1

_LEAST_DOF = 3.0
_PLACES = 5  # along each line in plan
_LEVELS = 20
_SLIDE = 15.0
"""In metres: the least length of the short line, which stands for a slip surface."""

_BESIDE = 2.0
"""In metres: the distance of a pile or footing from its own sounding."""

DATA = 500
"""The most values that the match uses: those nearest the middle of the site."""


@dataclass(frozen=True)
class Equivalent:
    """The parameters of the equivalent Student-t field.

    `widest` is the greatest ratio of an average's width in this field to that in the mixture.
    """

    vertical_scale: float
    horizontal_scale: float
    std: float
    noise: float
    offset: float
    dof: float
    widest: float
    regional_std: float = 0.0
    regional_scale: float = 50.0

    @property
    def is_cautious(self) -> bool:
        """True if few data and vague scales make its tails far wider than those of most sites.

        That is, it has under 10 degrees of freedom, and some average's interval is over 1.1 times
        as wide as under the posterior.
        """
        return self.dof < _FEW_DOF and self.widest > _VAGUE_WIDTH

    @property
    def parameters(self) -> Parameters:
        """The scales, and the other standard deviations divided by `std`."""
        return Parameters(
            self.vertical_scale,
            self.horizontal_scale,
            self.noise / self.std,
            self.offset / self.std,
            self.regional_std / self.std,
            self.regional_scale,
        )


def equivalent_field(data: LayerCovariance, posterior: Posterior) -> Equivalent:
    """Find the Student-t field whose tails are nearest to the posterior's, and nowhere narrower.

    The tails are compared by the widths of intervals of ten spatial averages, at the probabilities
    `TAILS`.
    """
    predict = data.predictor(*_reference_averages(data.layer))

    # The centres and the half widths of the averages under the mixture.
    chosen, weights = posterior.resampled(300 if len(data.layer) <= 200 else 80)
    predictions = [predict(Parameters(*draw)) for draw in posterior.parameters[chosen]]
    means = np.array([mean for mean, _ in predictions])
    variances = np.array([covariance.diagonal() for _, covariance in predictions])
    spreads = np.sqrt(posterior.variance[chosen, None] * variances)
    intervals = np.array(
        [_mixture_interval(means, spreads, weights, posterior.dof, tail) for tail in TAILS]
    )
    centres = intervals[1, 0]
    widths = intervals[:, 1]

    def needed_std(parameters: Parameters, dof: float) -> tuple[Floats, Floats]:
        """Return the σ that matches each average's width at each tail, and its centre's error.

        The errors are relative to the half widths.
        """
        mean, covariance = predict(parameters)
        quantiles = -special.stdtrit(dof, TAILS)
        needed = widths / np.outer(quantiles, np.sqrt(covariance.diagonal()))
        return needed, (mean - centres) / widths[1]

    # The unknowns are the parameters, in posterior standard deviations from their mean, and 1/dof.
    logarithms = to_logarithms(posterior.parameters[chosen])
    middle = weights @ logarithms
    spread = np.sqrt(weights @ (logarithms - middle) ** 2)

    def mismatch(x: Floats) -> Floats:
        """The residuals: the spread of the matching ln σ, the centres' errors, and a penalty.

        The penalty is on the parameters' distance from their posterior mean.
        """
        needed, shifts = needed_std(from_logarithms(middle + spread * x[:-1]), 1 / x[-1])
        errors = np.log(needed).ravel()
        return np.concatenate([errors - errors.mean(), shifts, _TYPICAL * x[:-1]])

    # Least squares, within the range of the draws. The tails are no lighter than those for known
    # parameters.
    scores = (logarithms - middle) / np.maximum(spread, 1e-9)
    lightest = 1 / posterior.dof
    lower = np.append(scores.min(axis=0) - 1e-3, lightest)
    upper = np.append(scores.max(axis=0) + 1e-3, max(1 / _LEAST_DOF, 1.001 * lightest))
    start = np.append(np.zeros(len(middle)), np.clip(0.1, lower[-1], upper[-1]))
    x = optimize.least_squares(
        mismatch,
        start,
        jac=lambda x: optimize.approx_fprime(x, mismatch, 1e-3),
        bounds=(lower, upper),
        ftol=1e-3,
        max_nfev=12,
    ).x

    # Take the largest σ that any average needs, so that none is too narrow.
    parameters = from_logarithms(middle + spread * x[:-1])
    dof = float(1 / x[-1])
    needed, _ = needed_std(parameters, dof)
    std = float(needed.max())
    return Equivalent(
        vertical_scale=parameters.vertical,
        horizontal_scale=parameters.horizontal,
        std=std,
        noise=parameters.noise * std,
        offset=parameters.offset * std,
        dof=dof,
        widest=float(needed.max() / needed.min()),
        regional_std=parameters.regional * std,
        regional_scale=parameters.regional_scale,
    )


def _reference_averages(layer: Layer) -> tuple[Floats, Floats]:
    """Define the k spatial averages to match, as (m, 3) points and (k, m) weights.

    Each of five regions in plan is averaged at one elevation, and over all elevations. They are a
    point between the soundings, a short line about it, a line across the site, a point beside the
    middle sounding, and a point far away.
    """
    levels = (
        np.unique(layer.z) if layer.height else np.linspace(layer.z.min(), layer.z.max(), _LEVELS)
    )
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, _LEVELS).round().astype(int))]

    # Lay the places along the site's longer axis.
    direction = np.eye(2)[np.ptp(layer.plan, axis=0).argmax()]
    steps = np.outer(np.linspace(-0.5, 0.5, _PLACES), direction)
    short = max(_SLIDE, 2 * np.ptp(layer.z))
    length = max(layer.extent, 1.5 * short)
    across = layer.plan.mean(axis=0) + length * steps
    between = across[1 + cdist(across[1:-1], layer.plan).min(axis=1).argmax()]
    far = across[-1] + length * direction
    beside = layer.plan[cdist([between], layer.plan).argmin()] + _BESIDE * direction
    plan = np.vstack([between + short * steps, across, beside, far])
    points = np.column_stack([np.repeat(plan, len(levels), axis=0), np.tile(levels, len(plan))])

    # Each average is a product of weights in plan and weights in height.
    places = np.eye(len(plan))
    stretches = [
        places[_PLACES // 2],
        places[:_PLACES].mean(axis=0),
        places[_PLACES:-2].mean(axis=0),
        *places[-2:],
    ]
    heights = [np.eye(len(levels))[len(levels) // 2], np.full(len(levels), 1 / len(levels))]
    weights = [np.outer(stretch, height).ravel() for stretch in stretches for height in heights]
    return points, np.array(weights)


def _mixture_interval(
    means: Floats, spreads: Floats, weights: Floats, dof: float, tail: float
) -> tuple[Floats, Floats]:
    """The centres and half widths of k mixtures of Student distributions.

    `means` and `spreads` are (K, k), and `weights` (K,). Each interval leaves the probability
    `tail` beyond either end.
    """
    ends = []
    for sign in (1, -1):
        # Bisect between the least and the greatest quantile of the mixture's members.
        quantiles = sign * means + special.stdtrit(dof, tail) * spreads
        low = quantiles.min(axis=0)
        high = quantiles.max(axis=0)
        for _ in range(30):
            middle = (low + high) / 2
            below = weights @ special.stdtr(dof, (middle - sign * means) / spreads) < tail
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        ends.append(sign * low)
    return (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
