"""Design: the value of one key that gives a target reliability index."""

import html
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sfem.errors import AnalysisError, InputError, Interrupted
from sfem.parallel import stage
from sfem.reliability.design_points.search import FARTHEST
from sfem.reliability.results import FormResult, ProbabilityResult, SamplingResult, reliability_index
from sfem.study.case import CaseLike
from sfem.study.points import Builder, Method, Point, Subject, subject_of, system_index
from sfem.study.results import write_json
from sfem.study.run import Only
from sfem.study.sweep import Grid

FORMAT = 1

_BETA_TOLERANCE = 5e-4
_NOTABLE = 0.02  # a shortfall in beta that is worth a warning
_MOST_STEPS = 40
_MOST_RETREATS = 6


@dataclass(frozen=True, kw_only=True, repr=False)
class Design:
    """What `design` returns.

    Attributes
    ----------
    key, value
        The key, and the value that was found for it.
    beta, target
        The index at that value, over all design points and limit states, and the one that was asked for.
    beta_interval
        The 95% interval of `beta`, where a sampler led the search. None is an open end.
    nearest_point_beta
        The index of the nearest design point alone, where FORM found several.
    analysis
        The name of the analysis that gave the index.
    others
        The index at that value by each of the case's other analyses.
    trials
        Each (value, beta) that was tried, by rising value.
    """

    key: str
    value: float
    beta: float
    beta_interval: tuple[float | None, float | None] | None = None
    nearest_point_beta: float | None = None
    target: float
    analysis: str
    others: dict[str, float | None]
    trials: tuple[tuple[float, float], ...]
    warnings: tuple[str, ...]
    seed: int

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON."""
        write_json(Path(path), self, FORMAT)

    def __repr__(self) -> str:
        lines = [f"{self.key} = {self.value:.6g} gives beta = {self.beta:.3f} by the analysis '{self.analysis}'"]
        if self.beta_interval and None not in self.beta_interval:
            lines += ["  Its 95% interval is {:.3f} to {:.3f}".format(*self.beta_interval)]
        if self.nearest_point_beta is not None:
            lines += [f"  That is over all design points; the nearest alone has beta = {self.nearest_point_beta:.3f}"]
        lines += [f"  '{name}' gives beta = {beta:.3f} there" for name, beta in self.others.items() if beta is not None]
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Designs(Grid):
    """The designs of ``sfem design --over``: a row for each point, with the value found, its beta, and the status."""


def design(
    case: "CaseLike | Builder",
    key: str = "value",
    *,
    beta: float | None = None,
    between: tuple[float, float],
    overrides: Mapping[str, Any] | None = None,
    only: Only = None,
    seed: int | None = None,
    method: Method | Sequence[Method] | None = None,
) -> Design:
    """Find the value of a numeric key at which the reliability index of the whole system is `beta`.

    The first analysis that gives a probability leads the search, with the same random numbers at every step. The
    others are run once, at the value found, as a check. A key that takes whole numbers gets the nearest safe one.

    Parameters
    ----------
    case
        As for `run`; or a function that takes the value and returns a limit state, piles, a frame or a footing.
    key
        A dotted key, such as ``"model.breadth"``; with a function, what to call the value.
    beta
        The target; by default the case's ``target_beta``.
    between
        Two values whose indices lie on either side of the target.
    overrides, only, seed
        As for `run`.
    method
        With a function: one or several methods, such as ``["form", "auto"]``; ``"auto"`` by default.

    Raises
    ------
    InputError
        Also if the range does not bracket the target; the message gives the index at both ends.
    AnalysisError
        If the analysis gives no index at a value that the search needs.
    """
    subject = subject_of(case, range_ends(key, between), overrides=overrides, only=only, seed=seed, method=method)
    return find_design(subject, key, beta, between)


def range_ends(key: str, between: tuple[float, float]) -> list[dict[str, Any]]:
    """The two points at which a search begins."""
    ends = list(between) if np.iterable(between) else []
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends) or ends[0] == ends[1]:
        raise InputError("the range must be two different finite numbers", "between")
    return [{key: end} for end in sorted(map(float, ends))]


def find_design(
    subject: Subject, key: str, beta: float | None, between: tuple[float, float], fixed: Point | None = None
) -> Design:
    """`design`, with the keys in `fixed` changed too."""
    target = _target(subject, beta)
    search = _Search(subject, key, target, between, fixed or {})
    value = search.solve()
    result = search.results[value]
    checks = subject.run(search.at(value), search.others) if search.others else {}
    others = {name: each for name, each in checks.items() if isinstance(each, ProbabilityResult)}
    warnings = [warning for each in (result, *others.values()) for warning in each.warnings]
    interval = getattr(result, "pf_interval", None)
    return Design(
        key=key,
        value=value,
        beta=search.index(value),
        beta_interval=interval and (reliability_index(interval[1]), reliability_index(interval[0])),
        nearest_point_beta=result.beta if isinstance(result, FormResult) and len(result.design_points) > 1 else None,
        target=target,
        analysis=search.analysis,
        others={name: system_index(each) for name, each in others.items()},
        trials=tuple((trial, search.index(trial)) for trial in sorted(search.results)),
        warnings=tuple(dict.fromkeys((*warnings, *_doubts(result, others, target)))),
        seed=subject.seed,
    )


def find_designs(
    subject: Subject, key: str, beta: float | None, between: tuple[float, float], points: list[dict[str, Any]]
) -> Designs:
    """Repeat `find_design` at each point of one or two other keys.

    If every point is refused for a cause other than the range of `key`, the first refusal is raised.
    """
    target = _target(subject, beta)
    refusals: list[InputError] = []
    rows: list[dict[str, Any]] = []

    def finished() -> Designs:
        return Designs(title=subject.title, keys=tuple(points[0]), rows=tuple(rows))

    for number, point in enumerate(points, 1):
        try:
            with stage(f"design {number} of {len(points)}"):
                found = find_design(subject, key, target, between, point)
            row = {key: found.value, "beta": found.beta, "status": "converged", "warnings": " ".join(found.warnings)}
        except (InputError, AnalysisError) as error:
            if isinstance(error, InputError) and error.key != key:
                refusals.append(error)
            row = {key: None, "beta": None, "status": getattr(error, "message", str(error)), "warnings": ""}
        except KeyboardInterrupt:
            raise Interrupted(finished()) from None
        rows.append(point | row)
    if len(refusals) == len(points):
        raise refusals[0]
    return finished()


def _target(subject: Subject, beta: float | None) -> float:
    target = subject.target_beta if beta is None else beta
    if not isinstance(target, int | float | np.number) or not math.isfinite(target):
        raise InputError("give the target index as a finite number, here or as the case's target_beta", "beta")
    return float(target)


class _Search:
    """A root search on the index, which remembers every analysis that it ran."""

    def __init__(self, subject: Subject, key: str, target: float, between: tuple[float, float], fixed: Point) -> None:
        self.subject, self.key, self.target, self.fixed = subject, key, target, fixed
        self.low, self.high = sorted(map(float, between))
        self.whole = min(subject.takes_whole_numbers(key, self.at(end)) for end in (self.low, self.high))
        names = [name for name, blank in subject.analyses.items() if isinstance(blank, ProbabilityResult)]
        if not names:
            raise InputError("design needs an analysis that gives a probability, such as form or auto", "analyses")
        self.analysis, *self.others = names
        self.results: dict[float, ProbabilityResult] = {}

    def at(self, value: float) -> Point:
        return {**self.fixed, self.key: value}

    def index(self, value: float) -> float:
        """The index at `value`; where no sample failed, or all did, the bound that settles which side it is on."""
        if value not in self.results:
            with stage(f"{self.key} = {value:.5g}"):
                found = self.subject.run(self.at(value), [self.analysis])[self.analysis]
            if not isinstance(found, ProbabilityResult):
                raise InputError("design needs a method that gives a probability, such as form or auto", "method")
            self.results[value] = found
        result = self.results[value]
        if (index := system_index(result)) is not None:
            return index
        if isinstance(result, FormResult) and result.answered and result.pf in (0, 1):
            return -FARTHEST if result.pf else FARTHEST
        low, high = (reliability_index(pf) for pf in getattr(result, "pf_interval", None) or (None, None))
        if high is not None and high > self.target:
            return high
        if low is not None and low < self.target:
            return low
        why = result.headline() if result.answered else result.status
        raise AnalysisError(f"'{self.analysis}' gives no index at {self.key} = {value:g} ({why}); narrow the range")

    def solve(self) -> float:
        self._draw_in()
        if self._gap(self.low) * self._gap(self.high) > 0:
            ends = " and ".join(f"{self.index(end):.3f} at {end:g}" for end in (self.low, self.high))
            raise InputError(f"the range does not bracket beta = {self.target:g}: beta is {ends}", self.key)
        if self.whole:
            low, high = self.low, self.high
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if (self._gap(middle) >= 0) == (self._gap(low) >= 0) else (low, middle)
        else:
            tolerance = 1e-7 * (self.high - self.low)
            brentq(self._gap, self.low, self.high, xtol=tolerance, rtol=1e-5, maxiter=_MOST_STEPS, disp=False)
        return min((value for value in self.results if self._gap(value) >= 0), key=self._gap)

    def _draw_in(self) -> None:
        """Replace an end that has no index, as one far on the safe side may not, by a value nearer the other end."""
        lacking = [end for end in (self.low, self.high) if not self._has_index(end)]
        if len(lacking) != 1:
            return
        far = lacking[0]
        near = self.high if far == self.low else self.low
        for _ in range(_MOST_RETREATS):
            middle = (near + far) // 2 if self.whole else (near + far) / 2
            if not self._has_index(middle):
                far = middle
                del self.results[middle]
            elif self._gap(middle) * self._gap(near) > 0:
                near = middle
            else:
                self.low, self.high = sorted((near, middle))
                del self.results[lacking[0]]
                return

    def _has_index(self, value: float) -> bool:
        try:
            self.index(value)
        except AnalysisError:
            return False
        return True

    def _gap(self, value: float) -> float:
        """Zero within the tolerance, which ends the search; a sampled index is not chased far below its error."""
        gap = self.index(value) - self.target
        noise = (getattr(self.results[value], "cov", None) or 0.0) / max(abs(self.target), 1.0)
        return 0.0 if abs(gap) < min(max(_BETA_TOLERANCE, noise / 2), _NOTABLE / 2) else gap


def _doubts(result: ProbabilityResult, others: dict[str, ProbabilityResult], target: float) -> Iterable[str]:
    if (index := system_index(result)) is None or abs(index - target) > _NOTABLE:
        yield "No value tried gives the target itself: beta jumps past it. This is the nearest on the safe side."
    if not result.answered:
        yield f"The analysis that led the search did not finish at this value: {result.status}."
    for name, other in others.items():
        if not other.answered:
            yield f"The check by the analysis '{name}' did not finish: {other.status}."
    # Where there is a sampler, it is the judge.
    sampled = {name: each for name, each in others.items() if getattr(each, "pf_interval", None)}
    if not sampled and not isinstance(result, SamplingResult):
        yield (
            f"This design was found by {result.method.upper()} alone, an approximation with no error bar that may be "
            'on the unsafe side. Let an analysis with method = "auto" check it.'
        )
    for name, other in (sampled if sampled or isinstance(result, SamplingResult) else others).items():
        if (beta := system_index(other)) is not None and beta < target - _NOTABLE:
            yield f"By the analysis '{name}' this design falls short of the target; design with that one to meet it."
