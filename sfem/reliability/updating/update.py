"""Pf given observations, by any sampler: one run for P(F ∩ Z), one for P(Z), and one for Pf before them."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sfem.basics.errors import InputError, Interrupted, at_key
from sfem.reliability.budget import OutOfRuns, capped, check_max_runs, runs_left
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Cost, LimitStateResult, SamplingResult, reliability_index
from sfem.reliability.sampling.auto import auto
from sfem.reliability.sampling.importance_sampling import importance_sampling
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.reliability.sampling.run import bound_warning, checked_plan, without_bound_warning
from sfem.reliability.sampling.subset import subset
from sfem.reliability.updating.events import Observation
from sfem.reliability.updating.posterior import Posterior
from sfem.reliability.updating.prediction import Prediction
from sfem.runtime.parallel import stage

_SHARE = 0.35
"""The cov of P(Z), as a part of that of Pf."""

_USUAL_COV = 0.03
"""Stands in for a target where only a number of samples is given."""

_WEIGHTED = (auto, monte_carlo, importance_sampling, subset)
"""The samplers that count a failing point by its weight, and so can follow a transport."""


def update(
    limit_state: LimitState,
    observations: Mapping[str, Observation],
    *,
    method: Callable[..., SamplingResult] = auto,
    samples: int | None = None,
    target_cov: float | None = None,
    max_runs: int | None = None,
    seed: int = 0,
) -> SamplingResult:
    """The failure probability given some named observations, with an interval that covers both of its estimates.

    `method` is `auto`, `monte_carlo`, `importance_sampling` or `subset`, and the other arguments are its own. The
    result's ``details["prior"]`` has `pf`, `beta` and `pf_interval` before the observations.
    """
    plan, cost = checked_plan(limit_state, samples, target_cov, seed), Cost()
    check_max_runs(max_runs)
    if inspect.unwrap(method) not in _WEIGHTED:  # the public names wrap these
        raise InputError(
            f"must be one of {', '.join(f'sfem.{each.__name__}' for each in _WEIGHTED)}", "method"
        )
    states = observed_states(limit_state, observations)
    options = {
        "samples": samples,
        "target_cov": plan.target_cov and plan.target_cov * math.sqrt(1 - _SHARE**2),
    }
    result = SamplingResult(method=method.__name__)
    try:
        with capped(max_runs):
            with stage("observations"):
                expected = Prediction(limit_state, observations, states, seed)
                posterior = Posterior(limit_state, expected, seed)
                seen = posterior.evidence(_SHARE * (plan.target_cov or _USUAL_COV))
            with stage("after the observations"), capped(0.7 * runs_left()):
                joint = method(posterior.joint, **options, seed=seed)
            result = replace(
                _quotient(joint, seen, limit_state),
                failure_points=posterior.in_model(joint.failure_points),
            )
            warnings = tuple(dict.fromkeys((*expected.warnings, *result.warnings)))
            result = limit_state.conclude(replace(result, warnings=warnings, _conditional=True))
            prior = SamplingResult(method=result.method)
            with stage("before the observations"), suppress(OutOfRuns):
                prior = method(limit_state, samples=samples, target_cov=target_cov, seed=seed)
    except (
        KeyboardInterrupt
    ):  # what a sampler knew by then is P(F ∩ Z) or P(Z), and no failure probability
        raise Interrupted(replace(result, status="interrupted", **cost.spent())) from None
    return replace(_beside_prior(result, prior, expected.rows), **cost.spent())


def observed_states(
    limit_state: LimitState, observations: Mapping[str, Observation]
) -> list[LimitState]:
    """Each observation's quantity, checked to lie in the variables of `limit_state`."""
    if not isinstance(observations, Mapping) or not observations:
        raise InputError("must hold at least one sfem.Observation, by name", "observations")
    states = []
    for name, each in observations.items():
        with at_key(f"observations.{name}"):
            if (each.of.dimension, dict(each.of.inputs)) != (
                limit_state.dimension,
                dict(limit_state.inputs),
            ):
                raise InputError(
                    "must have the variables and fields of the limit state, in the same order"
                )
            states.append(each.state())
    return states


def _quotient(joint: SamplingResult, seen: SamplingResult, model: LimitState) -> SamplingResult:
    """P(F ∩ Z) / P(Z). The two estimates are independent, so the logarithms of their intervals add in quadrature."""
    chance, (least, most) = seen.pf or 1.0, seen.pf_interval or (0.0, 1.0)

    def divided(pf: float, low: float, high: float) -> tuple[float, float, float]:
        up = math.log(chance / max(least, 1e-3 * chance))
        if not pf:
            return 0.0, 0.0, min(high / chance * math.exp(up), 1.0)
        below = math.hypot(math.log(pf / low), math.log(most / chance)) if low else math.inf
        found = pf / chance * np.exp([0, -below, math.hypot(math.log(high / pf), up)])
        return min(float(found[0]), 1.0), min(float(found[1]), 1.0), min(float(found[2]), 1.0)

    # The design points and shares of F ∩ Z are measured from the prior's origin, and say nothing of the updated Pf.
    result = replace(joint, design_points=(), importance={}, _limit_state=model)
    if joint.pf is None or joint.pf_interval is None:
        return result
    pf, low, high = divided(joint.pf, *joint.pf_interval)
    named = {name: divided(each.pf, *each.pf_interval) for name, each in joint.limit_states.items()}
    of_joint = without_bound_warning(joint.warnings)
    unsure = (
        [f"The chance of the observations is unsure: {seen.status}."] if not seen.answered else []
    )
    if seen.invalid_samples:
        unsure.append(
            f"In the observed state, {seen.invalid_samples:,} of {seen.samples:,} samples {model.no_answer}."
        )
    return replace(
        result,
        pf=pf,
        beta=reliability_index(pf),
        cov=joint.cov and math.hypot(joint.cov, seen.cov or 0.0),
        pf_interval=(low, high),
        limit_states={
            name: LimitStateResult(pf=each[0], pf_interval=each[1:]) for name, each in named.items()
        },
        history=tuple((count, *divided(*each)) for count, *each in joint.history),
        notes=(),
        warnings=(*of_joint, *unsure, *([] if pf else [bound_warning(high)])),
    )


def _beside_prior(
    result: SamplingResult, prior: SamplingResult, observations: list[dict[str, Any]]
) -> SamplingResult:
    def figures(each: SamplingResult) -> dict[str, Any]:
        return {
            "pf": each.pf,
            "beta": each.beta,
            "pf_interval": each.pf_interval and list(each.pf_interval),
        }

    rows = [
        dict(
            zip(
                ("observations", "Pf", "beta", "95% interval"),
                (when, *figures(each).values()),
                strict=True,
            )
        )
        for when, each in (("before", prior), ("after", result))
    ]
    tables = {"Pf before and after the observations": rows, "The observations": observations}
    before = "no runs were left for it" if prior.pf is None else prior.headline()
    return replace(
        result,
        notes=(f"This Pf is given the observations. Before them: {before}.", *result.notes),
        details=result.details
        | {"prior": figures(prior), "tables": result.details.get("tables", {}) | tables},
    )
