"""One solve at the means, for a limit state that was built in Python."""

from dataclasses import replace

from sfem.basics.errors import InputError
from sfem.reliability.limit_state import LimitState, problem_of
from sfem.reliability.results import MeanValueResult


def mean_value(limit_state: LimitState) -> MeanValueResult:
    """Solve once at the physical means of the inputs.

    The result has each response and, for a collapse model, its lower and upper bound.
    """
    problem = problem_of(limit_state)
    if problem is None:
        raise InputError(
            "a Python function has no responses of its own; call it at the means yourself",
            "limit_state",
        )
    return replace(problem.mean_value(), _limit_state=limit_state)
