"""A limit state that knows the model which made it, so that its results carry that model's notes and drawings."""

from dataclasses import replace
from typing import Any

from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import SamplingResult


class OwnedLimitState(LimitState):
    """The `owner` stays behind when the limit state goes to a worker."""

    owner: Any = None

    def _problem(self) -> Any:
        return self.owner

    def conclude(self, result: SamplingResult) -> SamplingResult:
        return (
            replace(result, notes=result.notes + self.owner.sampling_notes)
            if self.owner
            else result
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"owner": None}
