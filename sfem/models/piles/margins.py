"""The limit states of piles, on one subdivision of their shafts."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import at_key
from sfem.calculus.expressions import Expression
from sfem.fields.coupling import Group
from sfem.fields.integrals import FieldOnLines
from sfem.fields.layout import FieldLayout
from sfem.fields.line_averages import continuous_averages, sub_integrals
from sfem.fields.random_field import RandomField
from sfem.fields.translation import consecutive
from sfem.models.owned import OwnedLimitState
from sfem.models.piles.layout import Stretch
from sfem.models.soil import LineMeans, conditionings, correlated_pairs
from sfem.probability.variables import Correlations, Variables


@dataclass(frozen=True)
class Foundation:
    """A checked model. `limit_states` are expressions in the `variables` and in the totals of the `stretches`."""

    stretches: Sequence[Stretch]
    resistances: Sequence[str]
    limit_states: Mapping[str, Expression]
    fields: Mapping[str, RandomField]
    variables: Variables
    correlations: Correlations
    groups: Sequence[Group]

    @property
    def has_readings(self) -> bool:
        """Whether any field is conditioned."""
        return any(group.kriging for group in self.groups)

    @cached_property
    def margins(self) -> dict[str, Expression]:
        """The limit states, with each minimum taken apart, so that every way to fail gets its design point."""
        branches = {name: g.branches() for name, g in self.limit_states.items()}
        return {
            name if len(each) == 1 else f"{name}: {g}": g
            for name, each in branches.items()
            for g in each
        }

    def is_curved(self, stretch: Stretch) -> bool:
        """Whether its stress is other than linear in the fields, so that a cell's averages do not settle it."""
        return not stretch.stress.is_affine(self.fields)


class Cells:
    """A stretch cut into cells, with the average of each of its fields on each."""

    def __init__(self, stretch: Stretch, height: float, foundation: Foundation) -> None:
        self.stretch, self.lines = stretch, stretch.cells(height)
        heights = np.diff(self.lines[..., 1])[:, 0]
        self.areas = stretch.area * (heights / heights.sum() if len(heights) > 1 else np.ones(1))
        self.stress = LineMeans(stretch.stress, self.lines)
        used = {
            name: field for name, field in foundation.fields.items() if name in stretch.stress.names
        }

        def weight(name: str, at: Mapping[str, Floats]) -> Floats:
            """How much the field counts at each point."""
            means = {each: field.marginal.at(at).mean for each, field in used.items()}
            return np.abs(
                stretch.stress.derivatives({**foundation.variables.means, **means, **at}, [name])[
                    1
                ][name]
            )

        self.fields: dict[str, FieldOnLines] = {}
        for name, field in used.items():
            with at_key(f"fields.{name}"):
                self.fields[name] = FieldOnLines(
                    field,
                    self.lines,
                    partial(weight, name),
                    conditionings(foundation.groups).get(name),
                )

    def mean_stress(self, variables: Variables) -> Floats:
        """The (m,) stresses at the physical means."""
        means = {name: np.array([mean]) for name, mean in variables.means.items()}
        return self.stress(means | {name: each.expected for name, each in self.fields.items()})


class PileMargins(OwnedLimitState):
    """The limit states, with the shafts cut into cells of the given heights, one for each stretch.

    ``u`` holds the sub-integrals field by field, pile by pile and from the top down, and then the variables. They are
    those of the `continuous` fields, or else have a Nataf distribution.
    """

    batch_size = 2048
    run_cost = 2.0

    def __init__(
        self,
        foundation: Foundation,
        heights: Sequence[float],
        warnings: tuple[str, ...],
        *,
        continuous: bool,
    ) -> None:
        self.foundation, self.warnings = foundation, warnings
        self.cells = [
            Cells(*each, foundation) for each in zip(foundation.stretches, heights, strict=True)
        ]
        names = [name for group in foundation.groups for name in group.names]
        self._parts = [
            (name, i) for name in names for i, c in enumerate(self.cells) if name in c.fields
        ]
        parts = [(name, self.cells[i].fields[name]) for name, i in self._parts]
        self.averages = (
            continuous_averages(parts, foundation.groups)
            if continuous
            else sub_integrals(parts, foundation.correlations)
        )
        sizes = {name: foundation.fields[name].parameter_count for name, _ in parts}
        for name, part in parts:
            sizes[name] += len(part.lines)
        layout = FieldLayout(sizes, foundation.fields)
        self.averages = replace(self.averages, normal_map=layout.on_u(self.averages.normal_map))
        self._first = self.averages.dimension
        self.dimension = self._first + foundation.variables.dimension
        self.random_variables, self.correlated_fields = (
            foundation.variables,
            correlated_pairs(foundation.groups),
        )
        self.limit_states = consecutive(
            {name: len(g.branches()) for name, g in foundation.limit_states.items()}
        )
        self.inputs = layout.sources | {
            name: slice(self._first + i, self._first + i + 1)
            for i, name in enumerate(foundation.variables.marginals)
        }

    def idealised(self) -> Self:
        """The same model, on the same ``u``, with jointly normal integrals.

        Fields keep their distributions at a tip, which is no integral, and in a stress that is not linear in them,
        which may have no value below zero.
        """
        stretches = (self.cells[i].stretch for _, i in self._parts)
        kept = [
            k for k, each in enumerate(stretches) if each.is_tip or self.foundation.is_curved(each)
        ]
        twin = copy.copy(self)
        twin.averages, twin.is_model = self.averages.idealised(kept), False
        return twin

    def of(self, g: Expression) -> Self:
        """The same model, on the same ``u``, with the one margin `g`."""
        twin = copy.copy(self)
        twin.foundation = replace(self.foundation, limit_states={"g": g})
        twin.limit_states = {"g": slice(0, len(g.branches()))}
        return twin

    def stresses(self, u: Floats) -> list[Floats]:
        """The (n, cells) shear stresses on each stretch."""
        return [
            np.broadcast_to(c.stress(values), (len(u), len(c.lines)))
            for c, values in self._cell_values(u)
        ]

    def corrected(self, component: int, u: Floats, nu: Floats) -> tuple[Floats, Floats, Floats]:
        """A margin with the piles' capacities multiplied by (n,) `nu`, and its derivatives by ``u`` and by `nu`."""
        model, totals = self.foundation, self._totals(u)
        factors = dict.fromkeys(totals, np.ones(len(u))) | dict.fromkeys(model.resistances, nu)
        scaled = {name: factors[name] * total for name, total in totals.items()}
        g, slopes = list(model.margins.values())[component].derivatives(scaled, scaled)
        by_total = {name: factors[name] * slopes.get(name, 0.0) for name in totals}
        by_nu = sum(
            (slopes[name] * totals[name] for name in model.resistances if name in slopes),
            np.zeros(len(u)),
        )
        return g + np.zeros(len(u)), self._pullback(u, by_total), by_nu

    def describe(self, u: Floats) -> dict[str, float]:
        return {name: float(total[0]) for name, total in self._totals(u[None]).items()}

    def input_direction(self, name: str) -> Floats:
        if name not in self.foundation.fields:
            return super().input_direction(name)
        own = [np.full(len(self.cells[i].lines), float(each == name)) for each, i in self._parts]
        gradient = self.averages.pullback(np.zeros((1, self._first)), np.concatenate(own)[None])
        return np.pad(gradient[0], (0, self.dimension - self._first))

    def component_name(self, component: int) -> str:
        return list(self.foundation.margins)[component]

    def _components(self, u: Floats) -> Floats:
        totals = self._totals(u)
        return np.column_stack(
            [g.evaluate(totals) + np.zeros(len(u)) for g in self.foundation.margins.values()]
        )

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        totals = self._totals(u)
        found = {
            name: total
            for name, total in totals.items()
            if name not in self.foundation.variables.marginals
        }
        found |= {name: g.evaluate(totals) for name, g in self.foundation.limit_states.items()}
        return {name: (each + np.zeros(len(u)), None) for name, each in found.items()}

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        governing = (
            self._components(u).argmin(axis=1) if component is None else np.full(len(u), component)
        )
        g, gradient = np.empty(len(u)), np.empty(u.shape)
        for each in np.unique(governing):
            rows = governing == each
            g[rows], gradient[rows], _ = self.corrected(each, u[rows], np.ones(rows.sum()))
        return g, gradient

    def _cell_values(self, u: Floats) -> Iterator[tuple[Cells, dict[str, Floats]]]:
        variables = {
            name: each[:, None]
            for name, each in self.foundation.variables.values(u[:, self._first :]).items()
        }
        averages = dict(zip(self._parts, self.averages.values(u[:, : self._first]), strict=True))
        for i, cells in enumerate(self.cells):
            yield cells, variables | {name: averages[name, i] for name in cells.fields}

    def _totals(self, u: Floats) -> dict[str, Floats]:
        """The (n,) values that the margins may name: variables, capacities and loads."""
        totals = self.foundation.variables.values(u[:, self._first :])
        with np.errstate(all="ignore"):
            for cells, stress in zip(self.cells, self.stresses(u), strict=True):
                totals[cells.stretch.total] = (
                    totals.get(cells.stretch.total, 0.0) + stress @ cells.areas
                )
        return totals

    def _pullback(self, u: Floats, by_total: dict[str, Floats]) -> Floats:
        columns = dict(zip(self._parts, self.averages.slices, strict=True))
        by_average = np.zeros((len(u), self.averages.slices[-1].stop if self._parts else 0))
        with np.errstate(all="ignore"):
            for i, (cells, values) in enumerate(self._cell_values(u)):
                for name, slope in cells.stress.derivatives(values).items():
                    by_cell = by_total[cells.stretch.total][:, None] * cells.areas * slope
                    if name in cells.fields:
                        by_average[:, columns[name, i]] = by_cell
                    else:
                        by_total[name] = by_total[name] + by_cell.sum(axis=1)
            of_fields = self.averages.pullback(u[:, : self._first], by_average)
        return np.hstack(
            [of_fields, self.foundation.variables.pullback(u[:, self._first :], by_total)]
        )
