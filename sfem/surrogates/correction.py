"""The correction of a surrogate: the model solves the samples that it cannot classify.

A surrogate gives each margin with a *band*, a bound on its error. A sample is *doubtful* if its
band reaches across zero. Either all doubtful samples are solved, or a subsample is, weighted by the
inverse of its inclusion probabilities (Horvitz and Thompson, 1952). The mean of the scores is then
the model's own Pf, and their variance includes that of the subsample.
"""

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.surrogates.pilot import Fit, share_in_doubt

_SHARE = 0.05  # the largest share of a batch that a subsample solves
_LEAST_SUBSAMPLE = 64

_PROBES = 12  # doubtful samples that are solved in one round, before any subsample
_ROUNDS = 8
_FAILURES = 3
"""The probes must find this many failures, or a subsample would not show its own variance."""

_CORE = 0.15
"""The band is generous: most errors are within this part of it."""

_HEAVY = 0.02
"""A predicted failure of unusual weight is always solved if it has this share of its batch's Pf."""

_SAFE_SIZE = 10.0
"""The cap on the relative weight of a sample that seems safe.

Heavy samples that seem safe seldom fail, and without a cap they would take every run.
"""

_WIDENING = 1.5  # after an error beyond its band, the bands become this many times that error


class Correction:
    """A batch whose approximate (n, 1 + m) named margins are replaced, in turn, by the model's."""

    def __init__(self, u: Floats, fit: Fit) -> None:
        self.model = fit.approximation.model
        self.u = u
        self.tolerated = fit.tolerated
        self.margins, self.bands = fit.banded(u)
        self.unsettled = np.ones(len(u), dtype=bool)

    def doubtful(self) -> Ints:
        """The rows that may still need a model run, as their error bound reaches across g = 0."""
        return np.flatnonzero(self.unsettled & (np.abs(self.margins) <= self.bands).any(axis=1))

    def solve(self, rows: Ints) -> None:
        """Run the model at some rows. An error beyond its bound widens all the error bounds."""
        if not len(rows):
            return
        exact = self.model.named_margins(self.u[rows])
        excess = np.abs(exact - self.margins[rows]) / np.maximum(
            self.bands[rows], np.finfo(float).tiny ** 0.5
        )
        worst = np.nan_to_num(excess).max(initial=0.0)
        if worst > 1:
            self.bands = self.bands * (_WIDENING * worst)
        self.margins[rows] = exact
        self.unsettled[rows] = False

    def settle_all(self) -> Floats:
        """Run the model at every sample whose error bound reaches g = 0, and return all margins."""
        rows = self.doubtful()
        while len(rows):
            self.solve(rows)
            rows = self.doubtful()
        return self.margins

    def subsample(self, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the margins and unbiased failure scores, from as few model runs as will do.

        A few trial runs, which carry only their own weight, first show whether a subsample will
        hold enough failures. If not, every sample whose sign of g is in doubt is solved.

        If the error bounds could misclassify no more than the tolerated fraction of Pf, only
        samples outside the surrogate's range are solved.
        """
        # If the bands matter little to Pf, solve only the samples that are out of range.
        if self.tolerated and all(
            share_in_doubt(g, band, weights) <= self.tolerated
            for g, band in zip(self.margins.T, self.bands.T, strict=True)
            if (g <= band).any()
        ):
            self.unsettled = np.isinf(self.bands[:, 0])
            return self.settle_all(), (self.margins <= 0).astype(float)

        # Solve the predicted failures that would dominate the estimate.
        failing = np.flatnonzero(self.margins[:, 0] <= 0)
        if len(failing):
            heavy = max(_HEAVY * weights[failing].sum(), 10 * np.median(weights[failing]))
            self.solve(failing[weights[failing] > heavy])

        budget = max(_SHARE * len(self.u), _LEAST_SUBSAMPLE)
        failures = 0
        for _ in range(_ROUNDS):
            rows = self.doubtful()
            if len(rows) <= budget + _PROBES:
                break
            probes, _chances = self._draw(rows, np.ones(len(self.u)), _PROBES, rng)
            self.solve(probes)
            failures += int((self.margins[probes, 0] <= 0).sum())
            if failures >= _FAILURES:
                # Horvitz-Thompson: divide each change of score by its inclusion probability.
                scores = (self.margins <= 0).astype(float)
                rows, chances = self._draw(self.doubtful(), weights, budget, rng)
                self.solve(rows)
                scores[rows] += ((self.margins[rows] <= 0) - scores[rows]) / chances[:, None]
                return self.margins, scores
        return self.settle_all(), (self.margins <= 0).astype(float)

    def _draw(
        self, rows: Ints, weights: Floats, count: float, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Draw about `count` of the rows, and return them with their inclusion probabilities."""
        # Sort by the margin that is least in units of its band, so that the draw spreads over it.
        depths = self.margins[rows] / np.maximum(self.bands[rows], np.finfo(float).tiny)
        depths = np.take_along_axis(depths, np.abs(depths).argmin(axis=1)[:, None], axis=1)[:, 0]
        order = np.argsort(depths, kind="stable")
        rows = rows[order]
        depths = depths[order]

        # Favour samples that are heavy, and near the limit surface.
        median_weight = max(np.median(weights[rows]), np.finfo(float).tiny ** 0.5)
        size = np.maximum(weights[rows] / median_weight, 0.2)
        size_if_safe = np.minimum(size, np.sqrt(size)).clip(max=_SAFE_SIZE)
        size = np.where(self.margins[rows, 0] > 0, size_if_safe, size)
        chances = _inclusion_probabilities(size / (1 + (depths / _CORE) ** 2), count)

        # Sample systematically, from one random offset.
        marks = np.floor(np.concatenate([[0.0], np.cumsum(chances)]) + rng.random())
        chosen = np.diff(marks) > 0
        return rows[chosen], chances[chosen]


def _inclusion_probabilities(sizes: Floats, count: float) -> Floats:
    """Probabilities in proportion to the sizes, but at most 1, that add up to `count`."""
    if count >= len(sizes):
        return np.ones(len(sizes))
    falling = np.sort(sizes)[::-1]
    scales = (count - np.arange(len(sizes))) / np.cumsum(falling[::-1])[::-1]
    return np.minimum(1.0, sizes * scales[np.argmax(scales * falling <= 1)])
