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
    """Check that the probabilities of some quantiles lie strictly between 0 and 1."""
    probabilities = np.ravel(given)
    is_numeric = probabilities.dtype.kind in "fiu"
    if not is_numeric or not np.all((probabilities > 0) & (probabilities < 1)):
        raise InputError(
            f"must be probabilities between 0 and 1, such as [0.05, 0.95], not {given!r:.60}",
            "quantiles",
        )
    return tuple(probabilities.tolist())


def quantile(ordered: Floats, probability: float) -> Quantile:
    """Estimate a quantile of sorted samples, with a distribution-free interval of at least 95%.

    The number of samples below the true quantile is binomial, so two order statistics enclose it.

    An end of the interval is NaN if the samples are too few to bound it.
    """
    count = len(ordered)

    def binomial_cdf(below: int) -> float:
        return float(special.bdtr(below, count, probability))

    low = bisect_left(range(count + 1), 0.025, key=binomial_cdf)
    high = bisect_left(range(count + 1), 0.975, key=binomial_cdf)
    interval = (
        float(ordered[low - 1]) if low else math.nan,
        float(ordered[high]) if high < count else math.nan,
    )
    value = float(np.quantile(ordered, probability, method="median_unbiased"))
    return Quantile(probability=probability, value=value, interval=interval)


def histogram(ordered: Floats) -> Histogram:
    """Count sorted samples in equal bins.

    The bins reach beyond the middle 98% of the samples by at most half of its width.
    """
    low, high = np.quantile(ordered, [0.01, 0.99])
    reach = (high - low) / 2 or math.inf
    low = max(ordered[0], low - reach)
    high = min(ordered[-1], high + reach)
    if high - low <= 1e-12 * abs(high):  # a constant, up to round-off
        return Histogram(edges=(float(ordered[0]), float(ordered[-1])), counts=(len(ordered),))
    bins = min(math.ceil(2 * len(ordered) ** (1 / 3)), _MOST_BINS)  # Rice's rule
    counts, edges = np.histogram(ordered, bins, (low, high))
    return Histogram(edges=tuple(edges.tolist()), counts=tuple(counts.tolist()))
