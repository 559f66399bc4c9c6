"""What the results of several analyses come to, for the terminal and the page alike."""

import itertools
import math

from sfem.reliability.results import FormResult, ProbabilityResult, SamplingResult
from sfem.study.results import Results

_FIRST_ORDER_SLACK = 1.5  # a factor on Pf that an approximation may be off by without a warning
_SAMPLING_SLACK = 1.25  # how far 95% intervals are widened before a gap between them counts as disagreement


def verdict(results: Results) -> str | None:
    """The name of the analysis to trust most: sampled before approximated, corrected before raw, then the tightest."""

    def doubt(name: str) -> tuple[bool, bool, float]:
        result = results[name]
        if isinstance(result, SamplingResult) and result.pf_interval:
            low, high = result.pf_interval
            return result.raw or not result.pf, not result.answered, (high - low) / (result.pf or 1)
        return True, not result.answered, -whole_pf(result) - 1

    return min(probabilities(results), key=doubt, default=None)


def probabilities(results: Results) -> dict[str, ProbabilityResult]:
    """The analyses that have a probability, or a bound on it."""
    return {
        name: result
        for name, result in results.analyses.items()
        if isinstance(result, ProbabilityResult) and (result.pf is not None or getattr(result, "pf_interval", None))
    }


def whole_pf(result: ProbabilityResult) -> float:
    """The probability over all design points and limit states; zero where there is only a bound."""
    return result.system.pf if isinstance(result, FormResult) and result.system else result.pf or 0.0


def all_warnings(results: Results) -> list[str]:
    """Each warning once: the model's, each analysis's own under its name, and disagreements between analyses."""
    sources: dict[str, list[str]] = {}
    for name, result in results.analyses.items():
        for warning in result.warnings:
            if warning not in results.warnings:
                sources.setdefault(warning, []).append(name)
    own = [f"{', '.join(names)}: {warning}" for warning, names in sources.items()]
    return [*results.warnings, *own, *_disagreements(results)]


def _disagreements(results: Results) -> list[str]:
    found = probabilities(results)
    intervals = {name: _widened(each) for name, each in found.items() if isinstance(each, SamplingResult)}
    sentences = [
        f"'{first}' and '{second}' disagree by more than their sampling errors. Trust neither until you know why."
        for (first, a), (second, b) in itertools.combinations(intervals.items(), 2)
        if a[1] < b[0] or b[1] < a[0]
    ]
    best = verdict(results)
    if best is None:
        return sentences
    if best not in intervals:
        return [*sentences, 'This probability is an approximation with no error bar. Add method = "auto" to check it.']
    low, high = intervals[best]
    for name, result in found.items():
        pf = whole_pf(result)
        if name not in intervals and pf and not low / _FIRST_ORDER_SLACK <= pf <= high * _FIRST_ORDER_SLACK:
            ratio = (found[best].pf or high) / pf
            side = "too low, on the unsafe side" if ratio > 1 else "too high"
            sentences.append(f"{name}: its Pf is about {max(ratio, 1 / ratio):.2g} times {side}, judged by '{best}'.")
    return sentences


def _widened(result: SamplingResult) -> tuple[float, float]:
    low, high = result.pf_interval or (0.0, math.inf)
    centre = result.pf or 0.0
    return centre - (centre - low) * _SAMPLING_SLACK, centre + (high - centre) * _SAMPLING_SLACK
