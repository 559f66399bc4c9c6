"""What piles and footings share: their random inputs, and the means of soil properties along segments."""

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
    """The registry of a model in the plane (x, depth)."""
    return Names(COORDINATES, by_name(fields, "fields"), by_name(variables, "variables"))


def used_fields(names: Names) -> dict[str, RandomField]:
    """The fields that are in use, checked to suit the plane (x, depth)."""
    used = {name: field for name, field in names.fields.items() if name in names.used}
    for name, field in used.items():
        with at_key(f"fields.{name}"):
            field.kernel.scaled(np.zeros(len(COORDINATES)))
            if field.modes:
                raise InputError(
                    "a field is integrated along lines here, not expanded; leave it out", "modes"
                )
    return used


def scalar_variables(names: Names) -> Variables:
    """All the variables, with those of the correlations that are not between two fields."""
    pairs = {
        pair: value
        for pair, value in names.correlations.items()
        if not names.fields.keys() >= set(pair)
    }
    return Variables(names.variables, pairs)


def field_groups(
    fields: Mapping[str, RandomField], correlations: Correlations, x: float, depth: float
) -> list[Group]:
    """The fields in groups that are independent of each other. The point is typical of where they are used."""
    cross_correlations(fields, correlations)
    typical = {}
    for name, field in fields.items():
        with at_key(f"fields.{name}"):
            typical[name] = field.marginal.at({"x": x, "depth": depth})
    joined = correlated_groups(list(fields), correlations, least=1)
    return [
        Group.of(fields, {name: typical[name] for name in each}, correlations, COORDINATES)
        for each in joined
    ]


def conditionings(groups: Sequence[Group]) -> dict[str, Conditioning]:
    """What readings do to each field that they tell of."""
    return {
        name: partial(each.kriging.update, name)
        for each in groups
        if each.kriging
        for name in each.names
    }


def correlated_pairs(groups: Sequence[Group]) -> tuple[tuple[str, str], ...]:
    """The pairs of fields that are correlated."""
    return tuple(
        (each.names[i], each.names[j])
        for each in groups
        for i, j in np.argwhere(np.triu(each.cross, 1))
    )


def reading_warnings(groups: Sequence[Group], points: Mapping[str, Floats]) -> Iterator[str]:
    """Doubts about the readings of fields that are used at these (p, 2) points."""
    for kriging in filter(None, (each.kriging for each in groups)):
        for name in (each for each in kriging.names if each in points):
            yield from (f"Field {name}: {text}." for text in kriging.warnings(name, points[name]))


class LineMeans:
    """The means of an expression along the segments with (m, 2, 2) ends, where fields take their own means."""

    def __init__(self, expression: Expression, lines: Floats) -> None:
        self._expression = expression
        unlike = {name: np.sqrt(2 + number) for number, name in enumerate(sorted(expression.names))}
        varies = not expression.names.isdisjoint(COORDINATES)
        self._rule = (
            LineQuadrature(lines, lambda at: expression.evaluate({**unlike, **at}))
            if varies
            else None
        )
        self._count = len(lines)

    def __call__(self, values: Mapping[str, Floats]) -> Floats:
        """The (..., m) means from values whose last axis runs over the segments, or has length one."""
        return self._mean(self._expression.evaluate(self._at_nodes(values)))

    def derivatives(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The (..., m) derivatives of the means by those of the values that the expression uses."""
        slopes = self._expression.derivatives(self._at_nodes(values), values)[1]
        return {name: self._mean(slope) for name, slope in slopes.items()}

    def _at_nodes(self, values: Mapping[str, Floats]) -> Mapping[str, Floats]:
        if self._rule is None:
            return values
        used = {name: each for name, each in values.items() if name in self._expression.names}
        spread = {
            name: each[..., self._rule.line] for name, each in used.items() if each.shape[-1] > 1
        }
        return used | spread | self._rule.coordinates

    def _mean(self, values: Floats) -> Floats:
        return values + np.zeros(self._count) if self._rule is None else self._rule.mean(values)
