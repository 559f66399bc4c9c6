"""Letting `next_sounding` use the failures that another analysis of the same case has found."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from sfem.basics.diagnostics import Message
from sfem.reliability.results import ProbabilityResult, Result
from sfem.study.methods import AnalysisTable

REUSED = Message("next_sounding.reused", "Used the failing samples of the analysis '{name}'.")


def sharing_failures(
    analyses: Mapping[str, Callable[..., Result]], tables: Mapping[str, AnalysisTable]
) -> dict[str, Callable[[], Result]]:
    """Move the analyses of `next_sounding` last, and give each the best earlier result.

    The best is the one with the largest effective number of failing samples.
    """
    users = [name for name in analyses if tables[name].method == "next_sounding"]
    if not users:
        return dict(analyses)
    finished: dict[str, Result] = {}

    def recorded(name: str) -> Result:
        finished[name] = analyses[name]()
        return finished[name]

    def reusing(name: str) -> Result:
        source = max(finished, key=lambda other: _effective_failures(finished[other]), default=None)
        if source is None or not _effective_failures(finished[source]):
            return analyses[name]()
        result = analyses[name](result=finished[source])
        return replace(result, notes=(REUSED(name=source), *result.notes))

    others: dict[str, Callable[[], Result]] = {
        name: partial(recorded, name) for name in analyses if name not in users
    }
    return others | {name: partial(reusing, name) for name in users}


def _effective_failures(result: Result) -> float:
    """The number of equally weighted failing samples that the result's own are worth."""
    weights = getattr(result, "failure_weights", None)
    if not isinstance(result, ProbabilityResult) or weights is None:
        return 0.0
    return float(1 / (weights @ weights))
