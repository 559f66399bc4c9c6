"""A collapse model on meshes that suit it: one for its samples, and a finer one for each factor at the means."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.models.collapse import diagnostics, plausibility
from sfem.models.collapse.at_means import GROWTH, AtMeans, Meshing, deeper_slide, solve_at_means
from sfem.models.collapse.body import Body
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.faces import refined_on_faces
from sfem.models.collapse.factors import CANNOT_FAIL, Factor
from sfem.models.collapse.findings import Findings, findings_of
from sfem.models.collapse.fixed_mesh import ROUGH, MeshLimitState
from sfem.models.collapse.gaps import gap_shares
from sfem.models.collapse.learning import Learner
from sfem.models.collapse.library import Library
from sfem.models.collapse.limits import Margin, formula_margin
from sfem.models.collapse.refinement import refined_to
from sfem.models.collapse.starting_mesh import starting_mesh
from sfem.models.on_mesh.limits import with_margins_written_out
from sfem.reliability.results import CONVERGED, Cost, MeanValueResult
from sfem.reliability.streams import Stream, generator
from sfem.runtime.parallel import count_runs

_ADAPTING = 12  # samples that look for mechanisms, and as many near the limit, for each step of the sampling mesh
_LEAST_GROWTH = 1.7  # so that a section with many corners has cells to spare for its mechanisms
_FOR_FACES = 3  # times `cells`: the most that a face of sand with a field of friction may call for
_SPARE_COHESION = 1.3  # the samples start from so many times the skin's cohesion at the means


class Adapted(MeshLimitState):
    """The limit state on a small mesh that is refined where the bounds disagree in samples near the limit.

    That mesh depends on the model alone, not on any seed. Its solves are part of setting up, and count as no runs.

    Attributes
    ----------
    start
        The body on the mesh from which refinement starts.
    is_extreme
        Whether at the means the body cannot fail, or cannot stand.
    rough
        The same limit state, solved only closely enough to score a sample.
    """

    def __init__(
        self,
        body: Body,
        margins: Mapping[str, Margin],
        named: Mapping[str, Factor],
        meshing: Meshing,
    ) -> None:
        self.body, self.meshing = body, meshing
        also = frozenset().union(*(margin.variables for margin in margins.values()))
        self.start = Bounds(body, starting_mesh(body), also)
        self.start.properties.require_admissible()
        factors = [factor for margin in margins.values() for factor in margin.factors.values()]
        model = _with_skins_held(
            refined_on_faces(self.start, factors, _FOR_FACES * meshing.cells), margins, named
        )
        wanted = max(
            meshing.cells, round(_LEAST_GROWTH * min(model.mesh.cell_count, meshing.cells))
        )
        while model.dimension and model.mesh.cell_count < 0.9 * wanted:
            cells = min(wanted, round(GROWTH * model.mesh.cell_count) + 1)
            finer = refined_to(body, model.mesh, _gaps_near_limit(model), cells)
            model = _with_skins_held(self.start.on(finer), margins, named)
        vars(self).update(vars(model))
        model.tolerance, self.rough = ROUGH, model
        self.given_fields = self.bounds.properties.fields
        x = self.properties_of(self.random.means, 1)
        extremes = [self._verdict(factor, x) for factor in self.factors]
        self.is_extreme = all(extremes)
        every = (
            body.warnings,
            body.names.warnings(),
            self.random.warnings,
            filter(None, extremes),
            self._doubts(x),
        )
        self.warnings = tuple(dict.fromkeys(chain(*every)))
        self.first_order_warnings = (diagnostics.of_first_order(self.bounds),)

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return self.rough.score(u, weights, rng)

    @cached_property
    def at_means(self) -> dict[Factor, AtMeans]:
        """Each factor at the means, on its own mesh."""
        return {
            factor: solve_at_means(self.start, factor, self.meshing) for factor in self.reported
        }

    @cached_property
    def deeper_slides(self) -> dict[Factor, AtMeans]:
        """For each factor whose failure at the means is a shallow one, the slide that it hides."""
        shallow = [factor for factor, found in self.at_means.items() if found.is_shallow]
        return {factor: deeper_slide(self.start, factor, self.meshing) for factor in shallow}

    def findings(self, factor: Factor) -> Findings:
        """What one factor's solution at the means has to tell."""
        return findings_of(self.at_means[factor], self.deeper_slides.get(factor))

    def mean_value(self) -> MeanValueResult:
        """Both bounds at the physical means, on a mesh that is refined until they agree."""
        cost = Cost()
        found = self.at_means
        count_runs(max(len(own.history) for own in found.values()))
        ways = (
            {factor: own.solution.outer[:, way] for factor, own in found.items()}
            for way in range(3)
        )
        lower, best, upper = (self.responses(way, self.random.means) for way in ways)

        findings = {factor: self.findings(factor) for factor in found}
        status = next(
            (own.status for own in findings.values() if own.status != CONVERGED), CONVERGED
        )
        warnings = [
            *self.warnings,
            *(text for own in findings.values() for text in (own.verdict, *own.warnings)),
        ]
        tables = {
            f"Bounds on the {factor.title}": [
                {"cells": cells, "bounds": list(ends)} for cells, *ends in own.history
            ]
            for factor, own in found.items()
            if own.is_bracketed
        }
        factor_of = {
            name: margin.factor for name, margin in self.margins.items() if "" not in margin.factors
        }
        extents = {
            name: findings[factor].mechanism for name, factor in (factor_of | self.named).items()
        }

        known = [
            name
            for name, value in best.items()
            if status == CONVERGED or abs(value[0]) < CANNOT_FAIL
        ]
        ends = {
            name: np.sort([lower[name][0], upper[name][0]])
            for name in known
            if not np.isnan(upper[name][0])
        }
        return MeanValueResult(
            method="mean_value",
            status=status,
            responses={name: float(best[name][0]) for name in known},
            bounds={name: (float(low), float(high)) for name, (low, high) in ends.items()},
            mechanisms={name: own.stored() for name, own in extents.items() if own},
            warnings=tuple(filter(None, dict.fromkeys(warnings))),
            notes=tuple(note for own in findings.values() for note in own.notes),
            details={"tables": tables},
            _limit_state=self,
            **cost.spent(),
        )

    def quantity(self, text: str) -> MeshLimitState:
        """The limit state, on the sampling mesh, whose margin is an expression in the responses and the variables.

        A limit's name stands for its factor, and a formula's for its margin.
        """
        named = {name: each.factor for name, each in self.margins.items() if not each.is_formula}
        formulas = {
            name: margin.expression
            for name, margin in self.margins.items()
            if margin.is_formula and name not in self.named
        }
        text = with_margins_written_out(text, formulas)
        body = self.body.changed(None, {})
        margin = formula_margin(body, Expression(text), named | self.named, self.factors[0])
        if body.gauges.keys() != self.body.gauges.keys():
            raise InputError(
                "name the uplift or the pore pressure, with its place, under [responses]"
            )
        margin.expression.require([*margin.factors, *self.random.variables.marginals])
        return MeshLimitState(self.bounds, {"g": margin}, {})

    def _verdict(self, factor: Factor, x: Floats) -> str:
        """The warning on a body that cannot fail or cannot stand, if the sampling mesh shows that at the means."""
        upper = self.bounds.solve(x, factor, ROUGH).bounds[0, 1]
        if factor.gauge or not (upper <= 0 or factor.cannot_fail(upper)):
            return ""
        return self.findings(factor).verdict

    def _doubts(self, x: Floats) -> Iterator[str]:
        yield from plausibility.warnings(self.start)
        yield from diagnostics.of_symmetry(self.bounds)
        yield from diagnostics.of_cracks(self.body)
        if not any(factor.gauge and factor.gauge.response == "uplift" for factor in self.factors):
            yield from diagnostics.of_uplift(self.start)
        for factor in self.factors:
            yield from diagnostics.of_earthquake(self.start, factor)
            if (
                self.dimension
                and factor.loads
                and all(other.loads or other.gauge for other in self.factors)
            ):
                yield from diagnostics.of_standing(self.bounds, factor, x)


def _gaps_near_limit(model: MeshLimitState) -> Floats:
    """Each cell's share of the gap: partly at probes, and mostly near the limit of either bound."""
    learner = Learner(model, generator(0, Stream.PROBE, model.mesh.cell_count), counted=False)
    explored = learner.explore(_ADAPTING)
    shares = gap_shares(solution for solved in explored for solution in solved.solutions.values())
    if not Library.serves(model):
        return shares
    learner.search()
    learner.search_lower()
    u = learner.near_limit(_ADAPTING)
    if len(u):
        shares += 3 * gap_shares(model.solve(u, counted=False).solutions.values())
    return shares


def _with_skins_held(
    bounds: Bounds, margins: Mapping[str, Margin], named: Mapping[str, Factor]
) -> MeshLimitState:
    """The limit state on one mesh, whose samples start from a skin that is strong enough for most of them."""
    model = MeshLimitState(bounds, margins, named)
    restricted = [factor for factor in model.reported if factor.min_depth and model.dimension]
    for factor in restricted:
        needed = bounds.solve(bounds.properties.at_means(), factor, ROUGH).skin_cohesion[0]
        bounds = bounds.with_skin_cohesion(factor, _SPARE_COHESION * needed)
    return MeshLimitState(bounds, margins, named) if restricted else model
