"""Subset simulation on fixed levels, as independent families of Markov chains.

A family is one plain sample and all the chains that descend from it. This form of the method is
this project's own.
"""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.pilot_subset import Level, chains, drawn
from sfem.reliability.sampling.scoring import Scheme, Scores
from sfem.reliability.streams import Stream, generator, normals

_MOST_EXCESS = 6  # a level with so many times the expected points is thinned, without bias


class Families(Scheme):
    """Scores a sample by its failing descendants, over the number that it could have had."""

    smallest_batch = 256

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels = levels
        self.runs = 1 + sum(level.runs for level in levels)

    def scores(self, limit_state: LimitState, seed: int, start: int, count: int) -> Scores:
        """Score each Monte Carlo sample by the failing points of the chains descended from it."""
        return self.partial_scores(limit_state, seed, start, count, lambda u: np.ones(len(u)))

    def partial_scores(
        self,
        limit_state: LimitState,
        seed: int,
        start: int,
        count: int,
        part: Callable[[Floats], Floats],
    ) -> Scores:
        """Compute the scores when only the fraction ``part(u)`` of each failing point counts."""
        rng = generator(seed, Stream.FAMILY, start)
        founders = normals(seed, start, count, limit_state.dimension, Stream.FOUNDER)
        points = drawn(limit_state, founders)
        family = np.arange(count)
        invalid = points.missing.copy()
        weight = 1.0
        for level in self.levels:
            inside = level.holds(limit_state, points)
            room = _MOST_EXCESS * max(count, self.smallest_batch) / level.length
            if room < inside.sum():  # thin by Russian roulette
                weight *= inside.sum() / room
                inside &= rng.random(len(inside)) < room / inside.sum()
            weight /= level.length
            points = points.only(inside)
            family = family[inside]
            if len(family):
                points, _, met = chains(limit_state, points, level, rng)
                invalid[family[met]] = True
                family = np.repeat(family, level.length)

        # Sum the weights of each family's failing points.
        failing = points.within(0.0)
        points = points.only(failing)
        family = family[failing]
        weights = part(points.u) * limit_state.weight(points.u) * weight
        sure = weights * ~points.missing if limit_state.on_error == "bracket" else weights
        high = np.bincount(family, weights, minlength=count).astype(float)
        low = np.bincount(family, sure, minlength=count).astype(float)
        return Scores(high, low, int(invalid.sum()), points.u, weights, family)
