"""The names of a model's random inputs. Fields and distributions that were given in place of a value get one too."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression, check_name
from sfem.fields.random_field import RandomField
from sfem.probability.marginals import is_marginal
from sfem.probability.variables import Variables


class Names:
    """The fields and variables by name, and the correlations between them. One object is one random input."""

    def __init__(
        self,
        coordinates: Sequence[str],
        fields: Mapping[str, RandomField],
        variables: Mapping[str, Any],
    ) -> None:
        self.coordinates, self.fields, self.variables = (
            tuple(coordinates),
            dict(fields),
            dict(variables),
        )
        self.correlations: dict[tuple[str, str], float] = {}
        self.used: set[str] = set()
        for name, field in fields.items():
            with at_key(f"fields.{name}"):
                check_name(name, (*coordinates, *variables))
                if not isinstance(field, RandomField):
                    raise InputError(f"expected a RandomField, not {field!r}")
        for name in variables:
            with at_key(f"variables.{name}"):
                check_name(name, coordinates)

    @property
    def random(self) -> dict[str, Any]:
        """The fields and then the variables."""
        return self.fields | self.variables

    @property
    def means(self) -> dict[str, Floats]:
        """The (1, 1) means of the variables."""
        return {
            name: np.full((1, 1), mean) for name, mean in Variables(self.variables).means.items()
        }

    def arguments(self) -> dict[str, Any]:
        """The `fields`, `variables` and `correlations`, under those keys."""
        return {
            "fields": self.fields,
            "variables": self.variables,
            "correlations": self.correlations,
        }

    def copy(self) -> "Names":
        """Names to which more can be added."""
        other = Names(self.coordinates, self.fields, self.variables)
        other.correlations, other.used = self.correlations, set(self.used)
        return other

    def warnings(self) -> list[str]:
        """A sentence for each field or variable that no expression has used."""
        return [
            f"Nothing uses '{name}', so it has no effect."
            for name in self.random
            if name not in self.used
        ]

    def correlate(self, correlations: Mapping[tuple[Any, Any], float]) -> None:
        """Set the correlations, between names or between the objects that they stand for."""
        for pair, value in correlations.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError(
                    f"each key must be a pair of fields or of variables, not {pair!r}",
                    "correlations",
                )
            first, second = (self._name_of(each) or each for each in pair)
            for name in (first, second):
                if name not in self.random:
                    raise unknown("name", name, self.random, "correlations")
            self.correlations[first, second] = value

    def resolved(self, section: str, parts: Any, kinds: tuple[Any, ...]) -> dict[str, Any]:
        """Parts by name, from a mapping or a sequence, with each of their ``values`` a checked `Expression`."""
        found = {}
        for name, part in named(parts).items():
            with at_key(f"{section}.{name}"):
                if not isinstance(part, kinds):
                    raise InputError(
                        f"expected {' or '.join(kind.__name__ for kind in kinds)}, not {part!r}"
                    )
                given = {
                    key: value for key in part.values if (value := getattr(part, key)) is not None
                }
                found[name] = replace(
                    part, **{key: self._values(value, key) for key, value in given.items()}
                )
        return found

    def _values(self, given: Any, key: str) -> Any:
        listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
        if key == "value" and (listed or isinstance(given, Mapping)):
            key = "displacement"  # as a case file calls a prescribed vector
        if isinstance(given, Mapping):
            return {
                axis: self.expression(each, key, f"{key}_{axis}") for axis, each in given.items()
            }
        if listed:
            if len(given) > 3:
                raise InputError(
                    "cannot be an array; write an expression in the coordinates, or more materials",
                    key,
                )
            return [
                self.expression(each, key, f"{key}_{axis}")
                for axis, each in zip("xyz", given, strict=False)
            ]
        return self.expression(given, key, "limit" if key in ("max", "min") else key)

    def expression(
        self, given: Any, key: str, stem: str, *, spatial: bool = True, also: Collection[str] = ()
    ) -> Expression:
        """The value at `key` as an expression, which may use the names `also`. A nameless input is called `stem`."""
        with at_key(key):
            if isinstance(given, RandomField) or is_marginal(given):
                given = self._name_of(given) or self._added(given, stem)
            elif isinstance(given, Real | np.ndarray) and not isinstance(given, bool):
                given = float(given)
            elif not isinstance(given, str | Expression):
                raise InputError(
                    f"expected a number, an expression, a RandomField or a distribution, not {given!r}"
                )
            expression = Expression(given)
            if not spatial and (wrong := expression.names & {*self.coordinates, *self.fields}):
                raise InputError(
                    f"cannot use '{min(wrong)}', which varies in space; use numbers and variables"
                )
            expression.require(
                [*also, *((*self.coordinates, *self.random) if spatial else self.variables)]
            )
        self.used |= expression.names
        return expression

    def _name_of(self, given: Any) -> str | None:
        return next((name for name, each in self.random.items() if each is given), None)

    def _added(self, given: Any, stem: str) -> str:
        name = next(
            name for n in count(1) if (name := stem if n == 1 else f"{stem}_{n}") not in self.random
        )
        (self.fields if isinstance(given, RandomField) else self.variables)[name] = given
        return name


def named(parts: Any) -> Mapping[str, Any]:
    """Parts by name. Those of a list, or a single one, are numbered from 1."""
    if isinstance(parts, Mapping):
        return parts
    return {
        str(number): part
        for number, part in enumerate(parts if isinstance(parts, list | tuple) else [parts], 1)
    }


def single(value: Any, key: str) -> Expression:
    """A resolved value that must be one expression."""
    if not isinstance(value, Expression):
        raise InputError(
            "is missing; add it" if value is None else "must be one value, not several", key
        )
    return value


def by_axis(value: Any, axes: Sequence[str], key: str) -> dict[int, Expression]:
    """A resolved vector's expressions, by the number of their axis."""
    if isinstance(value, list) and len(value) == len(axes):
        return dict(enumerate(value))
    if not isinstance(value, dict) or not value:
        raise InputError(f"needs {len(axes)} values, one for each of {', '.join(axes)}", key)
    return {axis_number(axis, axes, key): each for axis, each in value.items()}


def axis_number(name: str, axes: Sequence[str], key: str) -> int:
    """0, 1 or 2 for one of the model's axes."""
    if name not in axes:
        raise InputError(f"this model has the axes {', '.join(axes)}, and no '{name}'", key)
    return axes.index(name)
