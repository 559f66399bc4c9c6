"""What all approximations share: from predicted responses to margins, with an error indicator."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.budget import require_runs
from sfem.reliability.limit_state import REFERENCE_RUNS, LimitState, Wrapper
from sfem.runtime.parallel import Batch, count_runs
from sfem.surrogates.parametric import Parametric


class Prediction(NamedTuple):
    """The model's state, the (n, k) responses and margins, and the (n,) indicator of their error."""

    state: Any
    responses: Floats
    margins: Floats
    indicator: Floats


class Approximation(Wrapper):
    """The model's limit state, with the solve replaced by something cheaper.

    Whether a sample is admissible is judged exactly, and one that is not has no answer, as in the model. The error
    indicator rises and falls with the error, and is infinite out of range. Its scale has to be found by model runs.
    """

    def __init__(self, model: LimitState, steps: Parametric) -> None:
        super().__init__(model)
        self.steps, self.batch_size, self.thread_safe = steps, steps.batch_size, True
        self.run_cost = REFERENCE_RUNS / self.batch_size

    @abstractmethod
    def _approximate(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        """The (n, k) responses and the (n,) error indicator, at points whose reduced variables are `y`."""

    def predict(self, u: Floats) -> Prediction:
        """All that is known of one batch."""
        y = self.steps.reduced(u)
        state = self.steps.state(y)
        with np.errstate(all="ignore"):
            responses, indicator = self._approximate(u, y, state)
            responses[~self.steps.admissible(state)] = np.nan
            return Prediction(state, responses, self.steps.margins(state, responses), indicator)

    def indicated(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n, 1 + m) named margins and the (n,) error indicators at any number of points."""
        found = self._gather(_indicated, u)
        return found["g"], found["indicator"]

    def _components(self, u: Floats) -> Floats:
        return self.predict(u).margins

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        state, responses, *_ = self.predict(u)
        return self.steps.governing(state, responses)


def batches(points: Floats, size: int) -> Iterator[Floats]:
    """Points, cut into batches."""
    return (points[start : start + size] for start in range(0, len(points), size))


def solved(steps: Parametric, y: Floats) -> tuple[Any, Any, Floats]:
    """The state, solution and responses of one batch, which counts as model runs."""
    if steps.is_model:
        require_runs(len(y))
        count_runs(len(y))
    solution = steps.solve(state := steps.state(y))
    return state, solution, steps.responses(state, solution)


def _indicated(approximation: Approximation, item: tuple[Floats, None]) -> Batch:
    prediction = approximation.predict(item[0])
    parts = list(approximation.limit_states.values())
    columns = [
        prediction.margins[:, part].min(axis=1)
        for part in [slice(None), *(parts if parts[1:] else ())]
    ]
    return {"g": np.column_stack(columns), "indicator": prediction.indicator}
