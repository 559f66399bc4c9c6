"""Cross-validation of a fit by sounding, and a search of its layer for a step in the mean."""

from dataclasses import dataclass

import numpy as np

from sfem.site.covariance import LayerCovariance, Parameters
from sfem.site.likelihood import Evaluation, Likelihood

_DENSE = 2000
"""A larger site is checked in groups of neighbours with at most so many values."""


@dataclass(frozen=True)
class LeftOut:
    """One sounding, predicted from the others.

    `coverage` is the share of its values within the 95% limits, and `z_score` is that of its mean.
    """

    name: str
    coverage: float
    z_score: float


@dataclass(frozen=True)
class Validation:
    """The checks of a fit.

    Errors are root mean squares of the logarithm. Without a second sounding they are None.

    Attributes
    ----------
    coverage, error, trend_error
        Of the values left out: the share within the 95% limits, their error, and that of the trend
        alone.
    step, step_z_score
        The elevation at which a step in the mean would fit best, and that step over its standard
        error.
    residuals
        Each value's error when its sounding is left out, over its standard deviation.
    """

    coverage: float | None
    error: float | None
    trend_error: float
    soundings: tuple[LeftOut, ...]
    step: float
    step_z_score: float
    residuals: tuple[float | None, ...]


def validate(likelihood: Likelihood, parameters: Parameters, fitted: Evaluation) -> Validation:
    """Predict each sounding from the others, and find the likeliest step in the mean.

    With the projection P, a left-out sounding s has the errors P_ss⁻¹ (Py)_s, and their covariance
    is σ² P_ss⁻¹. y are the log values, and P is their precision about the trend, from
    `LayerCovariance.projection`.
    """
    layer = likelihood.layer
    model = likelihood.model
    errors, scores = np.full((2, len(layer)), np.nan)
    levels = np.unique(layer.z)
    edges = (levels[1:] + levels[:-1]) / 2
    steps = np.zeros(len(edges))
    information = np.zeros(len(edges))
    left_out = []
    for part in layer.clusters(len(layer.names), _DENSE):
        projection = (
            LayerCovariance(part, model, likelihood.centre).projection(parameters) / fitted.variance
        )

        # Sum the score and the information of a step at each edge between two levels.
        weighted = projection @ part.values
        above = (part.z[:, None] > edges).astype(float)
        steps += weighted @ above
        information += (above * (projection @ above)).sum(axis=0)

        # Leave out each sounding, if the others can still give the trend.
        for number, name in enumerate(part.names):
            own = part.sounding == number
            if len(np.unique(part.z[~own])) < model.terms:
                continue
            covariance = np.linalg.inv(projection[np.ix_(own, own)])
            error = covariance @ weighted[own]
            rows = layer.sounding == layer.names.index(name)
            errors[rows] = error
            scores[rows] = error / np.sqrt(covariance.diagonal())
            z_score = error.mean() / np.sqrt(covariance.mean())
            left_out.append(
                LeftOut(name, float(np.mean(np.abs(scores[rows]) < 1.96)), float(z_score))
            )

    checked = np.isfinite(errors)
    about_trend = layer.values - model.design(layer.z, likelihood.centre) @ fitted.trend
    step_scores = steps / np.sqrt(np.maximum(information, 1e-6))
    largest = int(np.abs(step_scores).argmax()) if len(edges) else None
    return Validation(
        coverage=float(np.mean(np.abs(scores[checked]) < 1.96)) if checked.any() else None,
        error=float(np.sqrt(np.mean(errors[checked] ** 2))) if checked.any() else None,
        trend_error=float(np.sqrt(np.mean(about_trend**2))),
        soundings=tuple(sorted(left_out, key=lambda sounding: layer.names.index(sounding.name))),
        step=likelihood.centre if largest is None else float(edges[largest]),
        step_z_score=0.0 if largest is None else float(step_scores[largest]),
        residuals=tuple(round(float(score), 3) if np.isfinite(score) else None for score in scores),
    )
