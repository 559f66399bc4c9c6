"""The moments of the responses from a surrogate, raw or checked by the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.moments import moments
from sfem.reliability.results import MomentsResult
from sfem.runtime.parallel import Batch
from sfem.surrogates.approximation import Approximation, batches, solved
from sfem.surrogates.parametric import BlackBox
from sfem.surrogates.pilot import Fit, Pilot

_CHECKS, _STRAYS = 64, 0.001
_NOTABLE = 0.05
"""An error with this share of a response's standard deviation is worth a warning."""


def surrogate_moments(fit: Fit, samples: int | None, seed: int, *, correct: bool) -> MomentsResult:
    """Sample an approximation. If `correct`, the model solves what is out of range, and measures the error left."""
    sampled = _Completed(fit.approximation) if correct else fit.approximation
    result = moments(sampled, samples=samples, seed=seed)
    note = f"The surrogate is {fit.description}" + (
        "." if correct else ", and these are its raw moments."
    )
    if isinstance(sampled.steps, BlackBox):
        note += " Its responses are the margins."
    result = replace(result, notes=(*result.notes, note), warnings=result.warnings + fit.shortfalls)
    if isinstance(sampled, _Completed):
        return _checked(result, sampled)
    share = np.isinf(fit.approximation.indicated(fit.pilot.u)[1]).mean()
    beyond = (
        f"About {share:.1%} of the samples are outside the surrogate's range; set correct = true."
    )
    return replace(result, warnings=(*result.warnings, beyond)) if share > _STRAYS else result


class _Completed(Approximation):
    """An approximation whose responses are the model's wherever a sample is out of its range."""

    def __init__(self, approximation: Approximation) -> None:
        super().__init__(approximation.model, approximation.steps)
        self.approximation, self.thread_safe = approximation, self.model.thread_safe

    def _approximate(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        responses, indicator = self.approximation._approximate(u, y, state)
        if (strays := np.isinf(indicator) & self.steps.admissible(state)).any():
            responses[strays] = solved(self.steps, y[strays])[2]
        return responses, indicator


def _checked(result: MomentsResult, completed: _Completed) -> MomentsResult:
    """The moments with the mean error at some model runs taken off, and its uncertainty added."""
    parts = list(
        batches(Pilot.around(completed.dimension).u[-_CHECKS:], completed.model.batch_size)
    )
    found = list(completed._map(_errors, parts, map(len, parts)))
    responses, warnings = dict(result.responses), []
    for number, (name, raw) in enumerate(result.responses.items()):
        errors = np.concatenate([batch["errors"][number] for batch in found])
        if len(errors := errors[np.isfinite(errors)]) < 2:
            continue
        uncertainty = float(
            np.hypot(raw.standard_error or 0.0, errors.std(ddof=1) / np.sqrt(len(errors)))
        )
        responses[name] = replace(
            raw, mean=raw.mean + float(errors.mean()), standard_error=uncertainty
        )
        if errors.std() > _NOTABLE * raw.std + 1e-9 * abs(raw.mean):
            warnings.append(
                f"The surrogate's error in {name} has a standard deviation of {errors.std():.2g}, and that of the "
                f"response, {raw.std:.3g}, may be off by as much; refine the surrogate, or use none."
            )
    return replace(result, responses=responses, warnings=(*result.warnings, *warnings))


def _errors(completed: _Completed, u: Floats) -> Batch:
    state, _, responses = solved(completed.steps, completed.steps.reduced(u))
    exact, approximate = completed.steps.governing(state, responses), completed._responses(u)
    return {"errors": np.array([exact[name][0] - approximate[name][0] for name in exact])}
