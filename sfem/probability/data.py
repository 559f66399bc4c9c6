"""Measured values: their checks, doubts about a fit to them, and the map of their own distribution."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError

_FEWEST, _FEW = 3, 30
_MISFIT = 2.492
"""Anderson and Darling's A² at the 5% level, for known parameters. Fitted ones pass it far more seldom."""


def checked_values(given: ArrayLike) -> Floats:
    """Measured values, sorted."""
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


def size_doubts(values: Floats) -> Iterator[str]:
    """A doubt, if the values are too few for their distribution to be taken as known."""
    if len(values) < _FEW:
        yield f"rests on only {len(values)} values, and the result leaves out the uncertainty of that fit."


def fit_doubts(
    name: str, values: Floats, cdf: Floats, bounds: tuple[Floats, Floats]
) -> Iterator[str]:
    """A doubt, if the sorted values do not follow the distribution that gives them these probabilities."""
    if (outside := (values < bounds[0]) | (values > bounds[1])).any():
        yield f"has the value {values[outside][0]:g}, which its {name} distribution cannot take; choose another."
    elif _anderson_darling(values, cdf) > _MISFIT:
        yield f"has values that a {name} distribution fits poorly (Anderson-Darling test); choose another."


def _anderson_darling(values: Floats, cdf: Floats) -> float:
    """A², summed over the distinct values at their middle ranks, so that rounding does not count against a fit."""
    count, (_, first, ties) = len(values), np.unique(values, return_index=True, return_counts=True)
    observed, fitted = (first + ties / 2) / count, cdf[first]
    weights = np.diff(np.concatenate([[0], (fitted[1:] + fitted[:-1]) / 2, [1]]))
    inner = np.clip(fitted, 0.5 / count, 1 - 0.5 / count)
    return float(count * np.sum(weights * (observed - fitted) ** 2 / (inner * (1 - inner))))


class EmpiricalQuantiles:
    """The map from a standard normal variable to the distribution of measured values: their normal-score transform.

    It is a monotone cubic through about 2√n of the sample's quantiles, evenly spaced in z, so that its slope is smooth
    enough for FORM. Beyond the values it goes on with the mean slope of its last standard deviation, along a straight
    line or, where there is a bound, along an exponential that approaches it.
    """

    def __init__(self, values: Floats, lower: float, upper: float) -> None:
        from scipy.interpolate import PchipInterpolator

        distinct, first, ties = np.unique(values, return_index=True, return_counts=True)
        scores = special.ndtri((first + ties / 2) / len(values))
        z = np.linspace(scores[0], scores[-1], int(2 * np.sqrt(len(values))) + 1)
        x = np.interp(z, scores, distinct)
        self._middle, self._z, self._x = PchipInterpolator(z, x), z[[0, -1]], x[[0, -1]]
        span = min(1.0, z[-1] - z[0])
        self._slopes = np.abs(np.interp(self._z + np.array([span, -span]), z, x) - self._x) / span
        self._bounds, self._room = (lower, upper), np.array([x[0] - lower, upper - x[-1]])

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        inner = np.clip(z, *self._z)
        return (
            self._middle(inner)
            - self._tail(0, np.maximum(inner - z, 0))
            + self._tail(1, np.maximum(z - inner, 0))
        )

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        inner = np.clip(z, *self._z)
        side, beyond = (z > inner).astype(int), np.abs(z - inner)
        with np.errstate(all="ignore"):
            tail = self._slopes[side] * np.exp(-self._slopes[side] * beyond / self._room[side])
        return np.where(beyond > 0, tail, self._middle(inner, 1))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values, by bisection; infinite outside the bounds."""
        x, z = np.asarray(x), np.zeros(np.shape(x))
        for step in 64.0 / 2 ** np.arange(54):
            z += step * np.sign(x - self.from_normal(z))
        return np.where(x <= self._bounds[0], -np.inf, np.where(x >= self._bounds[1], np.inf, z))

    def _tail(self, side: int, beyond: Floats) -> Floats:
        """How far the values pass their least (side 0) or greatest (side 1), so far beyond its normal score."""
        straight, room = self._slopes[side] * beyond, self._room[side]
        if np.isinf(room):
            return straight
        return -room * np.expm1(-straight / room) if room else 0 * straight
