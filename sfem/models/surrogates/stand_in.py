"""The limit state that a user gets: it builds its approximation on first use, and says what it is in every result."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sfem.arrays import Floats
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.surrogates.moments import surrogate_moments
from sfem.models.surrogates.pilot import Fit
from sfem.parallel import stage
from sfem.reliability.correction import Surrogate
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Cost, DesignPoint, MomentsResult, SamplingResult

Builder = Callable[[bool], Fit]
"""Builds an approximation: for the tail and the design points, or (given False) for the body of the distribution."""

_BATCH_FLOATS = 2**21
_NOTABLE = 0.01
_POOR = 0.5
"""If this share of the samples is doubtful, the surrogate is of little use."""


class StandIn(Surrogate):
    """A surrogate of a continuum model; see `surrogate`."""

    model: ContinuumLimitState

    def __init__(self, model: ContinuumLimitState, builder: Builder, *, correct: bool) -> None:
        self.model, self.correct, self._builder = model, correct, builder
        self.dimension, self.inputs, self.warnings = model.dimension, model.inputs, model.warnings
        self.on_error, self.no_answer = model.on_error, model.no_answer
        self.batch_size = int(np.clip(_BATCH_FLOATS // model.dimension, 1024, 4096))

    @cached_property
    def fit(self) -> Fit:
        """The approximation and its error band. The FE runs for it are made now."""
        cost = Cost()
        with stage("surrogate"):
            fit = self._builder(True)
            fit = fit.calibrated() if self.correct else fit
            return replace(fit, runs=cost.runs)

    @property
    def raw(self) -> LimitState:
        return self.fit.approximation

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        return self.fit.pilot.design_points

    def banded(self, u: Floats) -> tuple[Floats, Floats]:
        return self.fit.banded(u)

    def label(self, result: SamplingResult) -> SamplingResult:
        treatment = (
            "The FE model settled the doubtful samples, so the interval is that of the FE model's own Pf."
            if self.correct
            else "This is its raw estimate: the interval leaves out the surrogate's error."
        )
        note = f"The surrogate is {self.fit.description}, built with {self.fit.runs:,} FE runs. {treatment}"
        return replace(
            result,
            raw=not self.correct,
            notes=tuple(dict.fromkeys((*result.notes, note, *self.fit.shortfalls * self.correct))),
            warnings=tuple(dict.fromkeys((*result.warnings, *self._doubts))),
            details=result.details | {"surrogate_runs": self.fit.runs},
        )

    def moments(self, *, samples: int | None, seed: int) -> MomentsResult:
        """The moments of an approximation that is laid out for the body of the distribution."""
        cost = Cost()
        with stage("surrogate"):
            fit = self._builder(False)
        return replace(surrogate_moments(fit, samples, seed, correct=self.correct), **cost.spent())

    def describe(self, u: Floats) -> dict[str, float]:
        return self.model.describe(u)

    def component_name(self, component: int) -> str:
        return self.model.component_name(component)

    @cached_property
    def _doubts(self) -> list[str]:
        fit = self.fit
        margins, bands = fit.banded(fit.pilot.u)
        if self.correct:
            share = np.mean(np.abs(margins) <= bands)
            poor = (
                f"The surrogate is too coarse to tell safe from failed in {share:.0%} of the samples. The answer is "
                "corrected for that, but costs more FE runs or has a wider interval; refine it, or use none."
            )
            return [poor] * bool(share > _POOR)
        failing = fit.pilot.weights * (margins <= 0)
        share = failing[np.isinf(bands)].sum() / (failing.sum() or 1.0)
        beyond = f"About {share:.0%} of this Pf comes from samples outside the surrogate's range; set correct = true."
        return [*fit.shortfalls, *[beyond] * bool(share > _NOTABLE)]
