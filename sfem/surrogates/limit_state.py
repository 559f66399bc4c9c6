"""The limit state that a user gets: it builds its approximation on first use, and says what it is in every result."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import REFERENCE_RUNS, LimitState, Wrapper
from sfem.reliability.results import (
    Cost,
    DesignPoint,
    LimitStateResult,
    MomentsResult,
    SamplingResult,
)
from sfem.runtime.parallel import Batch, Task, stage
from sfem.surrogates.correction import Correction
from sfem.surrogates.moments import surrogate_moments
from sfem.surrogates.pilot import Fit

Builder = Callable[[bool], Fit]
"""Builds an approximation: for the tail and the design points, or (given False) for the body of the distribution."""

Estimated = TypeVar("Estimated", SamplingResult, LimitStateResult)

_BATCH_FLOATS = 2**21
_NOTABLE, _FACTOR = 0.01, 1.5
_POOR = 0.5
"""If this share of the samples is doubtful, the surrogate is of little use."""


class Surrogate(Wrapper):
    """A cheap approximation of `model`, whose doubtful samples the model settles if `correct`; see `surrogate`."""

    smallest_batch = 1024  # the correction is thrifty only in large batches

    def __init__(self, model: LimitState, builder: Builder, *, correct: bool) -> None:
        super().__init__(model)
        self.correct, self._builder = correct, builder
        self.cov_share, self.sampling_share = model.cov_share, model.sampling_share
        self.batch_size = int(np.clip(_BATCH_FLOATS // model.dimension, 1024, 4096))
        self.run_cost = REFERENCE_RUNS / self.batch_size

    @cached_property
    def fit(self) -> Fit:
        """The approximation and its error band. The model runs for it are made now."""
        cost = Cost()
        with stage("surrogate"):
            fit = self._builder(True)
            fit = fit.calibrated() if self.correct else fit
            return replace(fit, runs=cost.runs)

    @property
    def pilot_model(self) -> LimitState:
        return self.fit.approximation

    @property
    def known_design_points(self) -> tuple[DesignPoint, ...]:
        return self.fit.pilot.design_points

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if not self.correct:
            return super().score(u, weights, rng)
        return Correction(u, self.fit).subsample(weights, rng)

    def conclude(self, result: SamplingResult) -> SamplingResult:
        result = self.model.conclude(result)
        note = f"The surrogate is {self.fit.description}, built with {self.fit.runs:,} model runs. "
        if self.correct:
            note += "The model settled the doubtful samples, so the interval is that of the model's own Pf."
            if self.fit.tolerated:
                note += (
                    f" It allows {self.fit.tolerated * 100:g}% for those that were not worth a run."
                )
            notes, warnings = (note, *self.fit.shortfalls), self._doubts
            result = _widened(result, self.fit.tolerated)
            named = {
                name: _widened(each, self.fit.tolerated)
                for name, each in result.limit_states.items()
            }
            result = replace(result, limit_states=named)
        else:
            note += "This is its raw estimate: the interval leaves out the surrogate's error."
            notes, warnings = (note,), (*self.fit.shortfalls, *self._doubts)
        return replace(
            result,
            raw=not self.correct,
            notes=tuple(dict.fromkeys((*result.notes, *notes))),
            warnings=tuple(dict.fromkeys((*result.warnings, *warnings))),
            details=result.details | {"surrogate_runs": self.fit.runs},
        )

    def own_moments(self, *, samples: int | None, seed: int) -> MomentsResult:
        """The moments of an approximation that is laid out for the body of the distribution."""
        cost = Cost()
        with stage("surrogate"):
            fit = self._builder(False)
        return replace(surrogate_moments(fit, samples, seed, correct=self.correct), **cost.spent())

    def _named_margins(self, u: Floats) -> Floats:
        return (
            Correction(u, self.fit).settle_all()
            if self.correct
            else self.pilot_model.named_margins(u)
        )

    def _margins(self, u: Floats) -> Floats:
        return self._named_margins(u)[:, 0]

    def _components(self, u: Floats) -> Floats:
        components = self.pilot_model.components(u)
        if self.correct and len(rows := Correction(u, self.fit).doubtful()):
            components[rows] = self.model.components(u[rows])
        return components

    def _map(
        self, task: Task, items: Iterable[Any], sizes: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        _ = self.fit  # built here, once, and not by each worker
        return super()._map(task, items, sizes)

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        margins, bands = (each[:, 0] for each in self.fit.banded(self.fit.pilot.u))
        if self.correct:
            share = np.mean(np.abs(margins) <= bands)
            poor = (
                f"The surrogate is too coarse to tell safe from failed in {share:.0%} of the samples. The answer is "
                "corrected for that, but costs more model runs or has a wider interval; refine it, or use none."
            )
            return (poor,) if share > _POOR else ()
        failing = self.fit.pilot.weights * (margins <= 0)
        share = failing[np.isinf(bands)].sum() / (failing.sum() or 1.0)
        beyond = f"About {share:.0%} of this Pf comes from samples outside the surrogate's range; set correct = true."
        astray = (
            "The surrogate's limit misses the model's design point by so much that this Pf may be wrong by a factor of "
            f"{_FACTOR:g} or far more; refine it, or set correct = true."
        )
        return (
            *([beyond] if share > _NOTABLE else []),
            *([] if self._meets_design_point() else [astray]),
        )

    def _meets_design_point(self) -> bool:
        """Whether the approximation's limit lies within ``ln(factor) / beta`` of the nearest design point."""
        nearest = min(self.known_design_points, key=lambda point: point.beta, default=None)
        if nearest is None or nearest.beta < 1:
            return True
        steps = np.array([[-1.0], [1.0]]) * math.log(_FACTOR) / nearest.beta
        before, after = self.pilot_model(nearest.u + steps * nearest.alpha)
        return bool(before > 0 >= after)


def _widened(result: Estimated, share: float) -> Estimated:
    if result.pf_interval is None or not share:
        return result
    low, high = result.pf_interval
    pf = result.pf or 0.0
    low, high = pf - math.hypot(pf - low, share * pf), pf + math.hypot(high - pf, share * pf)
    return replace(result, pf_interval=(max(low, 0.0), min(high, 1.0)))
