"""What all approximations of a continuum model share: from predicted responses to margins, with a sign of the error."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from sfem.arrays import Floats
from sfem.fem.state import State
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.parallel import Batch
from sfem.reliability.limit_state import LimitState

_BATCH_FLOATS = 2**17


class Prediction(NamedTuple):
    """The physical values, the (n, places) responses, the (n, k) margins, and the (n,) indicator of their error."""

    values: dict[str, Floats]
    responses: dict[str, Floats]
    margins: Floats
    indicator: Floats


class Approximation(LimitState):
    """The model's limit state, with the solve replaced by something cheaper.

    Whether a sample is admissible is judged exactly, and one that is not has no answer, as in the model. The error
    indicator rises and falls with the error, and is infinite out of range. Its scale has to be found by FE runs.
    """

    is_model = False

    def __init__(self, model: ContinuumLimitState) -> None:
        self.model = model
        self.dimension, self.inputs, self.warnings = model.dimension, model.inputs, model.warnings
        self.on_error, self.no_answer = model.on_error, model.no_answer
        self.batch_size = batch_size(model)

    @abstractmethod
    def _approximate(self, u: Floats, y: Floats, state: State) -> tuple[dict[str, Floats], Floats]:
        """The responses and the error indicator, at points whose reduced variables are `y`."""

    def predict(self, u: Floats) -> Prediction:
        """All that is known of one batch."""
        y = self.model.random.reduced(u)
        values = self.model.random.values_at(y)
        state = self.model.state(values)
        with np.errstate(all="ignore"):
            responses, indicator = self._approximate(u, y, state)
            for each in responses.values():
                each[~state.admissible] = np.nan
            return Prediction(values, responses, self.model.margins(values, responses), indicator)

    def indicated(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n,) margins and error indicators at any number of points."""
        found = self._gather(_indicated, u)
        return found["g"], found["indicator"]

    def describe(self, u: Floats) -> dict[str, float]:
        return self.model.describe(u)

    def component_name(self, component: int) -> str:
        return self.model.component_name(component)

    def _components(self, u: Floats) -> Floats:
        return self.predict(u).margins

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        prediction = self.predict(u)
        return self.model.governing(prediction.values, prediction.responses)


def batch_size(model: ContinuumLimitState) -> int:
    """How many samples of the model's fields and solutions to hold at once."""
    return max(model.batch_size, _BATCH_FLOATS // model.model.free.size)


def batches(model: ContinuumLimitState, points: Floats) -> list[Floats]:
    """Points, cut into such batches."""
    size = batch_size(model)
    return [points[start : start + size] for start in range(0, len(points), size)]


def _indicated(approximation: Approximation, item: tuple[Floats, None]) -> Batch:
    prediction = approximation.predict(item[0])
    return {"g": prediction.margins.min(axis=1), "indicator": prediction.indicator}
