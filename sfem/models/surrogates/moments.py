"""The moments of the responses from a surrogate, raw or checked by the FE model."""

from dataclasses import replace

import numpy as np

from sfem.arrays import Floats
from sfem.models.surrogates.approximation import Approximation, batches
from sfem.models.surrogates.pilot import Fit, Pilot
from sfem.parallel import Batch, count_runs, map_batches
from sfem.reliability.limit_state import LimitState
from sfem.reliability.moments import moments
from sfem.reliability.results import MomentsResult

_CHECKS, _STRAYS = 64, 0.001
_NOTABLE = 0.05
"""An error with this share of a response's standard deviation is worth a warning."""


def surrogate_moments(fit: Fit, samples: int | None, seed: int, *, correct: bool) -> MomentsResult:
    """Sample an approximation. If `correct`, the model solves what is out of range, and measures the error left."""
    sampled = _Completed(fit.approximation) if correct else fit.approximation
    result = moments(sampled, samples=samples, seed=seed)
    note = f"The surrogate is {fit.description}." + " These are its raw moments." * (not correct)
    result = replace(result, notes=(*result.notes, note), warnings=result.warnings + fit.shortfalls)
    if isinstance(sampled, _Completed):
        return _checked(result, sampled)
    share = np.isinf(fit.approximation.indicated(fit.pilot.u)[1]).mean()
    beyond = f"About {share:.1%} of the samples are outside the surrogate's range; set correct = true."
    return replace(result, warnings=result.warnings + (beyond,) * bool(share > _STRAYS))


class _Completed(LimitState):
    """An approximation whose responses are the model's wherever a sample is out of its range."""

    is_model = False

    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self.model = approximation, approximation.model
        self.dimension, self.batch_size = approximation.dimension, approximation.batch_size
        self.on_error, self.no_answer, self.warnings = self.model.on_error, self.model.no_answer, self.model.warnings

    def _components(self, u: Floats) -> Floats:
        return self.model.margins(*self._predicted(u))

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        return self.model.governing(*self._predicted(u))

    def _predicted(self, u: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
        values, responses, margins, indicator = self.approximation.predict(u)
        if len(rows := np.flatnonzero(np.isinf(indicator) & ~np.isnan(margins[:, 0]))):
            count_runs(len(rows))
            for name, (_, places) in self.model._responses(u[rows]).items():
                responses[name][rows] = places
        return values, responses


def _checked(result: MomentsResult, completed: _Completed) -> MomentsResult:
    """The moments with the mean error at some FE runs taken off, and its uncertainty added."""
    parts = batches(completed.model, Pilot.around(completed.dimension).u[-_CHECKS:])
    found = list(map_batches(_errors, completed, parts, map(len, parts)))
    responses, warnings = dict(result.responses), []
    for number, (name, raw) in enumerate(result.responses.items()):
        errors = np.concatenate([batch["errors"][number] for batch in found])
        if len(errors := errors[np.isfinite(errors)]) < 2:
            continue
        uncertainty = float(np.hypot(raw.standard_error or 0.0, errors.std(ddof=1) / np.sqrt(len(errors))))
        responses[name] = replace(raw, mean=raw.mean + float(errors.mean()), standard_error=uncertainty)
        if errors.std() > _NOTABLE * raw.std + 1e-9 * abs(raw.mean):
            warnings.append(
                f"The surrogate's error in {name} has a standard deviation of {errors.std():.2g}, and that of the "
                f"response, {raw.std:.3g}, may be off by as much; refine the surrogate, or use none."
            )
    return replace(result, responses=responses, warnings=(*result.warnings, *warnings))


def _errors(completed: _Completed, u: Floats) -> Batch:
    count_runs(len(u))
    exact, approximate = completed.model._responses(u), completed._responses(u)
    return {"errors": np.array([exact[name][0] - approximate[name][0] for name in exact])}
