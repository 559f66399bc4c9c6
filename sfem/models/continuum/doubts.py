"""Reasons to doubt a continuum model, found from its solution at the means."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sfem.arrays import Floats
from sfem.fem.state import State

if TYPE_CHECKING:
    from sfem.models.continuum.limit_state import ContinuumLimitState


def doubts(limit_state: "ContinuumLimitState", state: State, solution: Floats) -> Iterator[str]:
    """The warnings of a limit state, as plain sentences."""
    yield from limit_state.model.mesh.warnings
    yield from limit_state.random.warnings
