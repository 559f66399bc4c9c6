"""What the model expects of some observations, and whether they are a surprise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Message
from sfem.basics.errors import AnalysisError
from sfem.reliability.budget import runs_left
from sfem.reliability.limit_state import LimitState, runs_per_unit_work
from sfem.reliability.streams import Stream, generator, normals
from sfem.reliability.updating.events import Observation, Term

_SURPRISE = 0.005
"""An observation is very unlikely if the model gives one so extreme less often than this."""

_PILOT = (400, 2000)
"""The samples that predict the observations: for a costly model, and for a cheap one."""

_NEAREST = 24  # samples that are kept to check a transport

NOT_RANDOM = Message(
    "update.not_random",
    "The observation '{name}' depends on nothing that is random, so it changes nothing.",
)
UNLIKELY = Message(
    "update.unlikely",
    "The observation '{name}' is very unlikely under the model{expected} (a chance of {chance}).",
    "Check its units, its sign and the model: the updated Pf rests on the far tails of the "
    "distributions.",
)
UNLIKELY_TOGETHER = Message(
    "update.unlikely_together",
    "The measurements are very unlikely under the model when taken together: they contradict each "
    "other, or their errors are too small.",
)


class Prediction:
    """The prior predictive distribution of the observed quantities, by sampling.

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
        affordable = 0.1 * runs_left() / (len(states) + 1)
        count = int(max(min(count, affordable, 2**24 / model.dimension), 16))
        u = normals(seed, 0, count, model.dimension, Stream.PILOT)
        values = np.column_stack([state.pilot_model(u) for state in states])
        answered = np.isfinite(values).all(axis=1)
        if not answered.any():
            raise AnalysisError("the model has no answer in the observed state")
        u = u[answered]
        values = values[answered]
        self.margin_scale = _spread(model.pilot_model(u[:64]))
        self.rows: list[dict[str, Any]] = []
        self.warnings: list[str] = []

        # Judge each observation alone.
        terms = self.terms = list[Term]()
        for (name, seen), state, column in zip(observations.items(), states, values.T, strict=True):
            terms.append(Term(state, seen.measured, seen.error or _spread(column)))
            self._judge(name, seen, column)

        # Compare the samples with all the measurements, in units of their errors.
        measured = [index for index, term in enumerate(terms) if term.measured is not None]
        errors = np.array([terms[index].scale for index in measured])
        readings = np.array([terms[index].measured for index in measured], dtype=float) / errors
        scaled = values[:, measured] / errors
        self.errors = float(np.linalg.norm([1, *scaled.std(axis=0)]))
        misfits = np.linalg.norm(scaled - readings, axis=1)
        nearest = np.argsort(misfits)[:_NEAREST]
        self.nearest = u[nearest]
        self.misfits = misfits[nearest]
        if len(measured) > 1 and not self.warnings:
            self._judge_together(scaled, readings, seed)

    def _judge(self, name: str, observation: Observation, values: Floats) -> None:
        """Add an observation's row, and warn if it is very unlikely or carries no information."""
        low, high = np.quantile(values, [0.025, 0.975]).tolist()
        if observation.measured is None or observation.error is None:
            chance = float(np.mean(values > 0))
            seen = "it held"
        else:
            below = float(special.ndtr((observation.measured - values) / observation.error).mean())
            chance = 2 * min(below, 1 - below)
            seen = f"{observation.measured:g} ± {observation.error:g}"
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
            self.warnings.append(NOT_RANDOM(name=name))
        elif chance < _SURPRISE:
            how = (
                f"under 1 in {len(values):,}"
                if chance * len(values) < 1
                else f"about 1 in {1 / chance:,.0f}"
            )
            beside = f", which expects {low:.4g} to {high:.4g}" if expected else ""
            self.warnings.append(UNLIKELY(name=name, expected=beside, chance=how))

    def _judge_together(self, values: Floats, readings: Floats, seed: int) -> None:
        """Warn if the readings' Mahalanobis distance is extreme among those of simulated readings.

        All values are in units of their errors.
        """
        simulated = values + generator(seed, Stream.PILOT).standard_normal(values.shape)
        centred = np.vstack([simulated, readings]) - simulated.mean(axis=0)
        distances = np.einsum("ni,ij,nj->n", centred, np.linalg.pinv(centred.T @ centred), centred)
        if np.mean(distances >= distances[-1]) < _SURPRISE:
            self.warnings.append(UNLIKELY_TOGETHER())


def _spread(values: Floats) -> float:
    """Half the range from the 16% to the 84% quantile of the finite values.

    If that is zero, their largest magnitude is returned; failing that, 1.
    """
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 1.0
    high, low = np.quantile(finite, [0.84, 0.16])
    return float((high - low) / 2 or np.abs(finite).max() or 1)
