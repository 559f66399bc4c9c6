"""Random fields along straight segments in the plane (x, depth), for piles and slip lines alike.

An integral is its segment's length times the average. The average of the normal score is normal,
with an exact covariance; that of a field that is not normal has no known distribution.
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
# A segment is cut into panels, for the kinks that readings put into a field.
_PANELS_PER_LENGTH = 2
_MOST_PANELS = 16

Conditioning: TypeAlias = Callable[[Floats], Update]
"""A function that gives the effect of readings on one field at (p, 2) points."""


class FieldOnLines:
    """A field's parameters, averaged along the segments with (m, 2, 2) ends.

    Parameters
    ----------
    weight
        A function of the coordinates, not negative, by which the averages are weighted.

    Attributes
    ----------
    mean, std
        The (m,) averages of the mean and of the standard deviation at a point, without readings.
    update
        The effect of `conditioning`, if any, on the averages of the normal score.
    expected, spread
        The (m,) means, given any readings, of the field and of the score's squared distance from
        the mean of its average.
    """

    def __init__(
        self,
        field: TranslationField,
        lines: Floats,
        weight: Profile | None = None,
        conditioning: Conditioning | None = None,
    ) -> None:
        self.field = field
        self.lines = lines

        # The quadrature rule must resolve the weight, the parameters and any readings.
        varying = (
            parameter
            for parameter in field.marginal.parameters.values()
            if isinstance(parameter, Expression) and parameter.names
        )
        profiles = (*filter(None, [weight]), *(parameter.evaluate for parameter in varying))
        panels = panel_count(field.kernel, lines[:, 1] - lines[:, 0]) if conditioning else 1
        self._rule = rule = LineQuadrature(lines, *profiles, panels=panels)
        self._at_nodes = field.marginal.at(rule.coordinates)

        # Scale the weights to a mean of one. Where all of them are zero, average evenly.
        weights = np.broadcast_to(weight(rule.coordinates) if weight else 1.0, rule.s.shape)
        weights = weights + (rule.mean(weights) == 0)[rule.line]
        self._weights = weights / rule.mean(weights)[rule.line]
        self.mean = self._average(self._at_nodes.mean)
        self.std = self._average(self._at_nodes.std)
        if not np.isfinite(self.std).all():
            raise InputError(
                "has no finite standard deviation, which its averages along lines need"
            )

        # Condition the field at the nodes, and average the result.
        self.update = None
        self.expected = self.mean
        self.spread = np.ones(len(lines))
        if conditioning:
            at_nodes = conditioning(np.column_stack(list(rule.coordinates.values())))
            self.update = at_nodes.averaged(self._average_score)
            variance = at_nodes.variance()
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
        """Legendre coefficients (terms, m) of weight times standard deviation along each segment.

        They are scaled so that the first is one. The degree is at most 3, without negligible last
        terms.
        """
        polynomials = legendre.legvander(2 * self._rule.s - 1, _DEGREE) * (
            2 * np.arange(_DEGREE + 1) + 1
        )
        shape = self._average_score(np.asarray(polynomials.T, float))
        return shape[: np.flatnonzero(np.abs(shape).max(axis=1) > 1e-10)[-1] + 1]

    def marginal(self, std: Floats) -> Marginal:
        """Return distributions of the field's type, with the (m,) standard deviations `std`.

        Their means and bounds are the averages along each segment.
        """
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
        """Return the (terms, m) averages of the field's Hermite coefficients.

        They are along each segment, weighted by the field's standard deviation and any `weight`.
        """
        coefficients = hermite_coefficients(self._at_nodes)
        return self._average_score(coefficients.reshape(len(coefficients), -1))

    def _average(self, values: Floats) -> Floats:
        """Return each segment's weighted average of values at the quadrature nodes."""
        return self._rule.mean(self._weights * values)

    def _average_score(self, values: Floats) -> Floats:
        """Average scores, each in proportion to the field's standard deviation at its node."""
        return self._average(values * self._at_nodes.std) / self.std


def panel_count(kernel: Kernel, spans: Floats) -> int:
    """The number of quadrature panels in a segment of a field that is conditioned on readings.

    It is two for each correlation length of the longest of the (m, 2) `spans`, from 1 to 16.
    """
    longest = np.linalg.norm(kernel.scaled(spans), axis=1).max()
    return int(np.clip(np.ceil(_PANELS_PER_LENGTH * longest), 1, _MOST_PANELS))


def mean_correlations(
    kernel: Kernel, lines: Floats, shape: Floats, at: Callable[[PairRule], Floats]
) -> Floats:
    """Average a function over every pair of m segments, as a symmetric (..., m, m) array.

    `at` evaluates the function at a rule's nodes. `shape` holds the (terms, m) Legendre
    coefficients of a weight along each segment.
    """
    count = len(lines)
    total = None
    for rule in pair_rules(kernel, lines):
        values = rule.weight * at(rule)
        if len(shape) > 1:
            for line, position in (rule.first, rule.s), (rule.second, rule.t):
                values *= legendre.legval(2 * position - 1, shape.take(line, axis=1), tensor=False)

        # Add each node to its pair, in the upper triangle.
        if total is None:
            total = np.zeros((*values.shape[:-1], count, count))
        for sums, terms in zip(
            total.reshape(-1, count * count), np.atleast_2d(values), strict=True
        ):
            np.add.at(sums, rule.first * count + rule.second, terms)
    assert total is not None
    return total + np.triu(total, 1).swapaxes(-1, -2)


def score_covariance(
    parts: Sequence[FieldOnLines], cross: Floats, *, with_squares: bool = False
) -> Floats:
    """Return the covariance, without readings, of normal scores averaged along segments.

    Each of `parts` is a field on some segments, and all have one kernel. `cross` holds the
    correlation of each two parts' scores at one point. With `with_squares`, the means of the
    squared correlation are stacked after the covariance.
    """
    kernel = parts[0].field.kernel
    lines = np.concatenate([part.lines for part in parts])
    owner = np.repeat(np.arange(len(parts)), [len(part.lines) for part in parts])
    kernels = {part.field: part.normal_kernel for part in parts}
    which = np.array([list(kernels).index(part.field) for part in parts])[owner]

    def correlation_at(rule: PairRule) -> Floats:
        """The correlation at a rule's nodes; the geometric mean, where two fields differ."""
        if len(kernels) == 1 or parts[0].field.correlation_of == "gaussian":
            return kernels[parts[0].field](list(rule.lag.T))
        by_field = np.array([normal(list(rule.lag.T)) for normal in kernels.values()])
        nodes = np.arange(len(rule.lag))
        return np.sqrt(
            np.abs(by_field[which[rule.first], nodes] * by_field[which[rule.second], nodes])
        )

    def with_square_at(rule: PairRule) -> Floats:
        """The correlation at a rule's nodes, stacked with its square."""
        correlation = correlation_at(rule)
        return np.array([correlation, correlation * correlation])

    shape = side_by_side([part.shape for part in parts])
    cross = cross[np.ix_(owner, owner)]
    if not with_squares:
        return cross * mean_correlations(kernel, lines, shape, correlation_at)
    return np.array([cross, cross**2]) * mean_correlations(kernel, lines, shape, with_square_at)


def cell_length(field: TranslationField, direction: Floats) -> float:
    """The scale of fluctuation along a unit `direction`: a sub-integral's default length.

    It is infinite if the field is constant in that direction.
    """
    kernel = field.kernel
    rate = np.linalg.norm(kernel.scaled(direction))
    return float(kernel.fluctuation_per_length / rate) if rate else np.inf


def cross_correlations(
    fields: Mapping[str, TranslationField], correlations: Correlations
) -> Floats:
    """Return the matrix of physical correlations between the fields at one point.

    Pairs with a name that is not among the `fields` are ignored.
    """
    names = list(fields)
    matrix = np.eye(len(fields))
    for (first, second), value in correlations.items():
        if value and first in fields and second in fields:
            a = fields[first]
            b = fields[second]
            if (a.kernel, a.correlation_of) != (b.kernel, b.correlation_of):
                message = (
                    f"{first} and {second} are correlated, so give them the same correlation type "
                    "and lengths"
                )
                raise InputError(message, "correlations")
            i = names.index(first)
            j = names.index(second)
            matrix[i, j] = matrix[j, i] = value
    lower_factor(matrix)  # refuses correlations that contradict each other
    return matrix


def side_by_side(series: Sequence[Floats]) -> Floats:
    """Join (terms, m) coefficients along their last axis, padding shorter series with zeros."""
    terms = max(map(len, series), default=1)
    padded = [np.pad(block, ((0, terms - len(block)), (0, 0))) for block in series]
    return np.hstack([np.zeros((terms, 0)), *padded])
