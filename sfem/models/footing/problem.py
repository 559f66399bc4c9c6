"""A strip footing under a central vertical load."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError, InputError, unknown
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import COORDINATES
from sfem.fields.integrals import cell_length
from sfem.fields.random_field import RandomField
from sfem.models.arguments import by_pair, require_positive
from sfem.models.description.description import Description, describe
from sfem.models.description.facts import Fact
from sfem.models.footing.bearing import Bearing, Observed, Soil, Surfaces
from sfem.models.footing.mechanism import Mechanism
from sfem.models.footing.scores import SlipScores
from sfem.models.footing.search import Slip, critical_slip, fixed_slip, weakest_surfaces
from sfem.models.names import Names
from sfem.models.problem import Problem
from sfem.models.soil import (
    Value,
    field_groups,
    reading_warnings,
    scalar_variables,
    soil_names,
    used_fields,
)
from sfem.probability.base import Marginal
from sfem.probability.variables import Correlations, marginal_warnings
from sfem.reliability.budget import OutOfRuns
from sfem.reliability.design_points.form import form_fields
from sfem.reliability.design_points.search import FARTHEST
from sfem.reliability.limit_state import NOTHING_RANDOM, LimitState
from sfem.reliability.moments import moments
from sfem.reliability.results import (
    Cost,
    DesignPoint,
    FormResult,
    MeanValueResult,
    MomentsResult,
    failure_probability,
)

Surface = Literal["critical", "deterministic"]

_MOST_BLOCKS = 100
_NOTABLE_WEIGHT, _CARRYING_WEIGHT = (
    0.05,
    0.5,
)  # shares of the capacity, for a note and for a warning
_STEEPEST = 70.0
_VANISHED = 1e-3  # of the greatest strength on a surface
_OTHER_SHAPES = (
    -35.0,
    25.0,
    45.0,
    60.0,
)  # the friction angles of Prandtl's mechanisms from 0.3 to 5 breadths deep


class Footing(Problem):
    """A rough strip footing, by the one-sided multiblock upper bound with strengths averaged along each slip line.

    Parameters
    ----------
    breadth
        The footing lies on the ground, centred on x = 0; ``depth`` runs downward.
    cohesion, friction
        Numbers, random variables, random fields, or expressions in `fields`, `variables`, ``x`` and ``depth``. The
        friction angle is in degrees.
    unit_weight, surcharge, load
        Numbers, random variables, or expressions in `variables`. The load is a force per unit length.
    safety_factor
        In place of `load`: the load is the capacity at the means over this factor.
    blocks
        The number of rigid blocks.
    surface
        ``"critical"`` searches for the surface with the least index; ``"deterministic"`` keeps the weakest one at
        the means.
    fields, variables, correlations
        What the expressions name, and the physical correlation of pairs of names. A field or variable that is given
        directly takes the name of its parameter.
    """

    kind = "footing"

    def __init__(
        self,
        *,
        breadth: float,
        unit_weight: Value,
        cohesion: Value = 0.0,
        friction: Value = 0.0,
        surcharge: Value = 0.0,
        load: Value | None = None,
        safety_factor: float | None = None,
        blocks: int = 10,
        surface: Surface = "critical",
        fields: Mapping[str, RandomField] | None = None,
        variables: Mapping[str, Any] | None = None,
        correlations: Correlations | None = None,
    ) -> None:
        _check(breadth, blocks, surface, load, safety_factor)
        self.breadth, self.surface, self._safety_factor = float(breadth), surface, safety_factor
        names, properties = soil_names(fields, variables), {}
        given = {
            "cohesion": cohesion,
            "friction": friction,
            "unit_weight": unit_weight,
            "surcharge": surcharge,
        }
        for key, value in (given | {"load": 0.0 if load is None else load}).items():
            properties[key] = names.expression(
                value, f"model.{key}", key, spatial=key in ("cohesion", "friction")
            )
        names.correlate(by_pair(correlations))
        self._load = properties.pop("load")
        self.soil = _soil(properties, names, self.breadth)
        self._start = self._checked_start(blocks)
        self._names = names

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """Doubts about the model; the first use finds the deterministic surface."""
        scores, points = (
            self.soil.scores,
            np.vstack([self._start.corners, self._start.mirrored().corners]),
        )
        return (
            *self._names.warnings(),
            *self._doubts(),
            *marginal_warnings(_typical(scores, self.breadth) | self.soil.variables.marginals),
            *reading_warnings(scores.groups, dict.fromkeys(scores.fields, points)),
        )

    @property
    def sampling_notes(self) -> tuple[str, ...]:  # type: ignore[override]
        event = (
            f"The event sampled is failure on the {self.surface} surface or on its counterpart to the other side, both "
            "held fixed. Compare it with FORM's system index; the soil may also fail on other surfaces."
        )
        return (event, *self._notes())

    @cached_property
    def deterministic(self) -> tuple[Mechanism, Mechanism]:
        """The weakest mechanisms at the means, to the right and to the left."""
        return self._weakest[1][0], self._weakest[-1][0]

    @cached_property
    def capacity(self) -> float:
        """The least load per unit length that the footing cannot carry at the means."""
        return min(map(self.soil.capacity, self.deterministic))

    @property
    def load(self) -> float:
        """The load per unit length at the means."""
        if self._safety_factor:
            return self.capacity / self._safety_factor
        return float(self._load.evaluate(self.soil.variables.means))

    @cached_property
    def slips(self) -> list[Slip]:
        """The chosen surface to either side, the less reliable first. The first use runs the search."""
        return self._slips(self.surface)

    @cached_property
    def limit_state(self) -> Surfaces:  # type: ignore[override]
        """Failure on either of the `slips`."""
        points = [slip.u for slip in self.slips if np.isfinite(slip.beta)]
        return self._surfaces([slip.mechanism for slip in self.slips], points)

    @cached_property
    def design_points(self) -> list[DesignPoint]:
        """Those of the `slips` that have one. `details` holds the corners, and the strength on each slip line."""
        return [
            _design_point(self.limit_state, each, i)
            for i, each in enumerate(self.slips)
            if np.isfinite(each.beta)
        ]

    def mean_value(self) -> MeanValueResult:
        """The capacity at the physical means; ``bearing`` is the capacity less the load."""
        cost, capacity = Cost(), self.capacity
        details = {"load": self.load, "safety_factor": capacity / self.load}
        responses = {"bearing": capacity - self.load}
        return MeanValueResult(
            method="mean_value",
            capacity=capacity,
            responses=responses,
            details=details,
            warnings=self.warnings,
            notes=self._notes(),
            **cost.spent(),
        )

    def moments(self, **options: Any) -> MomentsResult:
        """The moments of the capacity on the deterministic surface, which suits the usual soil best."""
        result = moments(self._surfaces(self.deterministic, ()), **options)
        note = "The capacity is the lesser of those of the deterministic surface to either side, both held fixed."
        return replace(result, notes=(*result.notes, note))

    def form(self, *, seed: int = 0, **options: Any) -> FormResult:
        """The Hasofer-Lind index of the chosen surface, and in `system` that of both sides. No seed is needed."""
        for key in options:
            raise InputError(
                "is no option of the footing's own search; use sfem.form(footing.limit_state)", key
            )
        cost, beta = Cost(), self.slips[0].beta
        if np.isinf(beta):
            outcome = "holds" if beta > 0 else "fails"
            note = f"The footing {outcome} in all soil within {FARTHEST:g} standard deviations, so beta is not finite."
            return FormResult(
                method="form",
                pf=failure_probability(beta),
                warnings=self.warnings,
                notes=(note,),
                **cost.spent(),
            )
        details = {f"{self.surface}_beta": beta}
        notes = [
            f"beta is that of the {self.surface} surface to one side; the system adds the other side."
        ]
        with suppress(AnalysisError):  # a comparison only
            if self.surface == "critical" and np.isfinite(
                other := self._slips("deterministic")[0].beta
            ):
                details["deterministic_beta"] = other
                notes.append(f"The deterministic surface gives beta = {other:.3f}.")
        return FormResult(
            method="form",
            **form_fields(self.limit_state, self.design_points),
            warnings=(*self.warnings, *_unphysical(self.design_points[0], self.soil)),
            notes=(*notes, *self._notes()),
            details=details,
            **cost.spent(),
        )

    def quantity(self, text: str) -> LimitState:
        """An observed expression, which may use the `capacity`."""
        if "capacity" in Expression(text).names - self.soil.variables.marginals.keys():
            return Observed(self.limit_state, Expression(text))
        return super().quantity(text)

    def description(self) -> Description:
        """Describe the footing, its soil, its load and the random inputs."""
        options = {
            "breadth": self.breadth,
            "blocks": self._start.blocks,
            "surface": self.surface,
            **self.soil.properties,
            "load": None if self._safety_factor else self._load,
            "safety_factor": self._safety_factor,
        }
        return describe(self.kind, options=options, failure=self.failure, **self._names.arguments())

    def failure_event(self) -> str:
        load = f"the load {self._load}" if self._load.names else f"the load of {self.load:.6g}"
        return f"{load} exceeds the footing's bearing capacity"

    def assumptions(self) -> tuple[str, ...]:
        return (
            "A rough strip on level ground, under a central vertical load.",
            "The capacity is an upper bound, by rigid blocks that slip to one side, with associated flow.",
            "The strength is averaged along each slip line, and one surface to each side is counted.",
        )

    def facts(self) -> list[Fact]:
        """State the load and the capacity at the means."""
        text = f"{self.load:.6g}, against a capacity of {self.capacity:.6g} at the means"
        return [Fact("Load", text)]

    @cached_property
    def _bearing(self) -> Bearing:
        if not self.soil.dimension(self._start):
            raise InputError(NOTHING_RANDOM)
        load = Expression(self.load) if self._safety_factor else self._load
        return Bearing(self.soil, load, min(self.load, abs(self.capacity)) / 50)

    @cached_property
    def _coordinates(self) -> set[str]:
        """Those on which the soil depends."""
        if any(each.data for each in self.soil.scores.fields.values()):
            return set(COORDINATES)
        marginals = (each.marginal for each in self.soil.scores.fields.values())
        values = [
            *self.soil.properties.values(),
            *(value for each in marginals for value in each.parameters.values()),
        ]
        return {
            name for value in values if isinstance(value, Expression) for name in value.names
        } & set(COORDINATES)

    @cached_property
    def _is_symmetric(self) -> bool:
        angles = (
            angle for each in self.soil.scores.fields.values() for angle in each.kernel.rotation
        )
        return "x" not in self._coordinates and not any(angle % 90 for angle in angles)

    @cached_property
    def _weakest(self) -> dict[int, list[Mechanism]]:
        """For each side, the mechanisms that are locally weakest at the means, in rising order of capacity."""
        starts = [self._start]
        if self._coordinates:  # a weak stratum may lie out of sight of the usual mechanism
            starts += [
                Mechanism.like_prandtls(starts[0].blocks, np.radians(a), self.breadth)
                for a in _OTHER_SHAPES
            ]
        right = weakest_surfaces(self.soil, starts)
        if self._is_symmetric:
            return {1: right, -1: [each.mirrored() for each in right]}
        return {1: right, -1: weakest_surfaces(self.soil, [each.mirrored() for each in starts])}

    def _surfaces(self, mechanisms: Sequence[Mechanism], points: Sequence[Floats]) -> Surfaces:
        surfaces = Surfaces(self._bearing, mechanisms, points, self.warnings)
        surfaces.owner, surfaces.first_order_notes = self, self._notes()
        return surfaces

    def _slips(self, surface: Surface) -> list[Slip]:
        def found(side: int) -> Slip:
            if surface == "deterministic":
                return fixed_slip(self._bearing, self._weakest[side][0])
            return critical_slip(self._bearing, self._weakest[side])

        right = found(1)
        return sorted(
            [right, right.mirrored() if self._is_symmetric else found(-1)],
            key=lambda slip: slip.beta,
        )

    def _checked_start(self, blocks: int) -> Mechanism:
        """A first mechanism, once the means on it have been found to make sense."""
        friction = 0.0
        for _ in range(3):  # the mechanism and the friction on it depend on each other
            start = Mechanism.like_prandtls(blocks, friction, self.breadth)
            ground = self.soil.ground(start, self.soil.means(start))
            for key, values in ground._asdict().items():
                if not np.all((values >= 0) & np.isfinite(values)):
                    raise InputError(
                        "must be a number that is not negative, at the means", f"model.{key}"
                    )
            if (friction := float(ground.friction.max())) > np.radians(_STEEPEST):
                raise InputError(
                    f"must be at most {_STEEPEST:g} degrees at the means", "model.friction"
                )
        if not self._safety_factor and not self.load > 0:
            raise InputError("must be positive at the means", "model.load")
        if not (
            ground.cohesion.any()
            or ground.surcharge.any()
            or (friction and ground.unit_weight.any())
        ):
            raise InputError(
                "this soil can carry nothing; give it cohesion, or friction and weight",
                "model.cohesion",
            )
        if np.isinf(self.soil.capacity(start)):
            raise InputError(
                "so few blocks cannot move at this friction angle; use more", "model.blocks"
            )
        return start

    @cached_property
    def _weight_share(self) -> float:
        """The share of the capacity at the means that the soil's weight gives."""
        try:
            mechanism = min(self.deterministic, key=self.soil.capacity)
        except OutOfRuns:
            raise
        except AnalysisError:  # each analysis reports that
            return 0.0
        ground = self.soil.ground(mechanism, self.soil.means(mechanism))
        return (
            1 - float(mechanism.capacity(ground._replace(unit_weight=np.zeros(1)))) / self.capacity
        )

    def _upper_bound(self) -> str:
        return (
            f"The soil's weight gives {self._weight_share:.0%} of the capacity, and this upper-bound mechanism "
            "overestimates that part, by about half at a friction angle of 30 degrees."
        )

    def _notes(self) -> tuple[str, ...]:
        is_notable = _NOTABLE_WEIGHT < self._weight_share <= _CARRYING_WEIGHT
        return (
            (
                f"{self._upper_bound()} So Pf is on the low side; a collapse model gives both bounds.",
            )
            if is_notable
            else ()
        )

    def _doubts(self) -> Iterator[str]:
        if self._weight_share > _CARRYING_WEIGHT:
            yield (
                f"{self._upper_bound()} So Pf may be a hundred times too low, which is unsafe. Use a collapse model, "
                "which gives both bounds."
            )
        if (blocks := self._start.blocks) < 6:
            yield f"With only {blocks} blocks the capacity is overestimated; ten are usual."
        if (
            0
            < self.soil.ground(self._start, self.soil.means(self._start)).friction.max()
            < np.radians(1)
        ):
            yield "The friction angle is below 1; it is read in degrees, not radians."
        fields = self.soil.scores.fields
        scales = (cell_length(each, axis) for each in fields.values() for axis in np.eye(2))
        if (scale := min(scales, default=np.inf)) < self.breadth / 2:
            yield (
                f"The soil varies within {scale:.3g}, under half the breadth, so many surfaces can fail almost "
                "independently. Pf counts one to each side, and may be far too low."
            )
        for key, value in self.soil.properties.items():
            if not value.names.isdisjoint(fields) and not value.is_affine([*fields, *COORDINATES]):
                yield (
                    f"The {key} '{value}' is worked out from each field's average over a whole slip line, which is "
                    "an approximation. To avoid it, put the variation into the field's own mean and distribution."
                )


def _check(
    breadth: float, blocks: int, surface: str, load: Value | None, safety_factor: float | None
) -> None:
    if (load is None) == (safety_factor is None):
        raise InputError("give either 'load' or 'safety_factor'", "model")
    require_positive(breadth, "model.breadth")
    if safety_factor is not None:
        require_positive(safety_factor, "model.safety_factor")
    if not isinstance(blocks, int | np.integer) or not 2 <= blocks <= _MOST_BLOCKS:
        raise InputError(
            f"must be a whole number from 2 to {_MOST_BLOCKS}, not {blocks!r}", "model.blocks"
        )
    if surface not in get_args(Surface):
        raise unknown("value", surface, get_args(Surface), "model.surface")


def _soil(properties: dict[str, Expression], names: Names, breadth: float) -> Soil:
    fields, variables = used_fields(names), scalar_variables(names)
    scores = SlipScores(fields, field_groups(fields, names.correlations, 0.0, breadth / 2), breadth)
    random = _typical(scores, breadth) | variables.marginals
    positive = {name for name, marginal in random.items() if marginal.lower >= 0}
    strengths = (
        key for key in ("cohesion", "friction") if not properties[key].names.isdisjoint(random)
    )
    unbounded = tuple(key for key in strengths if properties[key].text not in positive)
    return Soil(properties, scores, variables, unbounded)


def _typical(scores: SlipScores, breadth: float) -> dict[str, Marginal]:
    return {
        name: field.marginal.at({"x": 0.0, "depth": breadth / 2})
        for name, field in scores.fields.items()
    }


def _design_point(surfaces: Surfaces, slip: Slip, component: int) -> DesignPoint:
    mechanism, beta, alpha = slip.mechanism, slip.beta, surfaces.embedded(slip.alpha, component)
    u = beta * alpha
    ground = surfaces.bearing.soil.ground(mechanism, surfaces.values(u[None], component))
    details = {
        "corners": mechanism.corners.tolist(),
        "cohesion": ground.cohesion[0].tolist(),
        "friction": np.degrees(ground.friction[0]).tolist(),
    }
    name, values = surfaces.component_name(component), surfaces.describe(u)
    return DesignPoint(
        beta=beta, u=u, alpha=alpha, name=name, component=component, values=values, details=details
    )


def _unphysical(point: DesignPoint, soil: Soil) -> Iterator[str]:
    """The search stops a strength at about zero; a stratum that is given none has exactly zero."""
    for key in soil.may_be_negative:
        least, most = min(point.details[key]), max(point.details[key])
        if least and least < _VANISHED * abs(most):
            yield (
                f"The {key} at the design point falls to zero or below, so this index rests on a tail that no soil "
                "has. Use a distribution that stays positive, such as lognormal or beta."
            )
