"""Quantiles and histograms of independent samples."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.reliability.results import Histogram, Quantile

_MOST_BINS = 60


def checked_probabilities(given: Sequence[float]) -> tuple[float, ...]:
    """The probabilities of some quantiles, each strictly between 0 and 1."""
    probabilities = np.ravel(given)
    if probabilities.dtype.kind not in "fiu" or not np.all(
        (probabilities > 0) & (probabilities < 1)
    ):
        raise InputError(
            f"must be probabilities between 0 and 1, such as [0.05, 0.95], not {given!r:.60}",
            "quantiles",
        )
    return tuple(probabilities.tolist())


def quantile(ordered: Floats, probability: float) -> Quantile:
    """A quantile of sorted samples, with an interval that covers at least 95% of the time for any distribution.

    The number of samples below the true quantile is binomial, so two order statistics enclose it.
    """
    count = len(ordered)
    low, high = (
        bisect_left(
            range(count + 1), level, key=lambda below: special.bdtr(below, count, probability)
        )
        for level in (0.025, 0.975)
    )
    interval = (
        float(ordered[low - 1]) if low else math.nan,
        float(ordered[high]) if high < count else math.nan,
    )
    value = float(np.quantile(ordered, probability, method="median_unbiased"))
    return Quantile(probability=probability, value=value, interval=interval)


def histogram(ordered: Floats) -> Histogram:
    """Equal bins over sorted samples. They reach beyond the middle 98% by half of its width at most."""
    low, high = np.quantile(ordered, [0.01, 0.99])
    reach = (high - low) / 2 or math.inf
    low, high = max(ordered[0], low - reach), min(ordered[-1], high + reach)
    if high - low <= 1e-12 * abs(high):  # a constant, up to round-off
        return Histogram(edges=(float(ordered[0]), float(ordered[-1])), counts=(len(ordered),))
    counts, edges = np.histogram(
        ordered, min(math.ceil(2 * len(ordered) ** (1 / 3)), _MOST_BINS), (low, high)
    )
    return Histogram(edges=tuple(edges.tolist()), counts=tuple(counts.tolist()))
