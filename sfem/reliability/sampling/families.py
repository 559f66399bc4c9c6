"""Subset simulation on fixed levels, as independent families of Markov chains. This form of it is our own."""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.pilot_subset import Level, chains, drawn
from sfem.reliability.sampling.scoring import Scheme, Scores
from sfem.reliability.streams import Stream, generator, normals

_CROWD = 6  # a level with so many times the points that the pilot led one to expect is thinned, with no bias


class Families(Scheme):
    """A sample's score is the number of its descendants that fail, over the number that it could have had."""

    smallest_batch = 256

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels, self.runs = levels, 1 + sum(level.runs for level in levels)

    def scores(self, limit_state: LimitState, seed: int, start: int, count: int) -> Scores:
        return self.partial_scores(limit_state, seed, start, count, lambda u: np.ones(len(u)))

    def partial_scores(
        self,
        limit_state: LimitState,
        seed: int,
        start: int,
        count: int,
        part: Callable[[Floats], Floats],
    ) -> Scores:
        """The scores when only a `part` of each failing point counts."""
        rng = generator(seed, Stream.FAMILY, start)
        points = drawn(
            limit_state, normals(seed, start, count, limit_state.dimension, Stream.FOUNDER)
        )
        family, invalid = np.arange(count), points.missing.copy()
        weight = 1.0
        for level in self.levels:
            inside = level.holds(limit_state, points)
            if (
                room := _CROWD * max(count, self.smallest_batch) / level.length
            ) < inside.sum():  # Russian roulette
                weight *= inside.sum() / room
                inside &= rng.random(len(inside)) < room / inside.sum()
            weight /= level.length
            points, family = points.only(inside), family[inside]
            if len(family):
                points, _, met = chains(limit_state, points, level, rng)
                invalid[family[met]] = True
                family = np.repeat(family, level.length)
        points, family = points.only(failing := points.within(0.0)), family[failing]
        weights = part(points.u) * limit_state.weight(points.u) * weight
        sure = weights * ~points.missing if limit_state.on_error == "bracket" else weights
        high, low = (
            np.bincount(family, each, minlength=count).astype(float) for each in (weights, sure)
        )
        return Scores(high, low, int(invalid.sum()), points.u, weights, family)
