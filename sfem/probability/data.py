"""Measured values: their checks, the test of a fit to them, and their empirical distribution."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError

_FEWEST = 3  # values; a smaller sample is refused
_SMALL_SAMPLE = 30  # values; a smaller sample gets a warning
_CRITICAL_A2 = 2.492
"""The Anderson-Darling A² at the 5% level for known parameters. A fit exceeds it far less often."""

FEW_VALUES = Message(
    "distribution.few_values",
    "rests on only {count} values, and the result leaves out the uncertainty of that fit.",
)
VALUE_OUT_OF_BOUNDS = Message(
    "distribution.value_out_of_bounds",
    "has the value {value:g}, which its {distribution} distribution cannot take;",
    "choose another.",
)
POOR_FIT = Message(
    "distribution.poor_fit",
    "has values that a {distribution} distribution fits poorly (Anderson-Darling test);",
    "choose another.",
)


def checked_values(given: ArrayLike) -> Floats:
    """Check that measured values are a list of finite numbers with scatter, and sort them."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"must be a list of numbers, not {given!r:.60}", "values") from None
    if values.ndim != 1 or len(values) < _FEWEST:
        raise InputError(f"must be one list of at least {_FEWEST} numbers", "values")
    if not np.isfinite(values).all():
        raise InputError(
            f"number {np.argmin(np.isfinite(values)) + 1} is missing or not finite", "values"
        )
    if not np.ptp(values):
        raise InputError("are all the same, so they show no scatter", "values")
    return np.sort(values)


def sample_size_warnings(values: Floats) -> Iterator[Diagnostic]:
    """Yield a warning if there are fewer than 30 values, too few to fix their distribution."""
    if len(values) < _SMALL_SAMPLE:
        yield FEW_VALUES(count=len(values))


def fit_warnings(
    name: str, values: Floats, cdf: Floats, bounds: tuple[Floats, Floats]
) -> Iterator[Diagnostic]:
    """Warn if sorted values do not follow the distribution `name`, which has this `cdf` at them.

    At most one warning is yielded: for a value outside the (lower, upper) `bounds`, or else for a
    failed Anderson-Darling test at the 5% level.
    """
    outside = (values < bounds[0]) | (values > bounds[1])
    if outside.any():
        yield VALUE_OUT_OF_BOUNDS(value=float(values[outside][0]), distribution=name)
    elif _anderson_darling(values, cdf) > _CRITICAL_A2:
        yield POOR_FIT(distribution=name)


def _anderson_darling(values: Floats, cdf: Floats) -> float:
    """Return the Anderson-Darling statistic, A² = n ∫ (Fₙ - F)² / (F (1 - F)) dF.

    The sum runs over the distinct values at their middle ranks, so that the ties of rounded data do
    not count against a fit. `values` are sorted, and `cdf` is the fitted F at them. In the
    denominator, F is kept 1/(2n) away from 0 and 1.
    """
    count = len(values)
    _, first, ties = np.unique(values, return_index=True, return_counts=True)
    observed = (first + ties / 2) / count
    fitted = cdf[first]
    # Each value stands for the probability from halfway to the one before to halfway to the next.
    weights = np.diff(np.concatenate([[0], (fitted[1:] + fitted[:-1]) / 2, [1]]))
    inner = np.clip(fitted, 0.5 / count, 1 - 0.5 / count)
    return float(count * np.sum(weights * (observed - fitted) ** 2 / (inner * (1 - inner))))


class EmpiricalQuantiles:
    """The map x(z) of an empirical distribution: the inverse of the normal-score transform.

    It is a monotone cubic through about 2√n of the sample's quantiles, evenly spaced in z, so that
    its slope is smooth enough for FORM. Beyond the values it goes on with the mean slope of its
    last standard deviation, along a straight line or, where there is a bound, along an exponential
    that approaches it.
    """

    def __init__(self, values: Floats, lower: float, upper: float) -> None:
        from scipy.interpolate import PchipInterpolator

        # The normal score of each distinct value, at its middle rank.
        distinct, first, ties = np.unique(values, return_index=True, return_counts=True)
        scores = special.ndtri((first + ties / 2) / len(values))

        # The monotone cubic within the range of the values.
        z = np.linspace(scores[0], scores[-1], int(2 * np.sqrt(len(values))) + 1)
        x = np.interp(z, scores, distinct)
        self._middle = PchipInterpolator(z, x)
        self._z = z[[0, -1]]
        self._x = x[[0, -1]]

        # For the lower and the upper tail: its first slope, and the distance left to the bound.
        span = min(1.0, z[-1] - z[0])
        self._slopes = np.abs(np.interp(self._z + np.array([span, -span]), z, x) - self._x) / span
        self._bounds = (lower, upper)
        self._room = np.array([x[0] - lower, upper - x[-1]])

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        inner = np.clip(z, *self._z)
        return (
            self._middle(inner)
            - self._tail(0, np.maximum(inner - z, 0))
            + self._tail(1, np.maximum(z - inner, 0))
        )

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        inner = np.clip(z, *self._z)
        side = (z > inner).astype(int)
        beyond = np.abs(z - inner)
        with np.errstate(all="ignore"):
            tail = self._slopes[side] * np.exp(-self._slopes[side] * beyond / self._room[side])
        return np.where(beyond > 0, tail, self._middle(inner, 1))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x) by bisection. It is infinite outside the bounds."""
        x = np.asarray(x)
        z = np.zeros(np.shape(x))
        for step in 64.0 / 2 ** np.arange(54):
            z += step * np.sign(x - self.from_normal(z))
        return np.where(x <= self._bounds[0], -np.inf, np.where(x >= self._bounds[1], np.inf, z))

    def _tail(self, side: int, beyond: Floats) -> Floats:
        """Return the distance of x from the least (side 0) or the greatest (side 1) value.

        `beyond` is the distance of z from that value's normal score.
        """
        straight = self._slopes[side] * beyond
        room = self._room[side]
        if np.isinf(room):
            return straight
        return -room * np.expm1(-straight / room) if room else 0 * straight
