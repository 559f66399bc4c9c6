"""Active learning: Pf from Gaussian processes, which are refined where the sign of the margin is in doubt.

The idea is that of AK-MCS (Echard, Gayton and Lemaire, 2011). The sampling, the choice of a batch, the interval, and
the probes and checks that must pass before it stops are our own.
"""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError, Interrupted
from sfem.reliability.budget import capped, runs_left
from sfem.reliability.design_points.probes import input_directions, weak_directions
from sfem.reliability.design_values import with_design_values
from sfem.reliability.general_system import System, with_failure
from sfem.reliability.limit_state import LimitState, stacked
from sfem.reliability.results import (
    CONVERGED,
    Cost,
    LimitStateResult,
    SamplingResult,
    reliability_index,
)
from sfem.reliability.sampling.run import DEFAULT_COV, checked_plan
from sfem.reliability.sampling.scoring import checked
from sfem.reliability.sampling.unsolved import with_unsolved
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, generator
from sfem.reliability.systems import shares
from sfem.runtime.parallel import Batch, expect, report_estimate, stage
from sfem.surrogates.kriging import Kriging
from sfem.surrogates.population import Population, Rule, first_density

DEFAULT_RUNS, DEFAULT_BATCH = 300, 4
MAX_DIMENSION, MAX_RUNS = 60, 2000

_MOST_PROCESSES = 8
_ROUND, _LARGE, _LARGEST_FLOATS = 3000, 10_000, 3e6  # samples of the processes
_GROWTH = 1 / 12  # a batch is the multiple of `batch` that is nearest this share of the runs so far
_PROBES, _BEYOND = (
    12,
    1.5,
)  # besides two for each input; their distance from the origin exceeds beta by so much
_CHECKS, _SURE = 5, 2.5  # on each side of the limit; a wrong sign beyond this depth fails the check
_ROUGHLY = 0.25  # the cov at which the limit is known well enough to probe beside it
_INWARDS = 0.8  # a probe beside the limit that fails is run again at this share of its step
_DRIFT = 1.25  # if Pf moves by this factor, it is checked again
_LATEST = 5  # the rounds that an unfinished estimate draws on
_FEWEST, _SMALLEST = 3, 1e-13  # answered runs, and Pf


def active_learning(
    limit_state: LimitState,
    *,
    max_runs: int | None = None,
    target_cov: float | None = None,
    batch: int | None = None,
    seed: int = 0,
    failure: str | None = None,
) -> SamplingResult:
    """Pf of a costly model from about a hundred runs, by a Gaussian process that is refined near the limit.

    Parameters
    ----------
    limit_state
        Any model with up to 60 random variables. A field counts with its `modes`.
    max_runs
        The most model runs; 300 by default. If they do not suffice, the status says so.
    target_cov
        Stop at this coefficient of variation, which holds the errors of both the process and its sampling; 0.05 by
        default.
    batch
        The runs of one round, which are made side by side; 4 by default. Set it to the number of workers.
    seed
        Fixes the answer, together with `batch`, on any number of workers.
    failure
        As for `monte_carlo`.

    Raises
    ------
    InputError
        If there are too many variables.
    """
    event = with_failure(limit_state, failure)
    plan = checked_plan(event, None, target_cov, seed, max_runs)
    if batch is not None and (
        isinstance(batch, bool) or not isinstance(batch, Integral) or batch < 1
    ):
        raise InputError(f"must be a positive whole number, not {batch!r}", "batch")
    require_few_variables(limit_state)
    cost, target = Cost(), (plan.target_cov or DEFAULT_COV) * event.cov_share
    with capped(max_runs):
        learner = _Learner(event, target, batch or DEFAULT_BATCH, seed)
        try:
            # One BLAS thread keeps the round-off the same anywhere, and with it the points that a checkpoint knows.
            with threadpool_limits(1), stage("active learning"):
                result = replace(learner.result(learner.learn()), _plan=plan)
            return replace(with_design_values(event.conclude(result)), **cost.spent())
        except KeyboardInterrupt as stop:
            raise Interrupted(
                replace(event.conclude(learner.result("interrupted")), **cost.spent())
            ) from stop


def require_few_variables(model: LimitState) -> None:
    """Refuse a model in which a few hundred runs cannot find the directions that matter."""
    if model.dimension > MAX_DIMENSION:
        sizes = {name: len(range(model.dimension)[part]) for name, part in model.inputs.items()}
        fields = " and ".join(f"{name} has {size:,}" for name, size in sizes.items() if size > 1)
        cure = (
            f" ({fields}). Keep each field's leading directions with 'modes', or use"
            if fields
            else ". Use"
        )
        raise InputError(
            f"active learning serves up to {MAX_DIMENSION} random variables, since it needs several runs for each, "
            f'and here are {model.dimension:,}{cure} method = "auto"',
            "method",
        )


class _Learner:
    """The runs so far, the processes through them, and the latest sample of those."""

    def __init__(self, event: LimitState, target: float, batch: int, seed: int) -> None:
        model, self.cut_sets = (
            (event.model, event.cut_sets) if isinstance(event, System) else (event, ())
        )
        self.event, self.model, self.target, self.batch, self.seed = (
            event,
            model,
            target,
            batch,
            seed,
        )
        self.most = (
            DEFAULT_RUNS
            if runs_left() == math.inf
            else int(min(runs_left() * model.sampling_share, MAX_RUNS))
        )
        self.u, self.components = np.empty((0, model.dimension)), list[Floats]()
        self.parts: dict[str, slice] = {}
        self.kriging: Kriging | None = None
        self.population: Population | None = None
        self.history: dict[int, tuple[int, float, float, float]] = {}
        self._checked_pf, self._latest = math.inf, deque[Population](maxlen=_LATEST)
        self._density, self._drawn, self._rng = (
            first_density(model.dimension),
            0,
            generator(seed, Stream.PROBE),
        )

    def learn(self) -> str:
        """Run the model until Pf is within the target, probed and checked. Returns the status."""
        origin = np.zeros((1, self.model.dimension))
        self._run(
            np.vstack([origin, self._spread(origin, 3.0, self.model.dimension + 6)]), settle=True
        )
        if self.population is None:
            lost = f"{self._lost} of the first {len(self.u)} runs {self.model.no_answer}"
            return (
                lost
                if self._lost
                else f"{self.most} runs are too few for any estimate; raise 'max_runs'"
            )
        probed, probed_beside = 0.0, False
        while left := self.most - len(self.u):
            found, doubt = self.population.estimate, self.population.doubt
            radius = max(reliability_index(max(found.pf, _SMALLEST)) or 0.0, 2.0) + _BEYOND
            goal = (
                2.0 if left <= 2 * _CHECKS else 0.9
            ) * self.target  # the last runs are for the check
            if radius > probed + 0.5 and (
                doubt < 0.5 or found.high < _SMALLEST or len(self.u) > self.most / 2
            ):
                self._probe(probed := radius)
            elif found.high < _SMALLEST:
                return f"no failure as likely as {_SMALLEST:g} was found, so there is only an upper bound"
            elif not probed_beside and doubt < max(_ROUGHLY, goal) and left > 2 * _CHECKS:
                self._probe_beside(radius, left - 2 * _CHECKS)
                probed_beside = True
            elif doubt > goal or self._sample(_LARGE).doubt > goal:
                self._refine(left)
            elif not self._is_checked():
                self._check()
            elif self._is_precise():
                return CONVERGED
            else:
                self._refine(left)
        stopped, advice = (
            f"stopped at {self.most:,} runs",
            "raise 'max_runs'" if self.most < MAX_RUNS else "use auto",
        )
        if self._is_precise():
            return (
                CONVERGED
                if self._is_checked()
                else f"{stopped}, before Pf could be checked; {advice}"
            )
        self._settle_on_median()
        if not self.population.sampled.pf:
            return f"{stopped} with no failure found; {advice}"
        return f"{stopped}, short of the target cov of {self.target:g}; {advice}"

    def result(self, status: str) -> SamplingResult:
        """What is known now."""
        model, population = self.model, self.population
        result = SamplingResult(
            method="active_learning",
            status=status,
            samples=len(self.u),
            invalid_samples=self._lost,
            warnings=(*model.warnings, *self._warnings(status)),
            _limit_state=self.event,
        )
        if population is None:
            return result
        pf, low, high = self._interval(population)
        if status != CONVERGED:  # processes that have not settled understate their errors
            latest = np.array([each[2:] for each in self.history.values()][-_LATEST:])
            low, high = min(low, float(latest[:, 0].min())), max(high, float(latest[:, 1].max()))
        named = {name: self._interval(population, name) for name in self.parts}
        points, weights = population.failures(200) if pf else (None, None)
        result = replace(
            result,
            pf=pf,
            beta=reliability_index(pf),
            cov=population.estimate.cov,
            pf_interval=(low, high),
            limit_states={
                name: LimitStateResult(pf=each[0], pf_interval=each[1:])
                for name, each in named.items()
            },
            history=tuple((self.history | {len(self.u): (len(self.u), pf, low, high)}).values()),
            failure_points=points,
            failure_weights=weights,
            importance=shares(model, population.squared_normals()) if pf else {},
            notes=(
                f"Pf is that of a Gaussian process through {len(self.u):,} runs. The interval includes its error where "
                "the margin is smooth, but not that at a jump, nor a region of failure of which no run gave a hint.",
            ),
            details={"surrogate_samples": len(population.u), "batch": self.batch},
        )
        if not self._lost:
            return result
        scored = {
            "bracket": "as failures, and the interval covers both scorings",
            "fail": "as failures",
        }
        sentence = (
            f"{self._lost:,} of {len(self.u):,} runs {model.no_answer}. They and the points near them count "
            f"{scored.get(model.on_error, 'as safe')}"
        )
        as_safe = (
            population.under(self._rule(lost_safe=True)).estimate.pf
            if model.on_error == "bracket"
            else None
        )
        return with_unsolved(result, sentence, as_safe)

    @property
    def _lost(self) -> int:
        return sum(bool(np.isnan(each).any()) for each in self.components)

    def _run(self, points: Floats, *, settle: bool = False) -> None:
        """Run the model, each point as a task of its own, and sample the new processes.

        With `settle` much may have changed, so the kernels are fitted afresh and the density gets time to follow.
        """
        points = points[: self.most - len(self.u)]
        expect(len(points))
        for point, batch in zip(
            points, self.model._map(_one_run, points, [1] * len(points)), strict=False
        ):
            self.u = np.vstack([self.u, point])
            self.components.append(batch["g"])
            checked(self.model, np.isnan(batch["g"]))
        if len(self.u) - self._lost >= _FEWEST:
            margins, self.parts = self._margins()
            self.kriging = Kriging.of(self.u, margins, self.kriging, refit=settle)
            for _ in range(3 if settle else 1):
                population = self._sample(_ROUND)
            self._latest.append(population)

    def _sample(self, count: int) -> Population:
        assert self.kriging
        rows = range(self._drawn, self._drawn + count)
        self.population = Population.drawn(
            self.kriging, self._rule(), self._density, self.seed, rows
        )
        self._density, self._drawn = self.population.next_density(), rows.stop
        self.history[len(self.u)] = (len(self.u), *self._interval(self.population))
        report_estimate(self.population.sampled.pf)
        return self.population

    def _is_precise(self) -> bool:
        """Whether Pf meets the target, in a sample so large that its own error counts for little."""
        assert self.population
        count, wanted = (
            len(self.population.u),
            max(self.target, min(self.population.doubt, 1.0)) / 3,
        )
        if (cov := self.population.sampled.cov or 0.0) > wanted:
            self._sample(
                int(min(count * (cov / wanted) ** 2, _LARGEST_FLOATS / (10 + self.model.dimension)))
            )
        return (self.population.estimate.cov or math.inf) <= self.target

    def _settle_on_median(self) -> None:
        """Go back to the middle one of the latest rounds, if the last is far from it, as happens at a jump."""
        assert self.population
        middle = sorted(self._latest, key=lambda each: each.sampled.pf)[len(self._latest) // 2]
        if (
            len(self._latest) == _LATEST
            and not 0.5 < self.population.sampled.pf / (middle.sampled.pf or math.inf) < 2
        ):
            self.population = middle

    def _is_checked(self) -> bool:
        assert self.population
        return self._checked_pf / _DRIFT < self.population.sampled.pf < self._checked_pf * _DRIFT

    def _refine(self, left: int) -> None:
        assert self.population
        count = self.batch * max(1, round(_GROWTH * len(self.u) / self.batch))
        self._run(
            self.population.most_telling(
                min(count, left - 2 * _CHECKS) if left > 2 * _CHECKS else count
            )
        )

    def _probe(self, radius: float) -> None:
        """Look beyond the limit for failures that the processes do not foresee: in each input's tails, and between."""
        assert self.kriging
        axes = radius * input_directions(self.model)
        axes = np.vstack([axes, -axes])
        probes = np.vstack([axes, self._spread(np.vstack([self.u, axes]), radius, _PROBES)])
        self._run(probes[self._rule()(self.kriging.depths(probes)) > -_SURE], settle=True)

    def _probe_beside(self, radius: float, most: int) -> None:
        """From just short of the nearest failure, run the tails of the inputs that have little part in it.

        A rare load may cause failure only together with a weak resistance. A probe that fails is drawn in until it is
        safe, or the processes would put the load's onset far out.
        """
        assert self.population
        beta, alpha = self.population.nearest_plane()
        tails = radius * weak_directions(input_directions(self.model), alpha)
        short, tails = (beta - SETTINGS.bend_probes[1]) * alpha, np.vstack([tails, -tails])[:most]
        while beta > 1 and len(tails) and np.linalg.norm(tails[0]) > 1 and len(self.u) < self.most:
            start = len(self.u)
            self._run(short + tails, settle=True)
            tails = _INWARDS * tails[np.flatnonzero(self._failed(start))]

    def _check(self) -> None:
        """Run points that make up Pf, and safe ones that would double it. No confident forecast may be wrong."""
        assert self.population
        rows = self.population.either_side(_CHECKS)
        pf, depths, start = self.population.sampled.pf, self.population.depth[rows], len(self.u)
        self._run(self.population.u[rows])
        failed = self._failed(start)
        passed = (
            len(failed) == len(rows)
            and not ((failed != (depths <= 0)) & (np.abs(depths) > _SURE)).any()
        )
        self._checked_pf = pf if passed else math.inf

    def _failed(self, start: int) -> Bools:
        """Which of the runs from number `start` on failed."""
        margins = self._margins()[0][start:]
        answered = np.where(np.isnan(margins).any(axis=1), -np.inf, np.inf)
        return self._rule()(np.column_stack([np.nan_to_num(margins), answered])) <= 0

    def _spread(self, taken: Floats, radius: float, count: int) -> Floats:
        """Points on a sphere, each as far as can be from the others. In many variables the sphere is larger."""
        candidates = self._rng.standard_normal((40 * count, self.model.dimension))
        candidates *= max(radius, self.model.dimension**0.5) / np.linalg.norm(
            candidates, axis=1, keepdims=True
        )
        gaps, chosen = cdist(candidates, taken).min(axis=1), []
        for _ in range(count):
            chosen.append(best := gaps.argmax())
            gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[best], axis=1))
        return candidates[chosen]

    def _margins(self) -> tuple[Floats, dict[str, slice]]:
        """The (n, k) margins that get a process each, and each named limit state's part of them.

        They are the components if those are few; else the named limit states, if few or in a system; else ``g``.
        """
        components = stacked(self.components)
        parts = dict(self.model.limit_states) if len(self.model.limit_states) > 1 else {}
        if components.shape[1] <= _MOST_PROCESSES:
            return components, parts
        if not (self.cut_sets or 0 < len(parts) <= _MOST_PROCESSES):
            return components.min(axis=1, keepdims=True), {}
        named = np.column_stack([components[:, part].min(axis=1) for part in parts.values()])
        return named, {name: slice(column, column + 1) for column, name in enumerate(parts)}

    def _rule(self, name: str | None = None, *, lost_safe: bool = False) -> Rule:
        """That of failure, or of one named limit state."""
        cut_sets = [
            [self.parts[each] for each in names]
            for names in (self.cut_sets if name is None else [[name]])
        ]
        return partial(
            _depth, cut_sets or [[slice(None)]], lost_safe or self.model.on_error == "safe"
        )

    def _interval(
        self, population: Population, name: str | None = None
    ) -> tuple[float, float, float]:
        """Pf and its bounds."""
        pf, _, low, high = (
            population if name is None else population.under(self._rule(name))
        ).estimate
        if self.model.on_error == "bracket" and population.kriging.no_answer:
            low = min(low, population.under(self._rule(name, lost_safe=True)).estimate.low)
        return pf, low, max(high, _SMALLEST)

    def _warnings(self, status: str) -> list[str]:
        warnings = []
        if status != CONVERGED and self.population:
            warnings.append(
                "The learning did not finish, so the interval is itself unsure. Kinks and jumps slow it: if the margin "
                "is the least of several, give each as a limit state of its own."
            )
        return warnings


def _one_run(model: LimitState, point: Floats) -> Batch:
    return {"g": model.components(point)}


def _depth(cut_sets: list[list[slice]], lost_safe: bool, depths: Floats) -> Floats:
    """The depth of a system whose members are series of margins. The last column is that of having no answer."""
    margins, answered = depths[:, :-1], depths[:, -1]
    least = np.min(
        [np.max([margins[:, part].min(axis=1) for part in each], axis=0) for each in cut_sets],
        axis=0,
    )
    return np.maximum(least, -answered) if lost_safe else np.minimum(least, answered)
