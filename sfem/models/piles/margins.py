"""The limit states of piles, on one subdivision of their shafts."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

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
    """The checked data of a pile model.

    `limit_states` are expressions in the `variables` and in the totals of the `stretches`.
    `resistances` names the totals that are capacities.
    """

    stretches: Sequence[Stretch]
    resistances: Sequence[str]
    limit_states: Mapping[str, Expression]
    fields: Mapping[str, RandomField]
    variables: Variables
    correlations: Correlations
    groups: Sequence[Group]

    @property
    def has_readings(self) -> bool:
        """True if any field is conditioned on readings."""
        return any(group.kriging for group in self.groups)

    @cached_property
    def margins(self) -> dict[str, Expression]:
        """The components of the limit states, by name.

        Each ``min(...)`` is split into its branches, so that every failure mode gets a design
        point.
        """
        margins = {}
        for name, g in self.limit_states.items():
            branches = g.branches()
            for branch in branches:
                margins[name if len(branches) == 1 else f"{name}: {branch}"] = branch
        return margins

    def is_curved(self, stretch: Stretch) -> bool:
        """True if the stress on a length of shaft, or on a tip, is nonlinear in the fields.

        A cell's mean stress then does not follow exactly from the fields' averages on the cell.
        """
        return not stretch.stress.is_affine(self.fields)


class Cells:
    """A stretch that is cut into cells, with the average of each of its fields on each cell."""

    def __init__(self, stretch: Stretch, height: float, foundation: Foundation) -> None:
        self.stretch = stretch
        self.lines = stretch.cells(height)
        heights = np.diff(self.lines[..., 1])[:, 0]
        self.areas = stretch.area * (heights / heights.sum() if len(heights) > 1 else np.ones(1))
        self.stress = LineMeans(stretch.stress, self.lines)
        used = {
            name: field for name, field in foundation.fields.items() if name in stretch.stress.names
        }

        def weight(name: str, at: Mapping[str, Floats]) -> Floats:
            """Return |∂stress/∂field| at some points, which weights the field's average."""
            means = {other: field.marginal.at(at).mean for other, field in used.items()}
            values: dict[str, ArrayLike] = {**foundation.variables.means, **means, **at}
            _, slopes = stretch.stress.derivatives(values, [name])
            return np.abs(slopes[name])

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
        """Return the (m,) stresses on the cells at the physical means."""
        means = {name: np.array([mean]) for name, mean in variables.means.items()}
        return self.stress(means | {name: field.expected for name, field in self.fields.items()})


class PileMargins(OwnedLimitState):
    """The limit states, with each stretch cut into cells of its own height in `heights`.

    A *sub-integral* is a field's average over one cell. ``u`` holds the sub-integrals field by
    field, pile by pile and from the top down, and then the variables. If `continuous`, they come
    from exact averages of the fields' normal scores. Otherwise they have a Nataf distribution.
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
        self.foundation = foundation
        self.warnings = warnings
        self.cells = [
            Cells(stretch, height, foundation)
            for stretch, height in zip(foundation.stretches, heights, strict=True)
        ]
        # A part is one field on one stretch: the field's name and the stretch's index.
        self._parts: list[tuple[str, int]] = []
        for group in foundation.groups:
            for name in group.names:
                self._parts += [
                    (name, i) for i, cells in enumerate(self.cells) if name in cells.fields
                ]
        parts = [(name, self.cells[i].fields[name]) for name, i in self._parts]
        self.averages = (
            continuous_averages(parts, foundation.groups)
            if continuous
            else sub_integrals(parts, foundation.correlations)
        )
        # Each field takes one standard normal for each cell and each uncertain parameter.
        sizes = {name: foundation.fields[name].parameter_count for name, _ in parts}
        for name, part in parts:
            sizes[name] += len(part.lines)
        layout = FieldLayout(sizes, foundation.fields)
        self.averages = replace(self.averages, normal_map=layout.on_u(self.averages.normal_map))
        self._field_dimension = self.averages.dimension
        self.dimension = self._field_dimension + foundation.variables.dimension
        self.random_variables = foundation.variables
        self.correlated_fields = correlated_pairs(foundation.groups)
        self.limit_states = consecutive(
            {name: len(g.branches()) for name, g in foundation.limit_states.items()}
        )
        self.inputs = layout.sources | {
            name: slice(self._field_dimension + i, self._field_dimension + i + 1)
            for i, name in enumerate(foundation.variables.marginals)
        }

    def idealised(self) -> Self:
        """Return the same model, on the same ``u``, with jointly normal cell averages of fields.

        A field keeps its distribution at a tip, which is not an integral. It also keeps it in a
        nonlinear stress, which may have no value where the field is negative.
        """
        stretches = (self.cells[i].stretch for _, i in self._parts)
        kept = [
            k
            for k, stretch in enumerate(stretches)
            if stretch.is_tip or self.foundation.is_curved(stretch)
        ]
        twin = copy.copy(self)
        twin.averages = self.averages.idealised(kept)
        twin.is_model = False
        return twin

    def of(self, g: Expression) -> Self:
        """Return the same model, on the same ``u``, with the single margin `g`."""
        twin = copy.copy(self)
        twin.foundation = replace(self.foundation, limit_states={"g": g})
        twin.limit_states = {"g": slice(0, len(g.branches()))}
        return twin

    def stresses(self, u: Floats) -> list[Floats]:
        """Return the (n, cells) stresses on each stretch: a length of shaft, or a tip."""
        return [
            np.broadcast_to(cells.stress(values), (len(u), len(cells.lines)))
            for cells, values in self._cell_values(u)
        ]

    def corrected(self, component: int, u: Floats, nu: Floats) -> tuple[Floats, Floats, Floats]:
        """Return one margin, and its derivatives by ``u`` and by ν, as `Mode.margin` does.

        The piles' capacities are multiplied by the (n,) correction factors `nu`.
        """
        model = self.foundation
        totals = self._totals(u)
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
        """Return the variables, the capacities and the loads at one point (d,)."""
        return {name: float(total[0]) for name, total in self._totals(u[None]).items()}

    def input_direction(self, name: str) -> Floats:
        """Return the direction in ``u`` that raises a variable, or a field on all its cells."""
        if name not in self.foundation.fields:
            return super().input_direction(name)
        own = [np.full(len(self.cells[i].lines), float(field == name)) for field, i in self._parts]
        gradient = self.averages.pullback(
            np.zeros((1, self._field_dimension)), np.concatenate(own)[None]
        )
        return np.pad(gradient[0], (0, self.dimension - self._field_dimension))

    def component_name(self, component: int) -> str:
        """Return the limit state's name, with the text of the branch if it is a ``min``."""
        return list(self.foundation.margins)[component]

    def _components(self, u: Floats) -> Floats:
        """Return the (n, components) margins: one for each limit state, or branch of its min."""
        totals = self._totals(u)
        return np.column_stack(
            [g.evaluate(totals) + np.zeros(len(u)) for g in self.foundation.margins.values()]
        )

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        """Return the capacities, the loads and the limit states' margins, by name.

        Each is paired with None, since it has no values at nodes or cells.
        """
        totals = self._totals(u)
        found = {
            name: total
            for name, total in totals.items()
            if name not in self.foundation.variables.marginals
        }
        found |= {name: g.evaluate(totals) for name, g in self.foundation.limit_states.items()}
        return {name: (values + np.zeros(len(u)), None) for name, values in found.items()}

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """Return the margins and gradients of one component, or of the least at each point."""
        governing = (
            self._components(u).argmin(axis=1) if component is None else np.full(len(u), component)
        )
        g = np.empty(len(u))
        gradient = np.empty(u.shape)
        for index in np.unique(governing):
            rows = governing == index
            g[rows], gradient[rows], _ = self.corrected(index, u[rows], np.ones(rows.sum()))
        return g, gradient

    def _cell_values(self, u: Floats) -> Iterator[tuple[Cells, dict[str, Floats]]]:
        """Yield the cells of each length of shaft or tip, with the random inputs' values there."""
        variables = {
            name: value[:, None]
            for name, value in self.foundation.variables.values(
                u[:, self._field_dimension :]
            ).items()
        }
        averages = dict(
            zip(self._parts, self.averages.values(u[:, : self._field_dimension]), strict=True)
        )
        for i, cells in enumerate(self.cells):
            yield cells, variables | {name: averages[name, i] for name in cells.fields}

    def _totals(self, u: Floats) -> dict[str, Floats]:
        """Return the (n,) values that a margin may name: variables, capacities and loads."""
        totals = self.foundation.variables.values(u[:, self._field_dimension :])
        with np.errstate(all="ignore"):
            for cells, stress in zip(self.cells, self.stresses(u), strict=True):
                totals[cells.stretch.total] = (
                    totals.get(cells.stretch.total, 0.0) + stress @ cells.areas
                )
        return totals

    def _pullback(self, u: Floats, by_total: dict[str, Floats]) -> Floats:
        """Convert derivatives by the capacities, loads and variables to the (n, d) gradient by u.

        `by_total` holds those derivatives by name, and is altered.
        """
        columns = dict(zip(self._parts, self.averages.slices, strict=True))
        by_average = np.zeros((len(u), self.averages.slices[-1].stop if self._parts else 0))
        with np.errstate(all="ignore"):
            # A total depends on each cell's fields, and on the variables in its stress.
            for i, (cells, values) in enumerate(self._cell_values(u)):
                for name, slope in cells.stress.derivatives(values).items():
                    by_cell = by_total[cells.stretch.total][:, None] * cells.areas * slope
                    if name in cells.fields:
                        by_average[:, columns[name, i]] = by_cell
                    else:
                        by_total[name] = by_total[name] + by_cell.sum(axis=1)
            of_fields = self.averages.pullback(u[:, : self._field_dimension], by_average)
        return np.hstack(
            [of_fields, self.foundation.variables.pullback(u[:, self._field_dimension :], by_total)]
        )
