"""The mean of independent scores and its 95% interval, which every sampler uses."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats

_TAIL = 0.025


class Estimate(NamedTuple):
    """A probability, its coefficient of variation (None where nothing failed) and its interval."""

    pf: float
    cov: float | None
    low: float
    high: float


@dataclass(frozen=True)
class Tally:
    """The sufficient statistics of the scores.

    The 2-norm and the 4-norm stand in for sums of powers, which would underflow in the far tail.
    """

    count: float = 0
    total: float = 0.0
    norm2: float = 0.0
    norm4: float = 0.0
    largest: float = 0.0
    fractional: float = 0  # how many scores are neither 0 nor 1

    @classmethod
    def of(cls, scores: Floats) -> Self:
        """The tally of (n,) scores."""
        nonzero = scores[scores != 0]
        if not len(nonzero):
            return cls(len(scores))
        largest = float(np.abs(nonzero).max())
        squares = (nonzero / largest) ** 2
        norms = largest * math.sqrt(squares.sum()), largest * float(squares @ squares) ** 0.25
        return cls(len(scores), float(nonzero.sum()), *norms, largest, int((nonzero != 1).sum()))

    def __add__(self, other: "Tally") -> "Tally":
        largest = max(self.largest, other.largest)
        scale = largest or 1.0
        return Tally(
            self.count + other.count,
            self.total + other.total,
            math.hypot(self.norm2, other.norm2),
            scale * ((self.norm4 / scale) ** 4 + (other.norm4 / scale) ** 4) ** 0.25,
            largest,
            self.fractional + other.fractional,
        )

    @property
    def effective(self) -> float:
        """The effective number of failures, (Σw)² / Σw²."""
        return (self.total / self.norm2) ** 2 if self.total > 0 else 0.0

    @property
    def heaviest(self) -> float:
        """The largest score's share of the total."""
        return self.largest / self.total if self.total > 0 else 0.0

    def estimate(self, plain_share: float = 1.0, unseen_cov: float = 0.0) -> Estimate:
        """The mean score and its interval.

        Counts get Clopper and Pearson's interval. Weighted scores are skewed, so theirs is
        symmetric in the logarithm, and is Student's with as many degrees of freedom as their fourth
        moment allows. Their variance is raised by its own standard error, because a run stops when
        it happens to look small. `plain_share` is the part of the samples that came from the
        variables' own distribution: they alone bound Pf if none failed.

        `unseen_cov` widens the interval for scores too rare to show in the sample.
        """
        count = self.count
        total = self.total
        if total <= 0:
            unseen = -math.expm1(math.log(_TAIL) / (count * plain_share))
            return Estimate(0.0, None, 0.0, min(unseen + 2 * self.norm2 / count, 1.0))
        pf = min(total / count, 1.0)

        # Scores of 0 and 1 alone are a binomial count.
        if not self.fractional:
            low = float(special.betaincinv(total, count - total + 1, _TAIL))
            high = 1.0
            if total < count:
                high = float(special.betaincinv(total + 1, count - total, 1 - _TAIL))
            return Estimate(pf, math.sqrt(max(count - total, 1) / (total * count)), low, high)

        # The term 1 / count² allows that the next score may differ, however alike these are.
        variance = max(1 / self.effective - 1 / count, 0.0) * count / max(count - 1, 1)
        cov = math.sqrt(variance + 1 / count**2)
        freedom = min(2 * (self.norm2 / self.norm4) ** 4, max(count - 1, 1))
        spread = math.hypot(cov * math.sqrt(1 + math.sqrt(2 / freedom)), unseen_cov)
        factor = math.exp(min(special.stdtrit(freedom, 1 - _TAIL) * spread, 50.0))
        return Estimate(pf, cov, pf / factor, min(pf * factor, 1.0))
