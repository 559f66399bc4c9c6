"""Conversions between moments and shape parameters that have no closed form."""

from collections.abc import Callable

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError

_NEWTON_STEPS = 200
_SERIES_BELOW = 0.01


def weibull_shape(cov: Floats) -> Floats:
    """Return the Weibull shape k that gives this coefficient of variation."""
    return _shape_for(
        cov, -1, (-3.0, 14.0), "a Weibull distribution's cov must be between 1e-5 and 1e5"
    )


def frechet_shape(cov: Floats) -> Floats:
    """Return the Fréchet shape k that gives this coefficient of variation."""
    return _shape_for(
        cov,
        1,
        (np.log(2) + 1e-9, 14.0),
        "a Fréchet distribution's cov must be between 1e-5 and 1e4",
    )


def _shape_for(cov: Floats, sign: int, log_bracket: tuple[float, float], fault: str) -> Floats:
    """Solve ``1 + cov² = Γ(1 - 2s/k) / Γ(1 - s/k)²`` for the shape k, where s is the `sign`.

    ln k is sought within `log_bracket`. If it lies outside, `fault` is the error's message.
    """
    from scipy.optimize.elementwise import find_root

    def misfit(log_shape: Floats, target: Floats) -> Floats:
        exponent = sign * np.exp(-log_shape)
        return special.gammaln(1 - 2 * exponent) - 2 * special.gammaln(1 - exponent) - target

    found = find_root(misfit, log_bracket, args=(np.log1p(cov**2),))
    if not np.all(found.success):
        raise InputError(fault)
    return np.exp(found.x)


def gev_moments(shape: Floats) -> tuple[Floats, Floats]:
    """Return the mean and std of ``(exp(ξ G) - 1) / ξ``, for a standard Gumbel variable G.

    The std is infinite from ξ = 1/2. Near ξ = 0, both come from the series ``ln Γ(1 - ξ) =
    euler_gamma ξ + Σ ζ(k) ξ^k / k``.
    """
    k = np.arange(2, 12)
    terms = special.zeta(k) / k * np.asarray(shape)[..., None] ** (k - 2)
    small = np.abs(shape) < _SERIES_BELOW
    with np.errstate(all="ignore"):
        # ln Γ(1 - ξ) / ξ
        first = np.where(
            small, np.euler_gamma + shape * terms.sum(axis=-1), special.gammaln(1 - shape) / shape
        )
        # (ln Γ(1 - 2ξ) - 2 ln Γ(1 - ξ)) / ξ²
        second = np.where(
            small,
            terms @ (2.0**k - 2),
            (special.gammaln(1 - 2 * shape) - 2 * shape * first) / shape**2,
        )
        std = np.exp(shape * first) * np.sqrt(second * special.exprel(shape**2 * second))
    return first * special.exprel(shape * first), np.where(shape < 0.5, std, np.inf)


def gev_from_l_moments(values: Floats) -> dict[str, float]:
    """Fit a GEV distribution's location, scale and shape to the values' first three L-moments."""
    from scipy.optimize import brentq
    from scipy.stats import lmoment

    def over_shape(base: int, shape: float) -> float:
        """Return ``(base ** shape - 1) / shape``, also at a shape of 0."""
        return float(np.log(base) * special.exprel(shape * np.log(base)))

    def misfit(shape: float) -> float:
        """Return the distribution's L-skewness less that of the values."""
        return 2 * over_shape(3, shape) / over_shape(2, shape) - 3 - skewness

    mean, spread, skewness = map(float, lmoment(values, order=[1, 2, 3]))
    if misfit(-10) * misfit(0.99) > 0:
        raise InputError("are too skewed for a gev distribution", "values")
    shape = brentq(misfit, -10, 0.99)
    scale = spread / over_shape(2, shape) / float(special.gamma(1 - shape))
    return {
        "location": mean - scale * float(gev_moments(np.asarray(shape))[0]),
        "scale": scale,
        "shape": shape,
    }


def moments_by_quadrature(from_normal: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Return the mean and std of a function x(z) of a standard normal variable.

    The function's parameters may be arrays. The trapezoidal rule converges as fast as Gauss's here,
    and reaches farther into a heavy tail.
    """
    median = from_normal(np.asarray(0.0))
    # A field has many points, so it gets a coarser rule, and takes few nodes at a time.
    step, reach, at_once = (1 / 2, 9, 8) if np.ndim(median) else (1 / 32, 25, 2048)
    nodes = np.arange(-reach, reach + step / 2, step)
    # Sum the first and the second moment about the median.
    first = 0.0
    second = 0.0
    with np.errstate(over="ignore"):
        for start in range(0, len(nodes), at_once):
            z = nodes[start : start + at_once].reshape(-1, *[1] * np.ndim(median))
            # Weighting before squaring keeps a heavy tail from overflowing.
            root_weights = np.exp(-z * z / 4) * np.sqrt(step / np.sqrt(2 * np.pi))
            weighted = root_weights * (from_normal(z) - median)
            first = first + (root_weights * weighted).sum(axis=0)
            second = second + (weighted**2).sum(axis=0)
    return np.asarray(median + first), np.asarray(np.sqrt(second - first**2))


def truncated_normal_parent(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the mean and std of the normal that has a mean of 0 and a std of 1 once truncated.

    `lower` and `upper` are the bounds, in those standardised units. The density is exp(a x + b x²)
    between the bounds. Matching its moments is a convex problem in (a, b), which Newton's method
    solves; a solution with b >= 0 is not a normal distribution.
    """
    from scipy.stats import truncnorm

    centre = np.zeros(np.broadcast_shapes(np.shape(lower), np.shape(upper)))
    scale = centre + 1
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            cuts = (lower - centre) / scale, (upper - centre) / scale
            mean, variance, skewness, kurtosis = truncnorm.stats(
                *cuts, centre, scale, moments="mvsk"
            )
            if np.all((np.abs(mean) < 1e-9) & (np.abs(variance - 1) < 1e-9)):
                return centre, scale
            # Newton's step in the statistics x - mean and (x - mean)². The Hessian is their
            # covariance.
            third = skewness * variance**1.5
            fourth = (kurtosis + 2) * variance**2
            first_gap = -mean
            second_gap = 1 + mean**2 - variance
            determinant = variance * fourth - third**2
            linear = (fourth * first_gap - third * second_gap) / determinant
            square = (variance * second_gap - third * first_gap) / determinant

            # Apply the step to (a, b), damped so that b goes at most halfway to zero.
            a = centre / scale**2
            b = -0.5 / scale**2
            damping = np.where(square > -b / 2, -b / 2 / square, 1.0)
            a = a + damping * (linear - 2 * mean * square)
            b = b + damping * square
            centre = -a / (2 * b)
            scale = np.sqrt(-0.5 / b)
            if not np.all(scale < 1e3):
                break
    raise InputError(
        "no truncated normal has this mean and std within these bounds; lower the std, or use beta"
    )
