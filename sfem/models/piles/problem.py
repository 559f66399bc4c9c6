"""Piles and groups of piles in layers of random clay."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression, check_name
from sfem.calculus.quadrature import COORDINATES
from sfem.fields.integrals import cell_length
from sfem.fields.random_field import RandomField
from sfem.models.arguments import by_name, by_pair
from sfem.models.description.description import Description, describe
from sfem.models.description.facts import Fact
from sfem.models.piles.layout import Layer, Pile, ShaftLoad, Stretch, stretches
from sfem.models.piles.margins import Cells, Foundation, PileMargins
from sfem.models.problem import Problem
from sfem.models.soil import (
    field_groups,
    reading_warnings,
    scalar_variables,
    soil_names,
    used_fields,
)
from sfem.probability.marginals import Normal
from sfem.probability.variables import Correlations, marginal_warnings
from sfem.reliability.design_points.form import form
from sfem.reliability.design_points.sorm import sorm
from sfem.reliability.limit_state import NOTHING_RANDOM, LimitState
from sfem.reliability.mcfm.method import AngleCorrection, checked_by_form, mcfm
from sfem.reliability.mcfm.mode import Mode
from sfem.reliability.results import Cost, FormResult, McfmResult, MeanValueResult

_MOST_CELLS = 3000  # that may be asked for
_FORM_CELLS, _SAMPLING_CELLS = 400, 1000  # the most that are chosen
_MOST_COARSE = 40  # cells to a pile: with more, a first-order index only drifts from the true one
_FINE, _FINE_IF_CURVED = 8, 16  # cells to a scale of fluctuation, for the samplers
_FEWEST = 12  # cells to a pile, for the samplers
_DOWN = np.array([0.0, 1.0])

_Found = TypeVar("_Found", bound=FormResult)


class Piles(Problem):
    """Axially loaded piles, whose capacities are integrals of the soil's cohesion.

    Parameters
    ----------
    piles, layers, loads
        By name. The layers must fill the ground from depth 0 to the deepest tip.
    limit_states
        Named expressions that are negative at failure, and form a series system. In them a pile's name stands for
        its capacity, and a load's name for its resultant.
    fields, variables, correlations
        What the expressions name, and the physical correlation of pairs of names.
    subdivisions
        The sub-integrals of each pile for FORM, SORM and MCFM; by default one for each vertical scale of
        fluctuation, up to 40. The samplers choose their own, finer, subdivision.
    """

    kind = "piles"

    def __init__(
        self,
        *,
        piles: Mapping[str, Pile],
        layers: Mapping[str, Layer],
        limit_states: Mapping[str, str],
        loads: Mapping[str, ShaftLoad] | None = None,
        fields: Mapping[str, RandomField] | None = None,
        variables: Mapping[str, Any] | None = None,
        correlations: Correlations | None = None,
        subdivisions: int | None = None,
    ) -> None:
        self.piles, self.layers = by_name(piles, "piles", Pile), by_name(layers, "layers", Layer)
        loads, limit_states = (
            by_name(loads, "loads", ShaftLoad),
            by_name(limit_states, "limit_states"),
        )
        names, self.subdivisions = soil_names(fields, variables), subdivisions
        _check(self.piles, loads, limit_states, subdivisions, [*COORDINATES, *names.random])
        parts = list(stretches(self.piles, self.layers, loads, names))
        margins = {
            name: names.expression(
                text, f"limit_states.{name}.g", name, spatial=False, also=[*piles, *loads]
            )
            for name, text in limit_states.items()
        }
        names.correlate(by_pair(correlations))
        used, middle = (
            used_fields(names),
            np.mean([(pile.x, pile.length / 2) for pile in piles.values()], axis=0),
        )
        groups = field_groups(used, names.correlations, *middle)
        self.foundation = Foundation(
            parts, list(piles), margins, used, scalar_variables(names), names.correlations, groups
        )
        self._loads, self._names = loads, names
        self.totals = self._totals_at_the_means()
        idle = [
            f"No limit state uses '{name}', so it has no effect."
            for name in self.totals
            if name not in names.used
        ]
        self.warnings = (*names.warnings(), *idle, *self._doubts())

    @property
    def is_random(self) -> bool:
        """Whether there is any variable, or any field that a pile reaches."""
        return bool(
            self.foundation.variables.dimension
            or any(map(self._fields_of, self.foundation.stretches))
        )

    @cached_property
    def sub_integrals(self) -> PileMargins:
        """The limit states on the subdivision that FORM, SORM and MCFM use."""
        return self._margins(self._coarse_heights(), continuous=self.foundation.has_readings)

    @cached_property
    def limit_state(self) -> PileMargins:  # type: ignore[override]
        """The limit states on cells so fine that they stand for the continuous field."""
        return self._margins(self._fine_heights(), continuous=True)

    @property
    def sampling_notes(self) -> tuple[str, ...]:  # type: ignore[override]
        count = self._count(self._fine_heights())
        text = f"The continuous field is sampled, through the exact averages of its normal score over {count} cells."
        return (text,) if count else ()

    def mean_value(self) -> MeanValueResult:
        """Each limit state's margin at the physical means; the capacities and loads are in `details`."""
        values = self.foundation.variables.means | self.totals
        responses = {
            name: float(g.evaluate(values)) for name, g in self.foundation.limit_states.items()
        }
        return MeanValueResult(
            method="mean_value",
            responses=responses,
            details={"totals": self.totals},
            warnings=self.warnings,
            model_runs=1,
        )

    def form(self, **options: Any) -> FormResult:
        """FORM on the sub-integrals."""
        return self._qualified(form(self.sub_integrals, **options))

    def sorm(self, **options: Any) -> FormResult:
        """SORM on the sub-integrals."""
        return self._qualified(sorm(self.sub_integrals, **options))

    def mcfm(
        self,
        *,
        order: int = 0,
        correction: AngleCorrection = "none",
        samples: int | None = None,
        seed: int = 0,
    ) -> McfmResult:
        """The model correction factor method, whose idealised model has normal integrals. FORM checks order 1."""
        cost, real = Cost(), self.sub_integrals
        ideal = real.idealised()
        modes = [
            Mode(name, partial(ideal.corrected, i), i)
            for i, name in enumerate(self.foundation.margins)
        ]
        result = mcfm(real, modes, order=order, correction=correction, samples=samples, seed=seed)
        if order:
            result = checked_by_form(
                result,
                form(real, seed=seed),
                cost,
                "This model is so far from normal that its idealised one does not lead",
            )
        return self._qualified(result)

    def quantity(self, text: str) -> LimitState:
        """An observed expression, in the capacities, the resultants and the variables; or in the margins."""
        expression, model = Expression(text), self.foundation
        if not expression.names.isdisjoint({"g", *model.limit_states} - self.totals.keys()):
            return super().quantity(text)
        expression.require([*self.totals, *model.variables.marginals])
        return self.limit_state.of(expression)

    def description(self) -> Description:
        """Describe the piles, layers, loads, random inputs and limit states."""
        return describe(
            self.kind,
            parts={"piles": self.piles, "layers": self.layers, "loads": self._loads},
            options={"subdivisions": self.subdivisions},
            limits=self.foundation.limit_states,
            failure=self.failure,
            **self._names.arguments(),
        )

    def failure_event(self) -> str:
        events = {name: f"{g} ≤ 0" for name, g in self.foundation.limit_states.items()}
        return f"{self.joined(events)} (a pile's name stands for its capacity)"

    def assumptions(self) -> tuple[str, ...]:
        return (
            "The piles are rigid, vertical and axially loaded, and do not act on each other.",
            "The full friction acts along each whole shaft at once, with the tip's resistance.",
        )

    def facts(self) -> list[Fact]:
        """State the capacities and loads at the means, and how finely the shafts are divided."""
        forces = ", ".join(f"{name} = {total:.6g}" for name, total in self.totals.items())
        coarse = self._count(self._coarse_heights())
        fine = self._count(self._fine_heights())
        return [
            Fact("Forces at the means", forces),
            Fact("Sub-integrals", f"{coarse} for FORM and MCFM, {fine} for sampling"),
        ]

    def _margins(self, heights: list[float], *, continuous: bool) -> PileMargins:
        if not self.is_random:
            raise InputError(NOTHING_RANDOM)
        margins = PileMargins(self.foundation, heights, self.warnings, continuous=continuous)
        margins.owner = self
        return margins

    def _fields_of(self, stretch: Stretch) -> list[RandomField]:
        return [
            field for name, field in self.foundation.fields.items() if name in stretch.stress.names
        ]

    def _scale(self, stretch: Stretch) -> float:
        return min(
            (cell_length(field, _DOWN) for field in self._fields_of(stretch)), default=np.inf
        )

    def _coarse_heights(self) -> list[float]:
        parts = self.foundation.stretches
        if self.subdivisions:
            return [each.pile.length / self.subdivisions for each in parts]
        heights = [
            np.clip(self._scale(each), each.pile.length / _MOST_COARSE, each.pile.length)
            for each in parts
        ]
        return self._within(_FORM_CELLS, heights)

    def _fine_heights(self) -> list[float]:
        def height(stretch: Stretch) -> float:
            cells = _FINE_IF_CURVED if self.foundation.is_curved(stretch) else _FINE
            return min(self._scale(stretch) / cells, stretch.pile.length / _FEWEST)

        return self._within(_SAMPLING_CELLS, [height(each) for each in self.foundation.stretches])

    def _within(self, most: int, heights: list[float]) -> list[float]:
        """The heights, all raised in proportion if they would give more than about `most` sub-integrals."""
        parts = zip(self.foundation.stretches, heights, strict=True)
        count = sum(
            len(self._fields_of(each)) * (each.bottom - each.top) / height for each, height in parts
        )
        return [height * max(count / most, 1) for height in heights]

    def _count(self, heights: list[float]) -> int:
        parts = zip(self.foundation.stretches, heights, strict=True)
        return sum(
            len(fields) * len(each.cells(height))
            for each, height in parts
            if (fields := self._fields_of(each))
        )

    def _totals_at_the_means(self) -> dict[str, float]:
        totals: dict[str, float] = {}
        for stretch in self.foundation.stretches:
            cells = Cells(stretch, stretch.pile.length / _FEWEST, self.foundation)
            stress = cells.mean_stress(self.foundation.variables)
            if not np.all(
                np.isfinite(stress) & ((stress >= 0) | (stretch.total not in self.piles))
            ):
                raise InputError(
                    f"'{stretch.stress}' is negative, or has no value, at the means", stretch.key
                )
            totals[stretch.total] = totals.get(stretch.total, 0.0) + float(stress @ cells.areas)
        return totals

    def points(self, name: str) -> Floats:
        """Some (p, 2) points all along the shafts that meet a field."""
        parts = (each for each in self.foundation.stretches if name in each.stress.names)
        return np.vstack(
            [
                np.empty((0, 2)),
                *(each.cells(each.pile.length / _MOST_COARSE).mean(axis=1) for each in parts),
            ]
        )

    def _doubts(self) -> Iterator[str]:
        model = self.foundation
        points = {name: each for name in model.fields if len(each := self.points(name))}
        bound = {
            name: model.fields[name].marginal.at(dict(zip(COORDINATES, p.T, strict=True)))
            for name, p in points.items()
        }
        yield from marginal_warnings(bound | model.variables.marginals)
        yield from reading_warnings(model.groups, points)
        curved = (
            each.stress for each in self.foundation.stretches if self.foundation.is_curved(each)
        )
        for text in dict.fromkeys(map(str, curved)):
            yield (
                f"'{text}' is not linear in the fields, and is worked out from their averages over each cell. That "
                "is an approximation, and a rough one for FORM and MCFM unless there are many subdivisions."
            )

    def _qualified(self, result: _Found) -> _Found:
        """The result, with what the subdivision means for it."""
        averages, warnings = self.sub_integrals.averages, list(result.warnings)
        rule = "as asked" if self.subdivisions else "chosen from the vertical scale of fluctuation"
        count = self._count(self._coarse_heights())
        notes = list(result.notes)
        if (
            not all(isinstance(each, Normal) for each in averages.marginals)
            and result.method != "sorm"
        ):
            notes.insert(
                0,
                "A first-order index of such soil can be some tenths from the true one, which a sampler gives.",
            )
        if averages.misfit > 0.01:
            warnings.append(
                f"The sub-integrals' correlations had to change by up to {averages.misfit:.2g} to be possible."
            )
        workings = [f"Sub-integrals: {count}, {rule}.", *result.details.get("workings", ())]
        details = result.details | {"sub_integrals": count, "workings": workings}
        return replace(result, warnings=tuple(warnings), notes=tuple(notes), details=details)


def _check(
    piles: Mapping[str, Pile],
    loads: Mapping[str, ShaftLoad],
    limit_states: Mapping[str, str],
    subdivisions: int | None,
    taken: list[str],
) -> None:
    if not piles:
        raise InputError("there is no pile; add one with a diameter and a length", "piles")
    if not limit_states:
        raise InputError(
            f'there is no limit state; add one such as g = "{next(iter(piles))} - 100"',
            "limit_states",
        )
    most = max(_MOST_CELLS // len(piles), 1)
    if subdivisions is not None and (
        not isinstance(subdivisions, int | np.integer) or not 1 <= subdivisions <= most
    ):
        raise InputError(
            f"must be a whole number from 1 to {most}, not {subdivisions!r}", "model.subdivisions"
        )
    for section, named, others in ("piles", piles, taken), ("loads", loads, [*taken, *piles]):
        for name in named:
            with at_key(f"{section}.{name}"):
                check_name(name, others)
