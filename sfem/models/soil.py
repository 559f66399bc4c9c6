"""The random inputs of piles and footings, and the means of soil properties along segments."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import COORDINATES, LineQuadrature
from sfem.fields.coupling import Group, correlated_groups
from sfem.fields.integrals import Conditioning, cross_correlations
from sfem.fields.random_field import RandomField
from sfem.models.arguments import by_name
from sfem.models.names import Names
from sfem.probability.base import Marginal
from sfem.probability.variables import Correlations, Variables

Value: TypeAlias = float | str | Marginal | RandomField
"""A number, an expression, a random variable or a random field."""


def soil_names(fields: Any, variables: Any) -> Names:
    """Return the registry of the random inputs of a model in the plane (x, depth)."""
    return Names(COORDINATES, by_name(fields, "fields"), by_name(variables, "variables"))


def used_fields(names: Names) -> dict[str, RandomField]:
    """Return the fields that the model uses, checked to suit the plane (x, depth)."""
    used = {name: field for name, field in names.fields.items() if name in names.used}
    for name, field in used.items():
        with at_key(f"fields.{name}"):
            # This raises an error if the kernel has another number of axes.
            field.kernel.scaled(np.zeros(len(COORDINATES)))
            if field.modes:
                raise InputError(
                    "a field is integrated along lines here, not expanded; leave it out", "modes"
                )
    return used


def scalar_variables(names: Names) -> Variables:
    """Return the random variables, with all the correlations except those between two fields."""
    pairs = {
        pair: value
        for pair, value in names.correlations.items()
        if not names.fields.keys() >= set(pair)
    }
    return Variables(names.variables, pairs)


def field_groups(
    fields: Mapping[str, RandomField], correlations: Correlations, x: float, depth: float
) -> list[Group]:
    """Split the fields into groups that are independent of each other.

    Marginals that vary in space are evaluated at (x, depth), a typical point of the model.
    """
    cross_correlations(fields, correlations)
    typical = {}
    for name, field in fields.items():
        with at_key(f"fields.{name}"):
            typical[name] = field.marginal.at({"x": x, "depth": depth})
    joined = correlated_groups(list(fields), correlations, least=1)
    return [
        Group.of(fields, {name: typical[name] for name in members}, correlations, COORDINATES)
        for members in joined
    ]


def conditionings(groups: Sequence[Group]) -> dict[str, Conditioning]:
    """Return, for each conditioned field, the function that gives its kriging update at points."""
    return {
        name: partial(group.kriging.update, name)
        for group in groups
        if group.kriging
        for name in group.names
    }


def correlated_pairs(groups: Sequence[Group]) -> tuple[tuple[str, str], ...]:
    """Return the names of each pair of cross-correlated fields in the `groups`."""
    pairs = []
    for group in groups:
        for i, j in np.argwhere(np.triu(group.cross, 1)):
            pairs.append((group.names[i], group.names[j]))
    return tuple(pairs)


def reading_warnings(groups: Sequence[Group], points: Mapping[str, Floats]) -> Iterator[str]:
    """Yield the warnings about each field's readings, given the (p, 2) points where it is used."""
    for kriging in filter(None, (group.kriging for group in groups)):
        for name in kriging.names:
            if name in points:
                for warning in kriging.warnings(name, points[name]):
                    yield warning.prefixed(f"Field {name}: ")


class LineMeans:
    """The means of an expression along m segments, whose ends are (m, 2, 2).

    A field enters by its own mean on each segment. The coordinates are integrated by quadrature.
    """

    def __init__(self, expression: Expression, lines: Floats) -> None:
        self._expression = expression
        # The quadrature adapts to the expression at trial values. They are irrational and all
        # differ, so that no terms cancel by chance.
        trial_values = {
            name: np.sqrt(2 + number) for number, name in enumerate(sorted(expression.names))
        }
        varies = not expression.names.isdisjoint(COORDINATES)
        self._rule = (
            LineQuadrature(lines, lambda at: expression.evaluate({**trial_values, **at}))
            if varies
            else None
        )
        self._count = len(lines)

    def __call__(self, values: Mapping[str, Floats]) -> Floats:
        """Return the (..., m) means, from values whose last axis has the length m or 1."""
        return self._mean(self._expression.evaluate(self._at_nodes(values)))

    def derivatives(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the (..., m) derivatives of the means by each value that the expression uses."""
        slopes = self._expression.derivatives(self._at_nodes(values), values)[1]
        return {name: self._mean(slope) for name, slope in slopes.items()}

    def _at_nodes(self, values: Mapping[str, Floats]) -> Mapping[str, Floats]:
        """Spread each segment's values to its quadrature nodes, and add their coordinates."""
        if self._rule is None:
            return values
        used = {name: value for name, value in values.items() if name in self._expression.names}
        spread = {
            name: value[..., self._rule.line] for name, value in used.items() if value.shape[-1] > 1
        }
        return used | spread | self._rule.coordinates

    def _mean(self, values: Floats) -> Floats:
        """Average the values at the quadrature nodes over each segment.

        If the expression uses no coordinate there are no nodes, and the values are only broadcast.
        """
        return values + np.zeros(self._count) if self._rule is None else self._rule.mean(values)
