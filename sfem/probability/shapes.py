"""Shape parameters that follow from the moments only by iteration."""

import numpy as np
from scipy import special

from sfem.arrays import Floats
from sfem.errors import InputError

_NEWTON_STEPS = 200


def weibull_shape(cov: Floats) -> Floats:
    """The Weibull shape k that has this coefficient of variation."""
    from scipy.optimize.elementwise import find_root

    def misfit(log_shape: Floats, target: Floats) -> Floats:
        inverse = np.exp(-log_shape)
        return special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse) - target

    found = find_root(misfit, (-3.0, 14.0), args=(np.log1p(cov**2),))
    if not np.all(found.success):
        raise InputError("a Weibull distribution's cov must be between 1e-5 and 1e5")
    return np.exp(found.x)


def truncated_normal_parent(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The mean and std of the normal distribution that, cut at these bounds, has mean 0 and std 1.

    The density is exp(a x + b x²) between the bounds. Matching its moments is a convex problem in (a, b), which
    Newton's method solves; a solution with b >= 0 is not a normal distribution.
    """
    from scipy.stats import truncnorm

    centre = np.zeros(np.broadcast_shapes(np.shape(lower), np.shape(upper)))
    scale = centre + 1
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            cuts = (lower - centre) / scale, (upper - centre) / scale
            mean, variance, skewness, kurtosis = truncnorm.stats(*cuts, centre, scale, moments="mvsk")
            if np.all((np.abs(mean) < 1e-9) & (np.abs(variance - 1) < 1e-9)):
                return centre, scale
            # Newton's step in the statistics (x - mean, (x - mean)²), whose covariance is the Hessian.
            third, fourth = skewness * variance**1.5, (kurtosis + 2) * variance**2
            first_gap, second_gap = -mean, 1 + mean**2 - variance
            determinant = variance * fourth - third**2
            linear = (fourth * first_gap - third * second_gap) / determinant
            square = (variance * second_gap - third * first_gap) / determinant
            a, b = centre / scale**2, -0.5 / scale**2
            damping = np.where(square > -b / 2, -b / 2 / square, 1.0)
            a, b = a + damping * (linear - 2 * mean * square), b + damping * square
            centre, scale = -a / (2 * b), np.sqrt(-0.5 / b)
            if not np.all(scale < 1e3):
                break
    raise InputError("no truncated normal has this mean and std within these bounds; lower the std, or use beta")
