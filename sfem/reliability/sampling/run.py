"""The loop that all samplers share: batches of scores until a count, a target or a cap is reached; then the result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, Interrupted
from sfem.reliability.budget import OutOfRuns, capped, check_max_runs, map_within_cap, runs_left
from sfem.reliability.design_points.finder import require_randomness
from sfem.reliability.design_values import with_design_values
from sfem.reliability.general_system import Member, System
from sfem.reliability.limit_state import LimitState, runs_per_unit_work
from sfem.reliability.plan import Plan
from sfem.reliability.results import (
    CONVERGED,
    Cost,
    DesignPoint,
    LimitStateResult,
    SamplingResult,
    reliability_index,
)
from sfem.reliability.sampling.estimator import Estimate, Tally
from sfem.reliability.sampling.kept_failures import KeptFailures, candidates
from sfem.reliability.sampling.scoring import Scheme, Scores, named_scores
from sfem.reliability.sampling.unsolved import with_unsolved
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator
from sfem.reliability.systems import importance
from sfem.runtime.parallel import Batch, expect, report_estimate, stage

DEFAULT_COV = SETTINGS.default_cov

_FIRST_BATCH = 128
_MEMBERS_COV = 0.1
_SCORED_AS = {
    "bracket": "count as failures, and the interval covers both scorings",
    "fail": "count as failures",
}
_NONE_FAILED = "No sample failed, so all that is known is Pf <"
_UNSEEN = -math.log(0.025)  # the expected count of an event that a sample may well miss altogether


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A sampler's scheme, and what it learnt while choosing it.

    Attributes
    ----------
    notes, workings
        For the engineer, and for whoever wants to know how the method went about it.
    rough
        Another estimate of Pf and the standard deviation of its logarithm, to check the result against.
    head
        Scores of the scheme that are in hand already, from a stream of their own.
    served
        The named limit states that the scheme seeks out even if they add next to nothing to Pf.
    most_without_failure
        The samples after which a run that has seen no failure stops, where the scheme knows better than the default.
    revised
        Called after each round with the kept failing points and their shares of Pf. If it returns another setup,
        the scores so far are dropped, and sampling goes on from that one.
    view
        Whatever the model's `conclude` needs of what was learnt. It becomes the result's ``_view``.
    """

    scheme: Scheme
    design_points: tuple[DesignPoint, ...] = ()
    notes: tuple[str, ...] = ()
    workings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    rough: tuple[float, float] | None = None
    head: Scores | None = None
    served: tuple[str, ...] = ()
    most_without_failure: int | None = None
    revised: "Callable[[Floats, Floats], Setup | None] | None" = None
    view: Any = None


def run_method(
    method: str, model: LimitState, prepare: Callable[[LimitState, Plan], Setup], plan: Plan
) -> SamplingResult:
    """Let `prepare` choose a scheme for the model, sample, and let the model conclude.

    Ctrl-C raises `Interrupted` with the result.
    """
    cost, run = Cost(), None
    result = SamplingResult(method=method, status="interrupted", _limit_state=model, _plan=plan)
    with capped(plan.max_runs):
        try:
            _ = model.pilot_model  # built first, with all the runs that it needs
            with capped(runs_left() * model.sampling_share):
                run = _Run(model, prepare(model, plan), plan)
                with stage("sampling"):
                    result, run = run.result(result, run.finish()), None
                if isinstance(model, System) and not result.limit_states:
                    result = _with_members(result, model, prepare, plan)
            result = model.conclude(result) if result.samples else result
            return replace(with_design_values(result), **cost.spent())
        except OutOfRuns as error:
            return replace(result, status=str(error), **cost.spent())
        except KeyboardInterrupt as stop:
            if run is not None and run.high.count:
                result = model.conclude(run.result(result, "interrupted"))
            raise Interrupted(replace(result, status="interrupted", **cost.spent())) from stop


def run_sampler(
    method: str,
    limit_state: LimitState,
    prepare: Callable[[LimitState, Plan], Setup],
    samples: int | None,
    target_cov: float | None,
    seed: int,
) -> SamplingResult:
    """`run_method` for a model's own sampler, whose `prepare` is given the pilot model."""
    plan = checked_plan(limit_state, samples, target_cov, seed)
    return run_method(
        method, limit_state, lambda model, plan: prepare(model.pilot_model, plan), plan
    )


def _with_members(
    result: SamplingResult, system: System, prepare: Callable[[LimitState, Plan], Setup], plan: Plan
) -> SamplingResult:
    """Sample each named limit state of a system apart, since the system's samples lie where several fail."""
    plan = replace(plan, target_cov=plan.target_cov and max(plan.target_cov, _MEMBERS_COV))
    found: dict[str, LimitStateResult] = {}
    for name in system.limit_states:
        own = run_method(result.method, Member(system.model, name), prepare, plan)
        if own.answered and not (own.warnings and own.pf):
            found |= own.limit_states
    if left_out := ", ".join(name for name in system.limit_states if name not in found):
        result = replace(
            result, notes=(*result.notes, f"No sure Pf of its own was found for {left_out}.")
        )
    return replace(result, limit_states=found)


def checked_plan(
    limit_state: LimitState,
    samples: int | None,
    target_cov: float | None,
    seed: int,
    max_runs: int | None = None,
) -> Plan:
    """A sampler's options, with the default target, and with any cap that holds already."""
    check_counts(samples, seed)
    check_max_runs(max_runs)
    if target_cov is not None and not (isinstance(target_cov, Real) and 0 < target_cov < 1):
        raise InputError(
            f"must lie between 0 and 1, such as 0.05 for 5%, not {target_cov!r}", "target_cov"
        )
    require_randomness(limit_state)
    cap = min(runs_left(), max_runs or math.inf)
    target = DEFAULT_COV if samples is None and target_cov is None else target_cov
    return Plan(samples, target, seed, None if cap == math.inf else int(cap))


def check_counts(samples: int | None, seed: int) -> None:
    """Refuse a number of samples or a seed that is not a whole number in range."""
    if samples is not None and not (isinstance(samples, Integral) and samples >= 1):
        raise InputError(f"must be a positive whole number, not {samples!r}", "samples")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"must be a whole number that is not negative, not {seed!r}", "seed")


def bound_warning(high: float) -> str:
    """The warning of a run in which no sample failed."""
    return f"{_NONE_FAILED} {high:.2g}."


def without_bound_warning(warnings: tuple[str, ...]) -> tuple[str, ...]:
    """Leave out any `bound_warning`, for a result whose bound has since changed."""
    return tuple(warning for warning in warnings if not warning.startswith(_NONE_FAILED))


class _Run:
    """The running totals of one analysis. Their size does not grow with the number of samples."""

    def __init__(self, limit_state: LimitState, setup: Setup, plan: Plan) -> None:
        self.limit_state, self.plan = limit_state, plan
        self._cost, self._drawn = Cost(), 0
        self._begin(setup)

    def _begin(self, setup: Setup) -> None:
        """Start the totals afresh. The samples' numbers go on, so none is drawn twice."""
        limit_state = self.limit_state
        plan = self.plan
        self.setup = setup
        self.high = self.low = Tally()
        self.named: list[Tally] = []
        self.invalid = 0
        # A model that takes large batches is a cheap one, so that is the measure of how long a run may go on.
        self._most = plan.samples or int(
            np.clip(8192 * runs_per_unit_work(limit_state), 2e5, 2e7) / setup.scheme.runs
        )
        self._job = (limit_state, setup.scheme, plan.seed)
        self._kept = KeptFailures(limit_state.dimension)
        self._history: list[tuple[int, float, float, float]] = []
        if setup.head is not None and len(setup.head.high) <= self._most:
            self._take(_summary(limit_state, setup.head, np.inf, generator(plan.seed, Stream.KEEP)))

    def finish(self) -> str:
        """Sample in rounds, each as long as the target seems to need. Returns the status."""
        target = self.plan.target_cov
        try:
            while target is None and self.high.count < self._most:
                self._draw_to(self._most, self._most)
            while (
                target
                and (wanted := self._wanted(target * self.limit_state.cov_share)) > self.high.count
            ):
                limit = self._sample_limit()
                if self.high.count >= limit:
                    return self._shortfall("samples")
                self._draw_to(wanted, limit)
        except OutOfRuns as error:
            return self._shortfall("max_runs") if self.high.count else str(error)
        return CONVERGED

    def result(self, blank: SamplingResult, status: str) -> SamplingResult:
        """What is known now."""
        if not self.high.count:
            return replace(blank, status=status, warnings=self.limit_state.warnings)
        found, setup, count, kept = self._estimate(), self.setup, int(self.high.count), self._kept
        if self.invalid == count and setup.scheme.runs == 1 and status != "interrupted":
            status = f"all {count:,} samples {self.limit_state.no_answer}"
        details = dict(setup.details)
        if setup.workings:
            details["workings"] = list(setup.workings)
        if self.high.fractional:
            details |= {
                "effective_failures": self.high.effective,
                "largest_weight_share": self.high.heaviest,
            }
        if setup.design_points:
            shares = importance(self.limit_state, setup.design_points)
        else:
            shares = kept.importance(self.limit_state, self.high.total, self.high.effective)
        result = replace(
            blank,
            status=status,
            pf=found.pf,
            beta=reliability_index(found.pf),
            cov=found.cov,
            pf_interval=(found.low, found.high),
            limit_states=self._limit_states(found),
            samples=count,
            invalid_samples=self.invalid,
            history=(
                *(each for each in self._history if each[0] < count),
                (count, found.pf, found.low, found.high),
            ),
            failure_points=kept.points if len(kept.points) else None,
            failure_weights=kept.shares() if len(kept.points) else None,
            design_points=setup.design_points,
            importance=shares,
            warnings=(*self.limit_state.warnings, *setup.warnings, *self._warnings(found)),
            notes=setup.notes,
            details=details,
            _view=setup.view,
        )
        if not self.invalid:
            return result
        model = self.limit_state
        scored = _SCORED_AS.get(model.on_error, "count as safe")
        sentence = f"{self.invalid:,} of {count:,} samples {model.no_answer}. They {scored}"
        return with_unsolved(
            result, sentence, self.low.total / count if model.on_error == "bracket" else None
        )

    def _sample_limit(self) -> int:
        """The most samples to draw. A run that has seen no failure stops early, unless the user gave a limit."""
        if self.high.total > 0 or self.plan.samples:
            return self._most
        if self.setup.most_without_failure:
            return self.setup.most_without_failure
        return self._most if self.plan.max_runs else self._most // 20

    def _estimate(self) -> Estimate:
        scheme = self.setup.scheme
        found, least = (
            each.estimate(scheme.plain_share, scheme.unseen_cov) for each in (self.high, self.low)
        )
        return found._replace(low=min(least.low, found.low))

    def _limit_states(self, system: Estimate) -> dict[str, LimitStateResult]:
        """Each one's own Pf. Weighted samples follow the system, so a minor one's upper end allows for being missed."""
        names, scheme, found = list(self.limit_state.limit_states), self.setup.scheme, {}
        if len(names) == 1 and self.limit_state.is_series:
            return {names[0]: LimitStateResult(pf=system.pf, pf_interval=(system.low, system.high))}
        if not (self.limit_state.is_series or scheme.is_plain):
            return {}
        for name, tally in zip(names, self.named, strict=False):
            pf, _, low, high = tally.estimate(scheme.plain_share)
            if not scheme.is_plain:
                unseen = _UNSEEN / max(self.high.effective, 1.0)
                if name in self.setup.served and tally.effective >= 3:
                    unseen = math.exp(-SETTINGS.reach / 2)
                high = (
                    max(high if pf else 0.0, pf + unseen * system.pf) if system.pf else system.high
                )
                high = max(min(high, system.high), pf)
            if self.low.total < self.high.total:  # samples with no answer may be safe
                low = max(low - (self.high.total - self.low.total) / self.high.count, 0.0)
            found[name] = LimitStateResult(pf=pf, pf_interval=(low, high))
        return found

    def _wanted(self, target: float) -> float:
        """How many samples there should be after the next round."""
        count, least = self.high.count, self.setup.scheme.least
        if not count:
            return min(least, 2048)
        pf, cov, *_ = self._estimate()
        if (
            cov and pf > 0.5 and count < self._most / 100
        ):  # a negative index is only as good as 1 - Pf
            cov = cov * pf / (1 - pf) if pf < 1 else None
        ratio = 4.0 if cov is None else (cov / min(target, SETTINGS.loosest_cov)) ** 2
        if ratio <= 1:
            return least
        return count * min(ratio * (0.9 if ratio > 1.5 else 1.02), 4.0)

    def _shortfall(self, key: str) -> str:
        """The status of a run that the option `key` stopped."""
        count, cov, target = int(self.high.count), self._estimate().cov, self.plan.target_cov
        if target is None:
            return f"stopped at {count:,} of {self._most:,} samples; raise '{key}'"
        if cov is None:
            return f"no failure in {count:,} samples, so there is only an upper bound"
        if cov <= target:
            return CONVERGED
        return f"stopped at {count:,} samples with a cov of {cov:.2g}, above the target of {target:g}; raise '{key}'"

    def _draw_to(self, wanted: float, limit: int) -> None:
        """One round. Samples are numbered apart from the head's."""
        runs, ahead = self.setup.scheme.runs, int(self.high.count) - self._drawn
        first, limit = self._drawn, min(limit - ahead, self._drawn + self._affordable())
        if limit <= first:
            raise OutOfRuns
        expect(int((min(wanted - ahead, limit) - first) * runs))
        bar = self._kept.bar
        wanted = limit = self._round_end(first, wanted - ahead, limit)
        size = self.limit_state.batch_size
        items = ((start, count, bar) for start, count in self._batches(first, wanted, limit, size))
        sizes = (
            max(int(count * runs), 1) for _, count in self._batches(first, wanted, limit, size)
        )
        for batch in map_within_cap(
            _scored_batch, self._job, items, sizes, serial=not self.limit_state.thread_safe
        ):
            self._drawn += int(batch["high"][0])
            self._take(batch)
        if self.setup.revised and len(self._kept.points):
            revised = self.setup.revised(self._kept.points, self._kept.shares())
            if revised:
                self._begin(revised)

    def _affordable(self) -> int:
        """How many samples the cap allows in the next round, with room to spare if their cost is a matter of chance."""
        left, runs = runs_left(), self.setup.scheme.runs
        if left == math.inf:
            return self._most
        if not self._drawn:
            return int(left if runs == 1 else left / runs / 6)
        if self._cost.runs == self._drawn:
            return int(left)
        count = int(min(left / 2 / max(self._cost.runs / self._drawn, 1e-9), self._most))
        return count if count >= 8 else 0

    def _round_end(self, start: int, wanted: float, limit: int) -> int:
        """Round `wanted` up in steps that depend on the run cost, and not on the batch size."""
        if wanted >= limit:
            return limit
        steps = self._batches(start, wanted, limit, runs_per_unit_work(self.limit_state))
        return start + sum(count for _, count in steps)

    def _batches(
        self, start: int, wanted: float, limit: int, largest: int
    ) -> Iterator[tuple[int, int]]:
        """Batches grow with the sample, so that a short run stops close to its target and a long one is lean."""
        smallest = max(_FIRST_BATCH, self.setup.scheme.first_batch)
        if self.limit_state.smallest_batch > smallest:
            smallest = self.limit_state.smallest_batch if self.plan.target_cov else largest
        largest = max(
            largest, min(self.setup.scheme.smallest_batch, 2**21 // self.limit_state.dimension)
        )
        while start < min(wanted, limit):
            count = min(max(start // (8 * smallest), 1) * smallest, largest, limit - start)
            yield start, count
            start += count

    def _take(self, batch: Batch) -> None:
        self.high, self.low = (
            self.high + Tally(*batch["high"].tolist()),
            self.low + Tally(*batch["low"].tolist()),
        )
        self.invalid += int(batch["invalid"])
        if "named" in batch:
            named = [Tally(*row) for row in batch["named"].tolist()]
            self.named = (
                [a + b for a, b in zip(self.named, named, strict=True)] if self.named else named
            )
        self._kept.take(batch)
        if not self._history or self.high.count >= 1.06 * self._history[-1][0]:
            found = self._estimate()
            self._history.append((int(self.high.count), found.pf, found.low, found.high))
            report_estimate(found.pf)

    def _warnings(self, found: Estimate) -> Iterator[str]:
        count = int(self.high.count)
        if not found.pf:
            yield bound_warning(found.high)
        elif not self.high.fractional and self.high.total == count > self.invalid:
            yield f"Every sample failed, so all that is known is Pf > {found.low:.6g}. Check the limit and its sign."
        elif self.high.fractional and (self.high.heaviest > 0.15 or self.high.effective < 15):
            yield (
                f"The estimate rests on few samples (the heaviest carries {min(self.high.heaviest, 1):.0%} of it), so "
                "even its interval is unsure. Draw more."
            )
        if self.setup.rough and (rough := self.setup.rough[0]) > found.high * math.exp(
            4 * self.setup.rough[1]
        ):
            yield (
                f"A rough estimate on the way gave Pf = {rough:.2g}, well above this interval: part of the failure "
                "domain may have been missed. Check it with another method."
            )


def _scored_batch(job: tuple[LimitState, Scheme, int], item: tuple[int, int, float]) -> Batch:
    (limit_state, scheme, seed), (start, count, bar) = job, item
    scores = scheme.scores(limit_state, seed, start, count)
    return _summary(limit_state, scores, bar, generator(seed, Stream.KEEP, start))


def _summary(
    limit_state: LimitState, scores: Scores, bar: float, rng: np.random.Generator
) -> Batch:
    """One batch's tallies, and those of its failing points that may be kept."""
    high = _numbers(scores.high)
    batch = {"high": high, "low": high if scores.low is scores.high else _numbers(scores.low)}
    if (named := named_scores(limit_state, scores)) is not None:
        batch["named"] = np.array([_numbers(column) for column in named.T])
    return batch | {"invalid": scores.invalid} | candidates(scores.points, scores.weights, bar, rng)


def _numbers(scores: Floats) -> Floats:
    return np.array(astuple(Tally.of(scores)), dtype=float)
