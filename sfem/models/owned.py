"""The base class of limit states that a `Problem` builds, such as those of piles or a frame."""

from dataclasses import replace
from typing import Any

from sfem.models.problem import Problem
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import SamplingResult


class OwnedLimitState(LimitState):
    """A limit state with a link to the `Problem` that built it.

    Through that link its results get the problem's notes, input tables and figures.

    Attributes
    ----------
    owner
        The problem, which sets this itself. It is not pickled, so it is None on a worker.
    """

    owner: Problem | None = None

    def _problem(self) -> Problem | None:
        """Return the problem that built this limit state, or None on a worker."""
        return self.owner

    def conclude(self, result: SamplingResult) -> SamplingResult:
        """Add to a sampler's result the problem's notes on which event was sampled."""
        if self.owner is None:
            return result
        return replace(result, notes=result.notes + self.owner.sampling_notes)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the problem out when the limit state is pickled."""
        return vars(self) | {"owner": None}
