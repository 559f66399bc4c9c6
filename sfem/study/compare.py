"""Global against local collocation, an adaptive grid and a reduced basis: the error in Pf against the FE runs."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import AnalysisError, InputError, Interrupted
from sfem.collocation.rules import RULES
from sfem.collocation.smolyak import fits, grid_size
from sfem.reliability.design_points.finder import find_design_points
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import CONVERGED, Cost
from sfem.reliability.sampling.estimator import Tally
from sfem.reliability.sampling.importance_sampling import density_for
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.sampling.run import check_counts
from sfem.runtime.parallel import Batch, expect, map_batches, stage
from sfem.study.case import CaseLike
from sfem.study.effort import Subject, default_samples, subject_of
from sfem.study.sweep import Grid
from sfem.surrogates.collocation import AdaptiveGrid, GlobalGrid, LocalGrids
from sfem.surrogates.collocation_model import CollocationModel
from sfem.surrogates.parametric import parametric
from sfem.surrogates.pilot import Fit, Pilot
from sfem.surrogates.reduced_basis import Greedy, ReducedBasis
from sfem.surrogates.surrogate import adaptive_size, checked_level

DIRECT, GLOBAL, LOCAL = "direct FE", "global", ("local, 1 axis", "local, 2 axes")
GOAL, MISJUDGED = 1.0, 5.0
"""In percent of Pf: the error to reach, and the most misjudged samples with which that is no stroke of luck."""

_TOP_LEVEL = 4
_TOLERANCES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_SOLUTIONS = (5, 9, 13, 20, 30, 45)
_LEAST_RUNS, _SAMPLES_PER_RUN = (
    600,
    8,
)  # a grid may take this many FE runs, or one for so many samples

Steps = Iterator[tuple[str, Fit, int]]
"""Ever finer surrogates of one kind: each one's setting, its fit, and all the FE runs that it took."""


class Comparison(Grid):
    """What `compare` returns: a row for the direct estimate, and one for each raw surrogate on the same samples.

    ``misjudged_percent`` is the weight of all samples on the wrong side of the limit, in which nothing cancels. A
    method that cannot serve the case has one row, whose status says why.
    """

    @property
    def answered(self) -> bool:
        return bool(self.rows) and self.rows[0]["status"] == CONVERGED


def compare(
    case: "CaseLike | LimitState",
    *,
    samples: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> Comparison:
    """Measure the raw error of every kind of surrogate against the FE model, on common samples.

    Parameters
    ----------
    samples
        Of the importance sampling: by default 1,000 to 50,000, to suit the mesh. Grids stop at one node for every
        eight samples, or at 600 nodes if that is more.
    case, overrides, seed
        As for `run`. The case's own analyses play no part. `case` may be a continuum model's limit state.
    """
    check_counts(samples, 0)
    subject = subject_of(case, overrides, seed, "compare", collapse=False)
    rows: list[dict[str, Any]] = []

    def finished(verdict: str = "") -> Comparison:
        return Comparison(
            title=subject.title, keys=("method", "setting"), rows=tuple(rows), verdict=verdict
        )

    try:
        with stage(DIRECT):
            judge = Judge(subject, samples or default_samples(subject.model))
        rows.append(judge.direct_row())
        if not judge.estimate.pf:
            return finished(
                "No sample failed, so there is nothing to compare; try a limit that is easier to reach."
            )
        for method, steps in _Families(judge).all().items():
            with stage(method):
                rows += _rows(judge, method, steps)
    except KeyboardInterrupt:
        raise Interrupted(finished()) from None
    return finished(_verdict(rows))


class Judge:
    """One importance sample, scored by the FE model, against which surrogates are measured."""

    def __init__(self, subject: Subject, samples: int) -> None:
        cost, event = Cost(), subject.event().pilot_model
        self.subject, self.model, self.samples = subject, subject.model, samples
        self.design_points = find_design_points(event).points
        self.search_runs = cost.runs
        self._density = density_for(event, self.design_points, subject.seed)
        self._weights, self._failed = self._scored(event)
        self.estimate = Tally.of(self._weights * self._failed).estimate(self._density.plain_share)
        self.runs = cost.runs

    def measured(self, approximation: LimitState) -> dict[str, float]:
        """Its Pf, and in percent of the model's, its error and the weight of the samples that it misjudges."""
        failed = self._scored(self.subject.event(approximation).pilot_model)[1]
        pf, reference = (
            float(self._weights @ each) / self.samples for each in (failed, self._failed)
        )
        misjudged = float(self._weights @ (failed != self._failed)) / self.samples
        return {
            "pf": pf,
            "error_percent": 100 * (pf / reference - 1),
            "misjudged_percent": 100 * misjudged / reference,
        }

    def direct_row(self) -> dict[str, Any]:
        """The reference's row of the table."""
        pf, cov = self.estimate.pf, self.estimate.cov
        setting = f"{self.samples:,} samples, cov {cov:.1%}" if cov else f"{self.samples:,} samples"
        status = CONVERGED if pf else "no sample failed"
        warnings = " ".join(self.model.warnings + self.subject.warnings)
        return _row(DIRECT, setting, model_runs=self.runs, pf=pf, status=status, warnings=warnings)

    def _scored(self, limit_state: LimitState) -> tuple[np.ndarray, Bools]:
        size = self.model.batch_size
        items = [(start, min(size, self.samples - start)) for start in range(0, self.samples, size)]
        expect(self.samples)
        found = list(
            map_batches(
                _score,
                (limit_state, self._density, self.subject.seed),
                items,
                (n for _, n in items),
            )
        )
        return np.concatenate([each["weights"] for each in found]), np.concatenate(
            [each["failed"] for each in found]
        )


class _Families:
    """The series of surrogates that are worth their FE runs. Those of a grid include the search for design points."""

    def __init__(self, judge: Judge) -> None:
        self.model, self.search_runs = judge.model, judge.search_runs
        self.nodes = CollocationModel(
            judge.model, parametric(judge.model), RULES["polynomial"], gaussian=False
        )
        self.pilot = Pilot.around(judge.model.dimension, judge.design_points)
        self.most = max(_LEAST_RUNS, judge.samples // _SAMPLES_PER_RUN)

    def all(self) -> dict[str, Callable[[], Steps]]:
        local = {name: partial(self._local, axes) for axes, name in enumerate(LOCAL, 1)}
        return {
            GLOBAL: self._global,
            **local,
            "adaptive": self._adaptive,
            "reduced basis": self._reduced_basis,
        }

    def _global(self) -> Steps:
        levels, cost = self._levels(0), Cost()
        grid = GlobalGrid(self.nodes, self.pilot, levels[-1])
        for level in levels:
            yield f"level {level}", grid.fit(level), self.search_runs + cost.runs

    def _local(self, axes: int) -> Steps:
        if axes > self.nodes.dimension or not self.pilot.design_points:
            raise InputError(
                "there is only one variable"
                if self.pilot.design_points
                else "there is no design point"
            )
        for level in self._levels(axes):
            cost = Cost()
            fit = LocalGrids(self.nodes, self.pilot, axes, level).fit()
            yield f"level {level}", fit, self.search_runs + cost.runs

    def _adaptive(self) -> Steps:
        self._levels(0)
        cost, nodes = Cost(), 0
        grid = AdaptiveGrid(self.nodes, self.pilot, min(self.most, adaptive_size(self.nodes, None)))
        for tolerance in _TOLERANCES:
            fit = grid.fit(tolerance)
            if nodes < (nodes := len(grid.grid)):
                yield f"{nodes:,} nodes", fit, self.search_runs + cost.runs

    def _reduced_basis(self) -> Steps:
        greedy = Greedy(ReducedBasis.empty(self.model), focused=True)
        for size in _SOLUTIONS:
            fit = greedy.fit(size, 1e-6)
            yield f"{greedy.runs} solutions", fit, greedy.runs
            if not fit.shortfalls:
                return

    def _levels(self, axes: int) -> list[int]:
        dimension, grids = self.nodes.dimension, 3**axes
        levels = [
            each
            for each in range(1, _TOP_LEVEL + 1)
            if grids * grid_size(dimension, each) <= self.most
        ]
        if not (levels := [each for each in levels if fits(dimension, each, grids)]):
            raise InputError(
                f"in {dimension:,} variables even level 1 takes {grids * grid_size(dimension, 1):,} FE runs, "
                f"and a grid here gets {self.most:,}"
            )
        checked_level(self.nodes, levels[-1], axes)
        return levels


def _score(job: tuple[LimitState, Mixture, int], item: tuple[int, int]) -> Batch:
    limit_state, density, seed = job
    u, weights = density.draw(seed, *item)
    return {
        "weights": weights,
        "failed": ~(limit_state(u) > 0),
    }  # a sample with no answer fails, as in the samplers


def _rows(judge: Judge, method: str, steps: Callable[[], Steps]) -> Iterator[dict[str, Any]]:
    try:
        for setting, fit, runs in steps():
            yield _row(method, setting, model_runs=runs, **judge.measured(fit.approximation))
    except (InputError, AnalysisError) as error:
        reason = error.message if isinstance(error, InputError) else str(error)
        yield _row(method, None, status=f"cannot apply: {reason.partition('. Use')[0]}")


def _row(method: str, setting: str | None, **known: Any) -> dict[str, Any]:
    empty = dict.fromkeys(("model_runs", "pf", "error_percent", "misjudged_percent"))
    return {
        "method": method,
        "setting": setting,
        **empty,
        "status": CONVERGED,
        "warnings": "",
    } | known


def _verdict(rows: list[dict[str, Any]]) -> str:
    measured = [row for row in rows if row["error_percent"] is not None]
    if not measured:
        return "No surrogate can serve this case, so direct sampling wins. Surrogates need fields with few modes."
    needed: dict[str, int] = {}
    for row in measured:
        if abs(row["error_percent"]) <= GOAL and row["misjudged_percent"] <= MISJUDGED:
            needed.setdefault(row["method"], row["model_runs"])
        else:
            needed.pop(row["method"], None)
    if not needed:
        best = min(measured, key=lambda row: row["misjudged_percent"])
        return (
            f"No surrogate stayed within {GOAL:g}% of the direct Pf, so direct sampling wins. The closest was "
            f"{best['method']} ({best['setting']}), which misjudged {best['misjudged_percent']:.3g}% of Pf."
        )
    winner = min(needed, key=needed.__getitem__)
    won = f"The winner is {winner}: from {needed[winner]:,} FE runs on, it stays within {GOAL:g}% of the direct Pf."
    return f"{_global_against_local(needed)} {won}".strip()


def _global_against_local(needed: dict[str, int]) -> str:
    local = min((needed[name] for name in LOCAL if name in needed), default=None)
    runs = {"global": needed.get(GLOBAL), "local": local}
    if not any(runs.values()):
        return ""
    first, second = sorted(runs, key=lambda name: runs[name] or np.inf)
    other = f"against {runs[second]:,}" if runs[second] else f"which {second} did not do"
    return f"{first.capitalize()} collocation beats {second}: it reaches {GOAL:g}% in {runs[first]:,} FE runs, {other}."
