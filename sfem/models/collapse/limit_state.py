"""The limit state of a collapse model: its own `auto`, and the mesh check on every sampler."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.fields.random_field import RandomField
from sfem.mesh.mesh import Mesh
from sfem.models.collapse import diagnostics
from sfem.models.collapse.adapted import Adapted
from sfem.models.collapse.at_means import skin_depth
from sfem.models.collapse.auto import TUNING, library_setup
from sfem.models.collapse.faces import unresolved_faces
from sfem.models.collapse.factors import Factor
from sfem.models.collapse.findings import shallow_failure
from sfem.models.collapse.learning import Learner
from sfem.models.collapse.library import Library
from sfem.models.collapse.mechanisms import families
from sfem.models.collapse.mesh_check import MeshCheck, mesh_check
from sfem.models.collapse.problem import CollapseProblem
from sfem.models.collapse.thin_zones import unseen_zones
from sfem.models.collapse.transfer import LOWER, FirstOrder, LibrarySample, systematic
from sfem.reliability.budget import OutOfRuns, capped, runs_left
from sfem.reliability.plan import Plan
from sfem.reliability.results import CONVERGED, SamplingResult, limit_state_of, view_of
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.reliability.sampling.run import Setup, run_sampler, without_bound_warning
from sfem.reliability.streams import Stream, generator
from sfem.runtime.parallel import stage

_TRIED = 8  # samples for the mesh check, where none has failed
_PLAIN_SAMPLES = 128
_MANY_SHALLOW = 0.25
_MOST_STARTS = 8
_MANY_UNANSWERED = 0.15  # samples of the mesh check without an answer, for each that has one
_CHECK_STREAM = Stream.PILOT, 0, 1
_MOST_RUNS, _RUNS_AT_UNIT_COV = (
    2000,
    30,
)  # together ten times what `auto` needs, so that it always ends


class CollapseLimitState(Adapted):
    """Failure is a factor of safety, or a load factor, below its limit; the margin is the logarithm of their ratio.

    Samples are solved on a small mesh that is adapted to the mechanisms near failure. Every sampler's result is then
    moved to a finer mesh, and gets its `pf_mesh_bounds`.
    """

    cov_share, sampling_share = 0.75, 0.7

    @cached_property
    def starts(self) -> Floats:
        if not self.dimension or not Library.serves(self):
            return np.empty((0, self.dimension))
        centres = self._explored.centres.distinct(_MOST_STARTS)
        return centres.u[centres.betas > 0]

    def rebuilt(
        self,
        mesh: Mesh | None = None,
        fields: Mapping[str, RandomField] | None = None,
        cells: int | None = None,
    ) -> "CollapseLimitState":
        """The same model and limits on another mesh, with some fields replaced, or sampled on so many cells."""
        meshing = replace(self.meshing, cells=cells or self.meshing.cells)
        return CollapseLimitState(
            self.body.changed(mesh, fields or {}), self.margins, self.named, meshing
        )

    def _problem(self) -> CollapseProblem:
        return CollapseProblem(self)

    def own_auto(self, plan: Plan) -> SamplingResult | None:
        if self.is_extreme and not self._has_library:
            samples = min(plan.samples or _PLAIN_SAMPLES, _PLAIN_SAMPLES)
            return monte_carlo(self, samples=samples, seed=plan.seed)
        affordable = (
            plan.max_runs or math.inf
        ) * self.sampling_share >= 1.5 * TUNING.learning_runs(self)
        if not (Library.serves(self) and affordable):
            return None

        def prepare(*_: Any) -> Setup:
            return library_setup(self, plan.seed, TUNING, plan.samples)

        most = _MOST_RUNS + _RUNS_AT_UNIT_COV / (plan.target_cov or 1) ** 2
        with capped(None if plan.samples or plan.max_runs else most):
            return run_sampler("auto", self, prepare, plan.samples, plan.target_cov, plan.seed)

    def conclude(self, result: SamplingResult) -> SamplingResult:
        if result.pf is None or result.pf_interval is None:
            return replace(result, _view=None)
        if result._is_mostly_unsolved:  # a finer mesh tells nothing of samples that have no answer
            return replace(result, pf_mesh_bounds=(0.0, 1.0), _view=None)
        check, reasons = (None, []) if result.status == "interrupted" else self._checked(result)
        if check is None:
            warning = (
                f"The mesh check could not be made, so Pf is that of the sampling mesh of {self.mesh.cell_count:,} "
                "elements. It can be wrong by a factor of two or more."
            )
            return replace(
                result, warnings=(*result.warnings, warning), pf_mesh_bounds=(0.0, 1.0), _view=None
            )
        moved = check.applied(self, result)
        assert moved.pf is not None and moved.pf_mesh_bounds
        if reasons:
            moved = replace(moved, pf_mesh_bounds=(moved.pf_mesh_bounds[0], 1.0))
        warnings, notes, table = self._findings(check, result.pf)
        if moved.pf and not result.pf:  # the sampler's bound is no longer all that is known
            moved = replace(moved, status=CONVERGED, warnings=without_bound_warning(moved.warnings))
        note = (
            f"Pf is {result.pf:.3g} on the sampling mesh of {self.mesh.cell_count:,} elements. The mesh check solved "
            f"{len(check.samples.governing)} samples again on {check.bounds.mesh.cell_count:,}, where the bounds are "
            f"{check.gap:.1%} apart."
        )
        tables = moved.details.get("tables", {}) | (
            {"Mechanisms at failure": table} if moved.pf else {}
        )
        return replace(
            moved,
            warnings=(
                *moved.warnings,
                *warnings,
                *(f"Pf has no upper bound: {reason}" for reason in reasons),
            ),
            notes=(*moved.notes, note, *notes),
            details=moved.details | {"tables": tables},
            _view=check if moved.pf else None,
        )

    @cached_property
    def _explored(self) -> Learner:
        """The libraries of a first exploration, which is part of setting up and depends on no seed."""
        learner = Learner(self, generator(0, Stream.PROBE), counted=False)
        learner.explore(TUNING.explored)
        learner.search()
        learner.search_lower()
        return learner

    def _checked(self, result: SamplingResult) -> tuple[MeshCheck | None, list[str]]:
        """The mesh check, and any reasons why the Pf by its lower bound may not be on the safe side."""
        assert result.pf is not None and result.pf_interval is not None
        plan = result._plan or Plan(None, None, 0)
        rng = generator(plan.seed, *_CHECK_STREAM)
        system = limit_state_of(result) or self
        estimates = [result, *(result.limit_states.get(name, result) for name in self.margins)]
        pfs = np.array([estimate.pf for estimate in estimates])

        # The check may have what the sampler has left of the target, and at least its share of the sampler's cov.
        own = result.cov or 0.1
        target = max(plan.target_cov or 0, own / self.cov_share)
        allowed = math.sqrt(target**2 - own**2)
        cells = max(self.meshing.max_cells, 2 * self.mesh.cell_count)
        with stage("mesh check"):
            # The libraries know only the model's own event, before any observations.
            sample = (
                LibrarySample(self._learner_for(result, rng), rng) if self._has_library else None
            )
            source: FirstOrder | LibrarySample
            if sample and system.is_series and not result._conditional:
                source = sample
            else:
                source = FirstOrder(self, system, *self._failing_points(result, rng))
                pfs = np.clip(
                    np.where(pfs > 0, pfs, result.pf_interval[1]),
                    None,
                    max(result.pf_interval[0], 0.999),
                )
            check = mesh_check(self, system, source, pfs, allowed, cells, rng)
        if check is None:
            return None, []

        reasons = [*unresolved_faces(self.bounds, self.factors), *unseen_zones(self, rng)]
        if (
            sample
            and sample is not source
            and sample.unresolved_pf > check.moved(pfs[0], way=LOWER)
        ):
            reasons.append(
                "the lower bound on the sampling mesh shows a failure that the sampler did not follow. Raise 'cells'."
            )
        if check.unanswered > _MANY_UNANSWERED * len(check.samples.governing):
            reasons.append(f"{check.unanswered} samples of the mesh check {self.no_answer}.")
        return check, reasons

    @property
    def _has_library(self) -> bool:
        """True if there are mechanisms to learn from. A body that cannot fail at the means may fail in a tail."""
        if not (self.dimension and Library.serves(self)):
            return False
        return not self.is_extreme or (self._explored.stands and len(self._explored.best) > 0)

    def _learner_for(self, result: SamplingResult, rng: np.random.Generator) -> Learner:
        """The libraries that `auto` learnt, or else the first ones, improved by the sampler's failures."""
        learnt = isinstance(view_of(result), Learner)
        learner = (view_of(result) if learnt else self._explored).resumed(rng)
        try:
            with capped(runs_left() / 3):
                if not learnt and result.failure_points is not None:
                    points, weights = self._failing_points(result, rng)
                    learner.solve(
                        points[np.unique(systematic(weights, TUNING.per_round, rng))],
                        near_limit=True,
                    )
                if not learnt:
                    learner.confirm()
                learner.confirm_lower()
        except OutOfRuns:
            learner.search()
            learner.search_lower()
        return learner

    def _failing_points(
        self, result: SamplingResult, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The sampler's failing points and their weights; without any, points about the first of `starts`."""
        points = result.failure_points
        if points is None:
            points = rng.standard_normal((_TRIED, self.dimension)) + (
                self.starts[0] if len(self.starts) else 0
            )
        return points, np.ones(
            len(points)
        ) if result.failure_weights is None else result.failure_weights

    def _findings(
        self, check: MeshCheck, pf: float
    ) -> tuple[list[str], list[str], list[dict[str, Any]]]:
        """The warnings, the notes and the table of mechanisms, given Pf on the sampling mesh."""
        bounds, samples, names = check.bounds, check.samples, list(self.margins)
        moved = check.moved(pf)
        warnings, notes = list(diagnostics.of_fields(bounds, samples.shear)), []
        for number, margin in enumerate(self.margins.values()):
            own = samples.governing == number
            if moved and check.shares[own].sum() > 0.1:
                factor, gap = (
                    margin.factor,
                    np.average(samples.widths[own], weights=check.shares[own]),
                )
                typical = np.flatnonzero(own)[
                    systematic(check.shares[own], own.sum(), generator(0))
                ]
                doubts, remarks = diagnostics.of_boundaries(
                    bounds, factor, samples.velocities[typical], "at failure"
                )
                warnings += [
                    *diagnostics.of_gap(factor, gap, "at failure", bounds.mesh.cell_count),
                    *doubts,
                ]
                notes += [*remarks, *self._on_shallow_failures(factor, check, own)]
        if 0 < pf < 1 and moved:
            warnings += diagnostics.of_mesh_check(
                bounds, samples.velocities, check.shares, moved / pf
            )
        elif 0 < pf < 1 or (moved and not pf):
            warnings.append(
                "Only one of the two meshes can fail, since failure lies at the very end of the inputs' range. "
                "Pf is very sensitive to the mesh there, so rely on the mesh's bounds."
            )
        if any(factor.min_depth for factor in self.factors):
            notes.append(
                "With a min_depth the mesh's bounds are those of the slides that were found. A slide that only just "
                "reaches that depth can be weaker if the elements are as large as it; a larger 'max_cells' shows that."
            )
        if 0 < check.unanswered <= _MANY_UNANSWERED * len(samples.governing):
            notes.append(
                f"{check.unanswered} samples of the mesh check {self.no_answer}, and are left out of it."
            )
        table = []
        for number, (share, typical_row) in enumerate(
            families(bounds, samples.velocities, check.shares)[:6], 1
        ):
            row: dict[str, Any] = {"mechanism": number, "share of Pf": share}
            row |= {"limit state": names[samples.governing[typical_row]]} if len(names) > 1 else {}
            table.append(row | samples.extents[typical_row].row())
        return warnings, notes, table

    def _on_shallow_failures(self, factor: Factor, check: MeshCheck, own: Bools) -> Iterator[str]:
        """A note if much of one limit state's Pf comes from skins or the edges of loads. `own` marks its samples."""
        depths = np.array([extent.depth for extent in check.samples.extents])
        share = (
            check.shares[own & (depths < skin_depth(self.bounds, factor))].sum()
            / check.shares[own].sum()
        )
        if share < _MANY_SHALLOW:
            return
        found = self.at_means[factor]
        advice = "Give a min_depth if such failures do not count."
        if found.is_shallow:
            advice = shallow_failure(found, self.deeper_slides[factor])
        yield f"Of the failures by the {factor.label}, {share:.0%} are a skin or the edge of a load. {advice}"
