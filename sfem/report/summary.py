"""What the results of several analyses come to, for the terminal and the page alike."""

import itertools
import math
from typing import NamedTuple

from sfem.basics.errors import counted
from sfem.reliability.results import (
    McfmResult,
    ProbabilityResult,
    Result,
    SamplingResult,
    failure_probability,
    reliability_index,
)
from sfem.reliability.sampling.unsolved import NEGLIGIBLE_SHARE
from sfem.report.tables import Table, tables_of
from sfem.study.definitions import Definitions
from sfem.study.points import system_pf
from sfem.study.results import Results

_FIRST_ORDER_SLACK = 1.5  # a factor on Pf that an approximation may be off by without a warning
_SAMPLING_SLACK = (
    1.25  # how far 95% intervals are widened before a gap between them counts as disagreement
)


class TargetCheck(NamedTuple):
    """Whether the target index is met: in a word or two, and in a sentence that gives the grounds."""

    beta: float
    word: str
    sentence: str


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
    """The analyses that have a probability, or a bound on it. One that rests on unsolved samples has neither."""
    return {
        name: result
        for name, result in results.analyses.items()
        if isinstance(result, ProbabilityResult)
        and (result.pf is not None or getattr(result, "pf_interval", None))
        and not _rests_on_unsolved(result)
    }


def _rests_on_unsolved(result: Result) -> bool:
    """True if the model never answered, or if samples with no answer make up most of Pf."""
    if not isinstance(result, SamplingResult) or result.answered:
        return False
    return result.invalid_samples >= result.samples > 0 or result._is_mostly_unsolved


def observed(result: Result) -> list[str]:
    """The names of the observations on which a result is conditional."""
    return [
        next(iter(row.values()))
        for row in result.details.get("tables", {}).get("The observations", ())
    ]


def counted_as_failure(results: Results) -> str:
    """The event whose probability is the answer, in words; empty if the model does not say."""
    event, best = results.model.get("Failure", "").rstrip("."), verdict(results)
    if event and best and (names := observed(results[best])):
        return f"{event}; given what was observed ({', '.join(names)})"
    return event


def whole_pf(result: ProbabilityResult) -> float:
    """The probability over all design points and limit states; zero where there is only a bound."""
    return system_pf(result) or 0.0


def target_check(results: Results, target: float | None = None) -> TargetCheck | None:
    """Set the answer against the target, by default the case's. It is met only if the whole interval meets it."""
    given = results.case.get("target_beta") if target is None else target
    if given is None:
        return None
    if isinstance(given, str):
        given = Definitions(results.case.get("definitions", {})).value(given, numeric=True)
    beta, best = float(given), verdict(results)
    if best is not None:
        word, grounds = _against(results[best], beta)
    elif any(map(_rests_on_unsolved, results.analyses.values())):
        word, grounds = "not decided", "there is no Pf, since too many samples had no answer"
    else:
        word, grounds = "not decided", "there is no Pf"
    for name, other in probabilities(results).items():
        if {word, _against(other, beta)[0]} == {"met", "not met"}:
            word, grounds = (
                "not decided",
                f"by '{best}' it is {word}, but '{name}' says the opposite",
            )
    return TargetCheck(beta, word, f"The target beta = {beta:g} is {word}: {grounds}.")


def _against(result: ProbabilityResult, target: float) -> tuple[str, str]:
    allowed = failure_probability(target)
    if not isinstance(result, SamplingResult) or result.pf_interval is None:
        word = "met" if whole_pf(result) <= allowed else "not met"
        return (
            f"{word}, unchecked",
            f"{result.method.upper()} is an approximation with no error bar",
        )
    low, high = result.pf_interval
    grounds = f"the 95% interval puts beta {_between(low, high)}"
    met = high <= allowed
    straddled = low <= allowed < high

    # No number of samples decides a target that lies within the mesh's bounds.
    bounds = result.pf_mesh_bounds
    if bounds and bounds[0] <= allowed < bounds[1]:
        if bounds[1] == 1:
            return (
                "not decided",
                f"{grounds}, but the mesh gives no upper bound on Pf. A warning says why",
            )
        if result.pf or met:  # where no sample failed, the bounds are those of the interval's ends
            advice = "Raise 'max_cells' for a finer mesh; more samples would not decide it"
            return (
                "not decided",
                f"{grounds}, and the mesh's bounds put it {_between(*bounds)}. {advice}",
            )
    if straddled:
        if result.invalid_samples and result.details.get("unsolved_share", 1.0) >= NEGLIGIBLE_SHARE:
            return (
                "not decided",
                f"{grounds}, and {counted(result.invalid_samples, 'sample')} had no answer",
            )
        return "not decided", f"{grounds}. More samples would narrow it"
    word = "met" if met else "not met"
    if result.raw:
        return f"{word}, unchecked", f"{grounds}, but it leaves out the surrogate's error"
    if result.pf and not result.answered:
        return f"{word}, unchecked", f"{grounds}, but the analysis did not finish"
    return word, grounds


def _between(low: float, high: float) -> str:
    """The indices of a range of probabilities, in words."""
    least, most = reliability_index(high), reliability_index(low)
    if least is None:
        return "anywhere" if most is None else f"below {most:.3f}"
    return f"above {least:.3f}" if most is None else f"between {least:.3f} and {most:.3f}"


def shown_tables(results: Results) -> list[tuple[str, Table]]:
    """The analyses' tables, each with its analysis's name. Of those on probabilities, each kind is shown once."""
    best = verdict(results)
    chosen: dict[tuple[str, str], tuple[int, str, Table]] = {}
    for name, result in results.analyses.items():
        for table in tables_of(result):
            key = table.title, "" if isinstance(result, ProbabilityResult) else name
            # Design points are FORM's business, and whatever else the answer has comes from the answer.
            rank = int(name != best)
            if table.title.startswith("Design"):
                rank = roughness(result)
            if key not in chosen or rank < chosen[key][0]:
                chosen[key] = rank, name, table
    return [(name, table) for _, name, table in chosen.values()]


def roughness(result: Result) -> int:
    """How roughly an analysis locates its design points: FORM and first-order MCFM do it best."""
    if isinstance(result, McfmResult):
        return 0 if result.details.get("order") else 3
    return (result.method != "form") + isinstance(result, SamplingResult)


def fresh_notes(results: Results) -> dict[str, list[str]]:
    """Each analysis's notes, less those that the answer or an earlier analysis has."""
    best = verdict(results)
    first = dict.fromkeys(results[best].notes, best) if best else {}
    return {
        name: [note for note in result.notes if first.setdefault(note, name) == name]
        for name, result in results.analyses.items()
    }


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
    intervals = {
        name: _widened(each) for name, each in found.items() if isinstance(each, SamplingResult)
    }
    sentences = [
        f"'{first}' and '{second}' disagree by more than their sampling errors. Trust neither until you know why."
        for (first, a), (second, b) in itertools.combinations(intervals.items(), 2)
        if a[1] < b[0] or b[1] < a[0]
    ]
    best = verdict(results)
    if best is None:
        return sentences
    if best not in intervals:
        return [
            *sentences,
            'This probability is an approximation with no error bar. Add method = "auto" to check it.',
        ]
    low, high = intervals[best]
    for name, result in found.items():
        pf = whole_pf(result)
        if (
            name not in intervals
            and pf
            and not low / _FIRST_ORDER_SLACK <= pf <= high * _FIRST_ORDER_SLACK
        ):
            ratio = (found[best].pf or high) / pf
            side = "too low, on the unsafe side" if ratio > 1 else "too high"
            times = float(f"{max(ratio, 1 / ratio):.2g}")
            sentences.append(
                f"{name}: its Pf is about {times:,g} times {side}, judged by '{best}'."
            )
    return sentences


def _widened(result: SamplingResult) -> tuple[float, float]:
    low, high = result.pf_interval or (0.0, math.inf)
    centre = result.pf or 0.0
    return centre - (centre - low) * _SAMPLING_SLACK, centre + (high - centre) * _SAMPLING_SLACK
