"""Design: the value of one key that gives a target reliability index."""

import html
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scipy.optimize import brentq

from sfem.errors import AnalysisError, InputError, Interrupted
from sfem.parallel import stage
from sfem.reliability.results import FormResult, ProbabilityResult, SamplingResult, reliability_index
from sfem.reliability.search import FARTHEST
from sfem.study.case import CaseLike, CaseSource, open_case
from sfem.study.keys import get_key
from sfem.study.results import write_json
from sfem.study.run import Only, Study, chosen_analyses
from sfem.study.sweep import Grid, first_valid, grid_points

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
        The index at that value, and the one that was asked for.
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
        lines += [f"  '{name}' gives beta = {beta:.3f} there" for name, beta in self.others.items() if beta is not None]
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Designs(Grid):
    """What `designs` returns: a row for each point, with the value found, its beta, and the status."""


def design(
    case: CaseLike,
    key: str,
    *,
    beta: float,
    between: tuple[float, float],
    overrides: Mapping[str, Any] | None = None,
    only: Only = None,
    seed: int | None = None,
) -> Design:
    """Find the value of a numeric key at which the reliability index is `beta`.

    The first analysis that gives a probability leads the search, with the same random numbers at every step. The
    others are run once, at the value found, as a check. A key that takes whole numbers gets the nearest safe one.

    Parameters
    ----------
    key
        A dotted key, such as ``"model.breadth"``.
    between
        Two values whose indices lie on either side of the target.
    case, overrides, only, seed
        As for `run`.

    Raises
    ------
    InputError
        Also if the range does not bracket the target; the message gives the index at both ends.
    AnalysisError
        If the analysis gives no index at a value that the search needs.
    """
    if not all(map(math.isfinite, (beta, *between))) or between[0] == between[1]:
        raise InputError("the target must be a finite number, and the range two different finite numbers")
    search = _Search(open_case(case, overrides, seed), key, beta, between, only)
    value = search.solve()
    result, found = search.results[value], search.index(value)
    checks = Study(search.at(value), search.others).run().analyses if search.others else {}
    others = {name: each for name, each in checks.items() if isinstance(each, ProbabilityResult)}
    return Design(
        key=key,
        value=value,
        beta=found,
        target=beta,
        analysis=search.analysis,
        others={name: each.beta for name, each in others.items()},
        trials=tuple((trial, search.index(trial)) for trial in sorted(search.results)),
        warnings=(*result.warnings, *_doubts(result, others, beta)),
        seed=search.seed,
    )


def designs(case: CaseLike, key: str, over: Mapping[str, Iterable[Any]], **options: Any) -> Designs:
    """Repeat `design`, which takes the options, for every combination of the values of one or two other keys."""
    source = open_case(case, options.pop("overrides", None))
    points = grid_points(source, over)
    title = first_valid(source, [point | {key: options["between"][0]} for point in points]).title
    rows: list[dict[str, Any]] = []
    for number, point in enumerate(points, 1):
        try:
            with stage(f"design {number} of {len(points)}"):
                found = design(source, key, overrides=point, **options)
            row = {key: found.value, "beta": found.beta, "status": "converged", "warnings": " ".join(found.warnings)}
        except (InputError, AnalysisError) as error:
            row = {key: None, "beta": None, "status": getattr(error, "message", str(error)), "warnings": ""}
        except KeyboardInterrupt:
            raise Interrupted(Designs(title=title, keys=tuple(over), rows=tuple(rows))) from None
        rows.append(point | row)
    return Designs(title=title, keys=tuple(over), rows=tuple(rows))


class _Search:
    """A root search on the index, which remembers every analysis that it ran."""

    def __init__(self, source: CaseSource, key: str, target: float, between: tuple[float, float], only: Only) -> None:
        self.source, self.key, self.target = source, key, target
        self.low, self.high = sorted(map(float, between))
        case, _ = self.at(self.low).checked(), self.at(self.high).checked()
        self.seed = case.seed
        with source.blamed():
            self.whole = isinstance(get_key(case.model_dump(by_alias=True), key), int)
            names = [name for name, table in chosen_analyses(case, only).items() if table.gives_probability]
            if not names:
                raise InputError("design needs an analysis that gives a probability, such as form or auto", "analyses")
        self.analysis, *self.others = names
        self.results: dict[float, ProbabilityResult] = {}

    def at(self, value: float) -> CaseSource:
        return self.source.changed({self.key: value})

    def index(self, value: float) -> float:
        """The index at `value`; where no sample failed, or all did, the bound that settles which side it is on."""
        if value not in self.results:
            with stage(f"{self.key} = {value:.5g}"):
                self.results[value] = Study(self.at(value), self.analysis).run()[self.analysis]
        result = self.results[value]
        if result.beta is not None:
            return result.beta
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
    if result.beta is None or abs(result.beta - target) > _NOTABLE:
        yield "No value tried gives the target itself: beta jumps past it. This is the nearest on the safe side."
    system = result.system if isinstance(result, FormResult) else None
    if system and system.beta is not None and system.beta < target - _NOTABLE:
        yield f"The target is met by the nearest design point alone. All together give beta = {system.beta:.3f}."
    # Where there is a sampler, it is the judge.
    sampled = {name: each for name, each in others.items() if isinstance(each, SamplingResult)}
    for name, other in (sampled if sampled or isinstance(result, SamplingResult) else others).items():
        beta = other.system.beta if isinstance(other, FormResult) and other.system else other.beta
        if beta is not None and beta < target - _NOTABLE:
            yield f"By the analysis '{name}' this design falls short of the target; design with that one to meet it."
