"""What a sampler is given to find P(F ∩ Z), and the estimate of P(Z) on the same scale."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError
from sfem.reliability.budget import OutOfRuns, capped, runs_left
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Cost, SamplingResult
from sfem.reliability.sampling.auto import auto
from sfem.reliability.streams import Stream, normals
from sfem.reliability.updating.events import Evidence, Joint, Term
from sfem.reliability.updating.prediction import Prediction
from sfem.reliability.updating.transport import Transport, Transported, fitted_transport

_COMMON = 0.02
"""If plain samples are worth this share of their number, P(Z) is found by them."""

_TRIAL, _ROUND = 48, 256


class Posterior:
    """The events F ∩ Z and Z for a sampler. Measurements enter by a transport if one serves, and else as an event."""

    def __init__(self, model: LimitState, expected: Prediction, seed: int) -> None:
        self._model, self._seed = model, seed
        measured = [each for each in expected.terms if each.measured is not None]
        self._transport = self._checked_transport(measured, expected) if measured else None
        terms = [each for each in expected.terms if each.measured is None or not self._transport]
        self._event = Evidence(model, terms, expected.errors) if terms else None
        self.joint = self._moved(
            Joint(model, self._event, expected.margin_scale) if self._event else model
        )

    def _moved(self, limit_state: LimitState) -> LimitState:
        return Transported(limit_state, self._transport) if self._transport else limit_state

    def _checked_transport(self, terms: list[Term], expected: Prediction) -> Transport | None:
        """A transport whose weights are even, and which reaches every prior sample that fits the measurements."""
        v = normals(self._seed, 0, 2 * _TRIAL, self._model.dimension, Stream.PROBE)
        if (transport := fitted_transport(terms, 1.5 * v[:_TRIAL])) is None:
            return None
        if not transport.reaches(expected.nearest, expected.misfits) or transport.has_far_branch():
            return None  # a second branch, as when a magnitude is measured
        logs = transport.log_weights(v, transport(v))
        if not np.isfinite(logs).any() or 1 / (special.softmax(logs) ** 2).sum() < 0.1 * len(v):
            return None
        return replace(transport, log_scale=float(special.logsumexp(logs) - math.log(len(v))))

    def in_model(self, points: Floats | None) -> Floats | None:
        """Points of `joint` in the model's own variables."""
        with suppress(OutOfRuns):
            if points is not None:
                return (
                    self._transport(points)
                    if self._transport
                    else points[:, : self._model.dimension]
                )
        return None

    def evidence(self, cov: float) -> SamplingResult:
        """P(Z) to about this cov, on the scale of `joint`, with at most three tenths of the runs that are left."""
        most = 0.3 * runs_left()
        found = self._mean_likelihood(cov, most)
        if found is None and self._event:
            with capped(most):
                found = auto(self._moved(self._event), target_cov=cov, seed=self._seed + 1)
        if found is None or not found.pf:
            raise AnalysisError(
                "no sample agrees with the observations; under this model they are all but impossible"
            )
        return found

    def _mean_likelihood(self, cov: float, most: float) -> SamplingResult | None:
        """P(Z) by plain samples, or None if few of them agree with the observations."""
        dimension, cost = self._model.dimension, Cost()
        chances, count = np.empty(0), min(_ROUND, max(most / 8, 8))
        while count >= 1:
            chances = np.append(
                chances, self._chances(normals(self._seed + 1, len(chances), int(count), dimension))
            )
            known = np.nan_to_num(chances)
            if known.sum() ** 2 <= (_COMMON if self._event else 0) * len(known) * (known @ known):
                return None
            wanted = np.clip((known.std() / known.mean() / cov) ** 2, _ROUND, 1e7) - len(known)
            affordable = (most - cost.runs) * len(known) / max(cost.runs, 1)
            count = min(
                wanted + 32 if wanted > 0 else 0, affordable, len(known), max(2**22 / dimension, 32)
            )
        mean = float(known.mean())
        error = math.hypot(
            known.std() / math.sqrt(len(known)), mean / len(known)
        )  # where all agree, the next may not
        return SamplingResult(
            method="monte_carlo",
            pf=mean,
            cov=error / mean,
            pf_interval=(max(mean - 1.96 * error, 0.0), mean + 1.96 * error),
            samples=len(known),
            invalid_samples=int(np.isnan(chances).sum()),
        )

    def _chances(self, v: Floats) -> Floats:
        u = self._transport(v) if self._transport else v
        chances = self._event.likelihood(u) if self._event else np.ones(len(u))
        return chances * np.exp(self._transport.log_weights(v, u)) if self._transport else chances
