"""What the model expects of some observations, and whether they are a surprise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError
from sfem.reliability.budget import runs_left
from sfem.reliability.limit_state import LimitState, runs_per_unit_work
from sfem.reliability.streams import Stream, generator, normals
from sfem.reliability.updating.events import Observation, Term

_SURPRISE = 0.005
"""An observation is very unlikely if the model gives one so extreme less often than this."""

_PILOT = (400, 2000)
"""The samples that predict the observations: for a model that takes small batches, and for a cheap one."""

_NEAREST = 24


class Prediction:
    """Samples of the observed quantities before the observations.

    Attributes
    ----------
    terms, errors, margin_scale
        The observations and the scales for an `Evidence` and a `Joint`.
    nearest, misfits
        The samples that come nearest to the measurements, and their R.
    rows, warnings
        What was seen beside what was expected, and what is very unlikely.
    """

    def __init__(
        self,
        model: LimitState,
        observations: Mapping[str, Observation],
        states: list[LimitState],
        seed: int,
    ) -> None:
        count = int(np.clip(8 * min(map(runs_per_unit_work, states)), *_PILOT))
        count = int(
            max(min(count, 0.1 * runs_left() / (len(states) + 1), 2**24 / model.dimension), 16)
        )
        u = normals(seed, 0, count, model.dimension, Stream.PILOT)
        values = np.column_stack([each.pilot_model(u) for each in states])
        if not (answered := np.isfinite(values).all(axis=1)).any():
            raise AnalysisError("the model has no answer in the observed state")
        u, values = u[answered], values[answered]
        self.margin_scale = _spread(model.pilot_model(u[:64]))
        self.rows: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        terms = self.terms = list[Term]()
        for (name, each), state, column in zip(observations.items(), states, values.T, strict=True):
            terms.append(Term(state, each.measured, each.error or _spread(column)))
            self._judge(name, each, column)
        measured = [index for index, each in enumerate(terms) if each.measured is not None]
        errors = np.array([terms[index].scale for index in measured])
        readings = np.array([terms[index].measured for index in measured], dtype=float) / errors
        scaled = values[:, measured] / errors
        self.errors = float(np.linalg.norm([1, *scaled.std(axis=0)]))
        misfits = np.linalg.norm(scaled - readings, axis=1)
        nearest = np.argsort(misfits)[:_NEAREST]
        self.nearest, self.misfits = u[nearest], misfits[nearest]
        if len(measured) > 1 and not self.warnings:
            self._judge_together(scaled, readings, seed)

    def _judge(self, name: str, observation: Observation, values: Floats) -> None:
        low, high = np.quantile(values, [0.025, 0.975]).tolist()
        if observation.measured is None or observation.error is None:
            chance, seen = float(np.mean(values > 0)), "it held"
        else:
            below = float(special.ndtr((observation.measured - values) / observation.error).mean())
            chance, seen = (
                2 * min(below, 1 - below),
                f"{observation.measured:g} ± {observation.error:g}",
            )
        expected = None if observation.measured is None else [low, high]
        self.rows.append(
            {
                "observation": name,
                "seen": seen,
                "expected, 95%": expected,
                "chance of so extreme": chance,
            }
        )
        if np.ptp(values) <= 1e-7 * np.abs(values).max() and chance >= _SURPRISE:
            self.warnings.append(
                f"The observation '{name}' depends on nothing that is random, so it changes nothing."
            )
        elif chance < _SURPRISE:
            how = (
                f"under 1 in {len(values):,}"
                if chance * len(values) < 1
                else f"about 1 in {1 / chance:,.0f}"
            )
            beside = f", which expects {low:.4g} to {high:.4g}" if expected else ""
            self.warnings.append(
                f"The observation '{name}' is very unlikely under the model{beside} (a chance of {how}). Check its "
                "units, its sign and the model: the updated Pf rests on the far tails of the distributions."
            )

    def _judge_together(self, values: Floats, readings: Floats, seed: int) -> None:
        """Ranks the readings' Mahalanobis distance among those of simulated ones. All are in units of their errors."""
        simulated = values + generator(seed, Stream.PILOT).standard_normal(values.shape)
        centred = np.vstack([simulated, readings]) - simulated.mean(axis=0)
        distances = np.einsum("ni,ij,nj->n", centred, np.linalg.pinv(centred.T @ centred), centred)
        if np.mean(distances >= distances[-1]) < _SURPRISE:
            self.warnings.append(
                "The measurements are very unlikely under the model when taken together: they contradict each other, "
                "or their errors are too small."
            )


def _spread(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return (
        float(np.subtract(*np.quantile(finite, [0.84, 0.16])) / 2 or np.abs(finite).max() or 1)
        if len(finite)
        else 1.0
    )
