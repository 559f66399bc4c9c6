"""Random fields along straight segments in the plane (x, depth), for piles and slip lines alike.

An integral is its segment's length times the average. The average of the normal score is normal, with an exact
covariance; that of a field that is not normal has no known distribution.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import LineQuadrature, Profile
from sfem.fields.conditioned import Update
from sfem.fields.correlation import NormalKernel
from sfem.fields.kernels import Kernel
from sfem.fields.line_pairs import PairRule, pair_rules
from sfem.fields.translation import TranslationField, transformed_moments
from sfem.probability.base import Marginal
from sfem.probability.marginals import ShiftedExponential
from sfem.probability.nataf import hermite_coefficients
from sfem.probability.variables import Correlations, lower_factor

_DEGREE = 3  # of the polynomial that stands for weight times standard deviation along a segment
_PANELS_PER_LENGTH, _MOST_PANELS = (
    2,
    16,
)  # of a segment, for the kinks that readings put into a field

Conditioning: TypeAlias = Callable[[Floats], Update]
"""What readings do to one field at (p, 2) points."""


class FieldOnLines:
    """A field's parameters, averaged along the segments with (m, 2, 2) ends.

    Parameters
    ----------
    weight
        A function of the coordinates, not negative, to which the averages are weighted.

    Attributes
    ----------
    mean, std
        The (m,) averages of the mean and of the standard deviation at a point, without readings.
    update
        What `conditioning`, if any, does to the averages of the normal score.
    expected, spread
        With it: the (m,) means of the field, and of the score's squared distance from the mean of its average.
    """

    def __init__(
        self,
        field: TranslationField,
        lines: Floats,
        weight: Profile | None = None,
        conditioning: Conditioning | None = None,
    ) -> None:
        self.field, self.lines = field, lines
        varying = (
            each
            for each in field.marginal.parameters.values()
            if isinstance(each, Expression) and each.names
        )
        profiles = (*filter(None, [weight]), *(each.evaluate for each in varying))
        panels = panel_count(field.kernel, lines[:, 1] - lines[:, 0]) if conditioning else 1
        self._rule = rule = LineQuadrature(lines, *profiles, panels=panels)
        self._at_nodes = field.marginal.at(rule.coordinates)
        weights = np.broadcast_to(weight(rule.coordinates) if weight else 1.0, rule.s.shape)
        weights = (
            weights + (rule.mean(weights) == 0)[rule.line]
        )  # a field that counts for nothing is averaged evenly
        self._weights = weights / rule.mean(weights)[rule.line]
        self.mean, self.std = self._average(self._at_nodes.mean), self._average(self._at_nodes.std)
        if not np.isfinite(self.std).all():
            raise InputError(
                "has no finite standard deviation, which its averages along lines need"
            )
        self.update, self.expected, self.spread = None, self.mean, np.ones(len(lines))
        if conditioning:
            at_nodes = conditioning(np.column_stack(list(rule.coordinates.values())))
            self.update, variance = at_nodes.averaged(self._average_score), at_nodes.variance()
            self.expected = self._average(
                transformed_moments(self._at_nodes, at_nodes.mean, variance)[0]
            )
            self.spread = self._average_score(variance + at_nodes.mean**2) - self.update.mean**2

    @property
    def normal_kernel(self) -> NormalKernel:
        """The correlation of the normal score."""
        return NormalKernel(self.field, self._at_nodes)

    @property
    def point_marginal(self) -> Marginal:
        """The distribution at a point of each segment, with its parameters averaged along it."""
        return self.marginal(self.std) if self.field.marginal.varies else self.field.marginal

    @cached_property
    def shape(self) -> Floats:
        """Legendre coefficients (terms, m) of weight times standard deviation along each segment; the first is one."""
        polynomials = legendre.legvander(2 * self._rule.s - 1, _DEGREE) * (
            2 * np.arange(_DEGREE + 1) + 1
        )
        shape = self._average_score(np.asarray(polynomials.T, float))
        return shape[: np.flatnonzero(np.abs(shape).max(axis=1) > 1e-10)[-1] + 1]

    def marginal(self, std: Floats) -> Marginal:
        """Distributions of the field's type with the averaged means and bounds, and these (m,) standard deviations."""
        point = self._at_nodes
        bounds = {
            key: self._average(getattr(point, key))
            for key in ("lower", "upper")
            if key in point.parameters
        }
        if isinstance(point, ShiftedExponential):  # its bound may follow from the moments
            bounds["lower"] = self._average(point.lower)
        return point.with_moments(self.mean, std, **bounds)

    def hermite(self) -> Floats:
        """The (terms, m) averages of the field's Hermite coefficients."""
        coefficients = hermite_coefficients(self._at_nodes)
        return self._average_score(coefficients.reshape(len(coefficients), -1))

    def _average(self, values: Floats) -> Floats:
        return self._rule.mean(self._weights * values)

    def _average_score(self, values: Floats) -> Floats:
        """A score counts in proportion to the field's standard deviation."""
        return self._average(values * self._at_nodes.std) / self.std


def panel_count(kernel: Kernel, spans: Floats) -> int:
    """The panels into which to cut segments with these (m, 2) spans, where the field has readings."""
    return int(
        np.clip(
            np.ceil(_PANELS_PER_LENGTH * np.linalg.norm(kernel.scaled(spans), axis=1).max()),
            1,
            _MOST_PANELS,
        )
    )


def mean_correlations(
    kernel: Kernel, lines: Floats, shape: Floats, at: Callable[[PairRule], Floats]
) -> Floats:
    """The (..., m, m) means over pairs of segments of the values `at` a rule's nodes, weighted by `shape`."""
    count, total = len(lines), None
    for rule in pair_rules(kernel, lines):
        values = rule.weight * at(rule)
        for line, position in (
            ((rule.first, rule.s), (rule.second, rule.t)) if len(shape) > 1 else ()
        ):
            values *= legendre.legval(2 * position - 1, shape.take(line, axis=1), tensor=False)
        total = np.zeros((*values.shape[:-1], count, count)) if total is None else total
        for sums, each in zip(total.reshape(-1, count * count), np.atleast_2d(values), strict=True):
            np.add.at(sums, rule.first * count + rule.second, each)
    assert total is not None
    return total + np.triu(total, 1).swapaxes(-1, -2)


def score_covariance(
    parts: Sequence[FieldOnLines], cross: Floats, *, with_squares: bool = False
) -> Floats:
    """The covariance, without readings, of the averaged scores of fields that share a kernel.

    `cross` holds the correlation of each two parts' scores at one point. `with_squares` stacks on it the means of the
    squared correlation.
    """
    kernel, lines = parts[0].field.kernel, np.concatenate([part.lines for part in parts])
    owner = np.repeat(np.arange(len(parts)), [len(part.lines) for part in parts])
    kernels = {part.field: part.normal_kernel for part in parts}
    which = np.array([list(kernels).index(part.field) for part in parts])[owner]

    def at(rule: PairRule) -> Floats:
        if len(kernels) == 1 or parts[0].field.correlation_of == "gaussian":
            return kernels[parts[0].field](list(rule.lag.T))
        each, nodes = (
            np.array([each(list(rule.lag.T)) for each in kernels.values()]),
            np.arange(len(rule.lag)),
        )
        return np.sqrt(np.abs(each[which[rule.first], nodes] * each[which[rule.second], nodes]))

    shape = side_by_side([part.shape for part in parts])
    cross = cross[np.ix_(owner, owner)]
    if not with_squares:
        return cross * mean_correlations(kernel, lines, shape, at)
    return np.array([cross, cross**2]) * mean_correlations(
        kernel, lines, shape, lambda rule: np.array([r := at(rule), r * r])
    )


def cell_length(field: TranslationField, direction: Floats) -> float:
    """The scale of fluctuation along a unit `direction`: the length of a sub-integral where none is asked for."""
    kernel = field.kernel
    rate = np.linalg.norm(kernel.scaled(direction))
    return float(kernel.fluctuation_per_length / rate) if rate else np.inf


def cross_correlations(
    fields: Mapping[str, TranslationField], correlations: Correlations
) -> Floats:
    """The matrix of physical correlations between the fields at one point; pairs of other names are left out."""
    names, matrix = list(fields), np.eye(len(fields))
    for (first, second), value in correlations.items():
        if value and first in fields and second in fields:
            a, b = fields[first], fields[second]
            if (a.kernel, a.correlation_of) != (b.kernel, b.correlation_of):
                message = f"{first} and {second} are correlated, so give them the same correlation type and lengths"
                raise InputError(message, "correlations")
            matrix[names.index(first), names.index(second)] = matrix[
                names.index(second), names.index(first)
            ] = value
    lower_factor(matrix)
    return matrix


def side_by_side(series: Sequence[Floats]) -> Floats:
    """Join (terms, m) coefficients along their last axis, filling the shorter series with zeros."""
    terms = max(map(len, series), default=1)
    return np.hstack(
        [np.zeros((terms, 0)), *(np.pad(each, ((0, terms - len(each)), (0, 0))) for each in series)]
    )
