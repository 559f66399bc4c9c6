"""How a surrogate's doubtful samples are settled by the model.

A surrogate gives each margin with a band that holds its error. A sample whose band reaches across zero is doubtful.
Either all doubtful samples are solved, or a subsample is, in which each stands for those that were passed over
(Horvitz and Thompson, 1952). The scores then have the model's own Pf as their mean, and their variance includes that
of the subsample.
"""

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.surrogates.pilot import Fit, share_in_doubt

_SHARE = 0.05
"""Of a batch, the most that a subsample solves."""

_LEAST_SUBSAMPLE = 64
_PROBES, _ROUNDS, _FAILURES = 12, 8, 3
"""Rounds of probes must find so many failures, or a subsample would hold too few of them to show its variance."""

_CORE = 0.15
"""The band is generous: most errors are within this part of it."""

_HEAVY = 0.02
"""A failure that is unusually heavy, and carries this share of its batch, is solved however sure the surrogate is."""

_SAFE_SIZE = 10.0
"""Heavy samples that seem safe seldom fail. None counts for more than so many others, or they would take every run."""

_WIDENING = 1.5


class Correction:
    """Samples whose approximate (n, 1 + m) named margins are replaced, one group after another, by the model's."""

    def __init__(self, u: Floats, fit: Fit) -> None:
        self.model, self.u, self.tolerated = fit.approximation.model, u, fit.tolerated
        self.margins, self.bands = fit.banded(u)
        self.open = np.ones(len(u), dtype=bool)

    def doubtful(self) -> Ints:
        """The samples that are not settled, and have a band that reaches across a limit."""
        return np.flatnonzero(self.open & (np.abs(self.margins) <= self.bands).any(axis=1))

    def solve(self, rows: Ints) -> None:
        """Settle some samples. An error beyond its band widens all the bands."""
        if not len(rows):
            return
        exact = self.model.named_margins(self.u[rows])
        excess = np.abs(exact - self.margins[rows]) / np.maximum(
            self.bands[rows], np.finfo(float).tiny ** 0.5
        )
        if (worst := np.nan_to_num(excess).max(initial=0.0)) > 1:
            self.bands = self.bands * (_WIDENING * worst)
        self.margins[rows], self.open[rows] = exact, False

    def settle_all(self) -> Floats:
        """The margins, with every doubtful sample solved."""
        while len(rows := self.doubtful()):
            self.solve(rows)
        return self.margins

    def subsample(self, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The margins and scores. Probes, which stand for themselves alone, first show whether a subsample will do."""
        columns = [
            (g, band)
            for g, band in zip(self.margins.T, self.bands.T, strict=True)
            if (g <= band).any()
        ]
        if self.tolerated and all(
            share_in_doubt(*each, weights) <= self.tolerated for each in columns
        ):
            self.open = np.isinf(self.bands[:, 0])
            return self.settle_all(), (self.margins <= 0).astype(float)
        budget, failures = max(_SHARE * len(self.u), _LEAST_SUBSAMPLE), 0
        if len(failing := np.flatnonzero(self.margins[:, 0] <= 0)):
            heavy = max(_HEAVY * weights[failing].sum(), 10 * np.median(weights[failing]))
            self.solve(failing[weights[failing] > heavy])
        for _ in range(_ROUNDS):
            if len(rows := self.doubtful()) <= budget + _PROBES:
                break
            self.solve(probes := self._drawn(rows, np.ones(len(self.u)), _PROBES, rng)[0])
            if (failures := failures + int((self.margins[probes, 0] <= 0).sum())) >= _FAILURES:
                scores = (self.margins <= 0).astype(float)
                rows, chances = self._drawn(self.doubtful(), weights, budget, rng)
                self.solve(rows)
                scores[rows] += ((self.margins[rows] <= 0) - scores[rows]) / chances[:, None]
                return self.margins, scores
        return self.settle_all(), (self.margins <= 0).astype(float)

    def _drawn(
        self, rows: Ints, weights: Floats, count: float, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """About `count` of the rows, evenly spread over their margins, and the chance that each had."""
        depths = self.margins[rows] / np.maximum(self.bands[rows], np.finfo(float).tiny)
        depths = np.take_along_axis(depths, np.abs(depths).argmin(axis=1)[:, None], axis=1)[:, 0]
        order = np.argsort(depths, kind="stable")
        rows, depths = rows[order], depths[order]
        size = np.maximum(
            weights[rows] / max(np.median(weights[rows]), np.finfo(float).tiny ** 0.5), 0.2
        )
        size = np.where(
            self.margins[rows, 0] > 0, np.minimum(size, np.sqrt(size)).clip(max=_SAFE_SIZE), size
        )
        stakes = size / (1 + (depths / _CORE) ** 2)
        chances = _inclusion(stakes, count)
        marks = np.floor(np.concatenate([[0.0], np.cumsum(chances)]) + rng.random())
        chosen = np.diff(marks) > 0
        return rows[chosen], chances[chosen]


def _inclusion(stakes: Floats, count: float) -> Floats:
    """Chances in proportion to the stakes, but at most 1, that add up to `count`."""
    if count >= len(stakes):
        return np.ones(len(stakes))
    falling = np.sort(stakes)[::-1]
    scales = (count - np.arange(len(stakes))) / np.cumsum(falling[::-1])[::-1]
    return np.minimum(1.0, stakes * scales[np.argmax(scales * falling <= 1)])
