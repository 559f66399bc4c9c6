"""What a sampler hands to the sampling loop, and how points with no answer are scored."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import AnalysisError
from sfem.reliability.limit_state import LimitState


class Scores(NamedTuple):
    """One batch of independent samples, whose mean score is an unbiased estimate of Pf.

    Attributes
    ----------
    high, low
        The (n,) scores, with points that have no answer counted as failures and as safe. They are
        the same unless the limit state asks for both.
    invalid
        How many samples met a point with no answer.
    points, weights
        Failing points (m, d), and the (m,) part of the scores that each stands for.
    rows, named
        The sample that each of those points belongs to; or the (n, limit states) scores of each
        named limit state.
    """

    high: Floats
    low: Floats
    invalid: int
    points: Floats
    weights: Floats
    rows: Ints | None = None
    named: Floats | None = None


class Scheme(ABC):
    """A way to draw and score samples. It never changes once made, and is sent to the workers.

    Attributes
    ----------
    runs
        About how many points one sample costs.
    plain_share
        The part of the samples that follows the variables' own distribution.
    least
        The fewest samples after which the run may stop at its target.
    smallest_batch
        The fewest samples that make a batch worth while, however few points the limit state takes
        at a time.
    first_batch
        The fewest samples in the first batches, which are otherwise small so that a short run stops
        near its target.
    unseen_cov
        The scatter from scores too rare to show in the sample. It widens the interval.
    """

    runs: float = 1.0
    plain_share: float = 1.0
    least: float = 512
    smallest_batch: int = 1
    first_batch: int = 1
    unseen_cov: float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether it is Monte Carlo."""
        return False

    @abstractmethod
    def scores(self, limit_state: LimitState, seed: int, start: int, count: int) -> Scores:
        """Draw and score the samples numbered `start` to ``start + count``."""


def answered(limit_state: LimitState, u: Floats) -> tuple[Floats, Bools]:
    """Evaluate the (n,) margins, and return them with the mask of those that were NaN.

    Each NaN becomes -inf or inf, as the limit state's `on_error` asks.
    """
    g, missing = settled(limit_state, limit_state(u)[:, None])
    return g[:, 0], missing


def settled(limit_state: LimitState, margins: Floats) -> tuple[Floats, Bools]:
    """Replace each row of (n, k) margins that holds a NaN by -inf, or inf if that counts as safe.

    Returns the margins, and the (n,) mask of those rows.
    """
    missing = checked(limit_state, np.asarray(np.isnan(margins).any(axis=1)))
    stand_in = np.inf if limit_state.on_error == "safe" else -np.inf
    return np.where(missing[:, None], stand_in, margins), missing


def named_scores(limit_state: LimitState, scores: Scores) -> Floats | None:
    """The (n, m) scores of several named limit states, or None if there are none to give.

    If the scheme did not record them, they cost one more run at each failing point.
    """
    count = len(limit_state.limit_states)
    if count < 2 or scores.named is not None:
        return scores.named
    if scores.rows is None or not limit_state.is_series:
        return None
    named = np.zeros((len(scores.high), count))
    margins = settled(limit_state, limit_state.named_margins(scores.points)[:, 1:])[0]
    np.add.at(named, scores.rows, scores.weights[:, None] * (margins <= 0))
    return named


def checked(limit_state: LimitState, missing: Bools) -> Bools:
    """Return the mask `missing`; but raise if a point has no answer and `on_error` is "raise"."""
    if limit_state.on_error == "raise" and missing.any():
        raise AnalysisError(f"some samples {limit_state.no_answer}")
    return missing
