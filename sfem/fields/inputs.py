"""All of a model's random inputs, fields and variables, as a function of one standard normal vector."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.quadrature import Quadrature, union
from sfem.fields.coupling import Coupling, Group, correlated_groups
from sfem.fields.discrete import (
    DiscreteField,
    NonGaussianField,
    NormalField,
    Scores,
    bound_marginal,
    coarse_cells,
    conditioned_scores,
)
from sfem.fields.layout import FieldLayout
from sfem.fields.refinement import RefinedInputs
from sfem.fields.translation import TranslationField, consecutive
from sfem.probability.variables import Correlations, Variables, marginal_warnings


class RandomInputs:
    """Maps ``u`` to physical values, (n, p) for a field at p points and (n, 1) for a variable; and gradients back.

    The way leads through the reduced variables ``y``, in which surrogates are built: each field's own variables, and
    then the physical values of the scalar variables. In ``u`` too the fields come first.

    Attributes
    ----------
    fields, variables
        The discretised fields by name, and the scalar variables.
    dimension, slices
        The size of ``u``, and each input's part of it.
    sources
        `slices`, with the uncertain parameters of a fitted field apart: ``NAME.trend``, ``.scatter`` and ``.relation``.
    layout
        How the fields read ``u``. Fields that share a relation's error read it from the first one's part.
    reduced_dimension, reduced_slices
        The size of ``y``, and each input's part of it.
    means
        The values at the physical means, with n = 1.
    warnings
        Doubts about the fields' discretisation; about the size of the cells only with `check_cells`.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        fields: Mapping[str, TranslationField],
        correlations: Correlations | None,
        quadratures: Mapping[str, Quadrature],
        *,
        check_cells: bool = True,
    ) -> None:
        if both := sorted(set(variables) & set(fields)):
            raise InputError("is the name of a variable too", f"fields.{both[0]}")
        for name, field in fields.items():
            if not isinstance(field, TranslationField):
                raise InputError(
                    f"expected an sfem.RandomField, not {field!r:.60}", f"fields.{name}"
                )
        of_fields, of_variables = _split(correlations or {}, variables, fields)
        self.variables = Variables(variables, of_variables)
        self.fields = dict(_discretised(fields, quadratures, of_fields))
        self.coupling = Coupling(self.fields, of_fields)
        scalars = dict.fromkeys(variables, 1)
        self._sizes = {name: _own_dimension(field) for name, field in self.fields.items()}
        self.layout = FieldLayout(self._sizes, fields)
        self._scalars_start = self.layout.dimension
        of_scalars = {
            name: slice(column, column + 1)
            for column, name in enumerate(variables, self._scalars_start)
        }
        self.slices = self.layout.slices | of_scalars
        self.sources = self.layout.sources | of_scalars
        self.reduced_slices = consecutive(
            {name: field.reduced_dimension for name, field in self.fields.items()} | scalars
        )
        self.dimension = self._scalars_start + len(variables)
        self.reduced_dimension = sum(
            field.reduced_dimension for field in self.fields.values()
        ) + len(variables)
        self.means: dict[str, Floats] = {
            name: field.mean[None] for name, field in self.fields.items()
        }
        self.means |= {name: np.full((1, 1), mean) for name, mean in self.variables.means.items()}
        self.warnings = _field_warnings(self.fields, check_cells)
        self.warnings += self.coupling.warnings + self.variables.warnings
        self.warnings += marginal_warnings(
            {name: field.marginal for name, field in self.fields.items()}
        )
        self.field_correlations = of_fields
        self.correlated_fields = tuple(of_fields)

    def values(self, u: Floats) -> dict[str, Floats]:
        """The physical values at (n, dimension) points."""
        return self._values(self._reduced(u))

    def scores(self, u: Floats) -> dict[str, Floats]:
        """Each field's (n, p) normal scores, and each variable's (n, 1) values."""
        return {
            name: self.fields[name].scores(each) for name, each in self.normals(u).items()
        } | self._scalars(u)

    def refined(self, quadratures: Mapping[str, Quadrature]) -> RefinedInputs:
        """These inputs with some fields at other points, drawn given their values at the present ones."""
        present = {name: field.quadrature for name, field in self.fields.items()}
        return RefinedInputs(self, present, quadratures)

    def reduced(self, u: Floats) -> Floats:
        """The (n, reduced_dimension) variables ``y``."""
        return np.hstack([u[:, :0], *self._reduced(u).values()])

    def values_at(self, y: Floats) -> dict[str, Floats]:
        """The physical values at (n, reduced_dimension) points."""
        return self._values({name: y[:, part] for name, part in self.reduced_slices.items()})

    def pullback(self, u: Floats, derivatives: Mapping[str, Floats]) -> Floats:
        """The (n, dimension) gradients from derivatives by the physical values; missing names count as zero."""
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = {
                name: self.fields[name].pullback(normals, derivatives[name])
                if name in derivatives
                else 0 * normals
                for name, normals in self.normals(u).items()
            }
            scalars = {
                name: np.ravel(derivatives[name])
                for name in self.variables.marginals
                if name in derivatives
            }
            of_scalars = self.variables.pullback(u[:, self._scalars_start :], scalars)
            of_fields = self.coupling.transpose(gradients, self._sizes)
            return self.layout.collected(np.hstack([*of_fields.values(), of_scalars]))

    def direction(self, name: str) -> Floats:
        """The direction (dimension,) in which a variable, or the sum of a field's values, rises fastest."""
        origin = np.zeros((1, self.dimension))
        if name not in self.means:  # an uncertain parameter
            return np.eye(1, self.dimension, self.sources[name].start)[0]
        return self.pullback(origin, {name: np.ones_like(self.means[name])})[0]

    def normals(self, u: Floats) -> dict[str, Floats]:
        """The standard normals that drive each field at (n, dimension) points. They are linear in ``u``."""
        expanded = self.layout.expanded(u)
        return self.coupling.apply(
            {name: expanded[:, part] for name, part in self.layout.expanded_slices.items()}
        )

    def _reduced(self, u: Floats) -> dict[str, Floats]:
        return {
            name: self.fields[name].reduced(each) for name, each in self.normals(u).items()
        } | self._scalars(u)

    def _scalars(self, u: Floats) -> dict[str, Floats]:
        return {
            name: each[:, None]
            for name, each in self.variables.values(u[:, self._scalars_start :]).items()
        }

    def _values(self, parts: dict[str, Floats]) -> dict[str, Floats]:
        return parts | {name: field.values_at(parts[name]) for name, field in self.fields.items()}


def _field_warnings(fields: Mapping[str, DiscreteField], check_cells: bool) -> tuple[str, ...]:
    """The fields' doubts as sentences. A doubt that several fields have is given once."""
    doubted: dict[str, list[str]] = {}
    for name, field in fields.items():
        for text in (
            *field.warnings,
            *(coarse_cells(field.field, field.quadrature) if check_cells else ()),
        ):
            doubted.setdefault(text, []).append(name)
    return tuple(
        f"Field {names[0]}: {text}."
        if len(names) == 1
        else f"Each of the fields {', '.join(names)}: {text}."
        for text, names in doubted.items()
    )


def _split(
    correlations: Correlations, variables: Mapping[str, Any], fields: Mapping[str, Any]
) -> tuple[Correlations, Correlations]:
    """The correlations of fields, and those of variables."""
    for first, second in correlations:
        for name in (first, second):
            if name not in variables and name not in fields:
                raise unknown("name", name, [*fields, *variables], "correlations")
        if (first in fields) != (second in fields) or (second, first) in correlations:
            rule = "give each pair once, as two different fields or two different variables"
            raise InputError(f"{first} and {second}: {rule}", "correlations")
    of_fields = {pair: value for pair, value in correlations.items() if pair[0] in fields}
    return of_fields, {pair: value for pair, value in correlations.items() if pair not in of_fields}


def _discretised(
    fields: Mapping[str, TranslationField],
    quadratures: Mapping[str, Quadrature],
    correlations: Correlations,
) -> Iterator[tuple[str, DiscreteField]]:
    """Each field at its points. Whole fields that are correlated and alike share a normal field on all of them."""
    supports, scores = dict(quadratures), dict[str, Scores]()
    for group in correlated_groups(list(fields), correlations, least=1):
        if any(fields[name].data for name in group):
            marginals = {}
            for name in group:
                with at_key(f"fields.{name}"):
                    marginals[name] = bound_marginal(fields[name], quadratures[name])
            kriging = Group.of(
                fields, marginals, correlations, list(quadratures[name].coordinates)
            ).kriging
            assert kriging
            scores |= conditioned_scores(kriging, quadratures)
        elif len({_kind(fields[name]) for name in group}) == 1 and not fields[group[0]].modes:
            supports |= dict.fromkeys(group, union([quadratures[name] for name in group]))
    normals: dict[Hashable, NormalField] = {}
    for name, field in fields.items():
        with at_key(f"fields.{name}"):
            if name not in scores:
                if (key := (_kind(field), supports[name])) not in normals:
                    normals[key] = NormalField(field, supports[name])
                scores[name] = normals[key].at(quadratures[name])
            expansion = NonGaussianField if field.expansion == "non_gaussian" else DiscreteField
            discrete = expansion(field, quadratures[name], scores[name])
        yield name, discrete


def _own_dimension(field: DiscreteField) -> int:
    """Of fields that are conditioned together, each owns the variables of its points."""
    return (
        len(field.quadrature) if field.kriging and len(field.kriging.names) > 1 else field.dimension
    )


def _kind(field: TranslationField) -> Hashable:
    """Equal for fields whose normal fields are the same."""
    return (field.kernel, field.gaussian_modes) if field.correlation_of == "gaussian" else field
