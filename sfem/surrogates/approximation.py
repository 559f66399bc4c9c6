"""The base of all approximations, which turns predicted responses into margins."""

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
    """The model's state, the (n, k) responses and margins, and the (n,) error indicator."""

    state: Any
    responses: Floats
    margins: Floats
    indicator: Floats


class Approximation(Wrapper):
    """The model's limit state, with the solve replaced by something cheaper.

    Admissibility is judged exactly, and an inadmissible sample has no answer, as in the model. The
    error indicator rises and falls with the error, and is infinite outside the range of the
    approximation. Its scale has to be found by model runs.
    """

    def __init__(self, model: LimitState, steps: Parametric) -> None:
        super().__init__(model)
        self.steps = steps
        self.batch_size = steps.batch_size
        self.thread_safe = True
        self.run_cost = REFERENCE_RUNS / self.batch_size

    @abstractmethod
    def approximate_responses(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        """The (n, k) responses and the (n,) error indicator at `u`, with reduced variables `y`."""

    def predict(self, u: Floats) -> Prediction:
        """Predict the responses, the margins and the error indicator of one batch.

        The responses of an inadmissible sample are NaN.
        """
        y = self.steps.reduced(u)
        state = self.steps.state(y)
        with np.errstate(all="ignore"):
            responses, indicator = self.approximate_responses(u, y, state)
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
    """Cut points into batches of at most `size`."""
    return (points[start : start + size] for start in range(0, len(points), size))


def solved(steps: Parametric, y: Floats) -> tuple[Any, Any, Floats]:
    """Solve one batch and count its model runs. Return the state, solution and responses."""
    if steps.is_model:
        require_runs(len(y))
        count_runs(len(y))
    state = steps.state(y)
    solution = steps.solve(state)
    return state, solution, steps.responses(state, solution)


def _indicated(approximation: Approximation, item: tuple[Floats, None]) -> Batch:
    """The task of `Approximation.indicated`: g, then each named margin if there are several."""
    prediction = approximation.predict(item[0])
    parts = [slice(None)]
    if len(approximation.limit_states) > 1:
        parts += approximation.limit_states.values()
    columns = [prediction.margins[:, part].min(axis=1) for part in parts]
    return {"g": np.column_stack(columns), "indicator": prediction.indicator}
