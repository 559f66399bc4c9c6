"""The joint distribution of fields' averages along segments, as a function of standard normals."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from sfem.basics.arrays import Floats
from sfem.basics.errors import at_key
from sfem.calculus.quadrature import gauss_hermite
from sfem.fields.conditioned import ConditionedMap, joined
from sfem.fields.coupling import Group
from sfem.fields.factors import dense_factor
from sfem.fields.integrals import (
    FieldOnLines,
    cross_correlations,
    mean_correlations,
    score_covariance,
    side_by_side,
)
from sfem.fields.line_pairs import PairRule
from sfem.fields.normal_map import MatrixMap, NormalMap, StackedMap
from sfem.probability.base import Marginal
from sfem.probability.marginals import LogNormal, Normal
from sfem.probability.nataf import hermite_coefficients, invert_series, series_correlation
from sfem.probability.variables import Correlations

Parts: TypeAlias = Sequence[tuple[str, FieldOnLines]]
"""Pairs of a field's name and the field on some segments. Parts of one name are one field."""

_NUGGET = 1e-10
_NARROW = 0.2  # a variance of the score within a segment for which two Gauss-Hermite nodes serve


class _ScatterRule(NamedTuple):
    """A quadrature rule for the score's scatter about its average within each of m segments.

    It has k weights, and k shifts of the shape (m,).
    """

    weights: Sequence[float]
    shifts: Sequence[Floats | float]


_NO_SCATTER = _ScatterRule((1.0,), (0.0,))


@dataclass(frozen=True, eq=False)
class LineAverages:
    """Averages ``Σ wₖ T(z + shiftₖ)``; T is a part's marginal, and `normal_map` gives z.

    Attributes
    ----------
    slices
        The columns of the scores and of the averages that belong to each part.
    misfit
        The largest change to the scores' correlation that made it positive definite.
    """

    marginals: Sequence[Marginal]
    slices: Sequence[slice]
    normal_map: NormalMap
    within: Sequence[_ScatterRule]
    misfit: float

    @property
    def dimension(self) -> int:
        """The number of standard normal variables."""
        return self.normal_map.dimension

    def values(self, u: Floats) -> list[Floats]:
        """Return the (n, segments) averages of each field and set of segments, at n points `u`."""
        z = self.normal_map(u)
        return [
            self._average("from_normal_in_bulk", i, z[:, part])
            for i, part in enumerate(self.slices)
        ]

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """Turn (n, segments) derivatives by all the averages into gradients by ``u``."""
        z = self.normal_map(u)
        slopes = np.hstack(
            [
                z[:, :0],
                *(self._average("slope", i, z[:, part]) for i, part in enumerate(self.slices)),
            ]
        )
        return self.normal_map.pullback(u, slopes * derivatives)

    def idealised(self, kept: Collection[int] = ()) -> "LineAverages":
        """Replace the averages by jointly normal ones on the same ``u``.

        Each average is replaced by its linear regression on its score. `kept` holds the indices of
        the marginals that stay as they are.
        """
        marginals = list(self.marginals)
        within = list(self.within)
        (nodes, weights) = gauss_hermite(16)
        offset = np.asarray(self.normal_map.offset)
        std = np.sqrt(self.normal_map.variance)
        for i, part in enumerate(self.slices):
            if i in kept:
                continue
            z = offset[part] + nodes[:, None] * std[part]
            mean = weights @ self._average("from_normal", i, z)
            slope = weights @ self._average("slope", i, z)
            marginals[i] = Normal(mean=mean - slope * offset[part], std=slope)
            within[i] = _NO_SCATTER
        return replace(self, marginals=marginals, within=within)

    def _average(self, method: str, part: int, z: Floats) -> Floats:
        """Average a `method` of the marginal number `part` over the scatter within each segment.

        `z` holds the segments' mean normal scores.
        """
        function = getattr(self.marginals[part], method)
        rule = self.within[part]
        if rule is _NO_SCATTER:
            return function(z)
        return np.asarray(
            sum(weight * function(z + shift) for weight, shift in zip(*rule, strict=True))
        )


def continuous_averages(parts: Parts, groups: Sequence[Group]) -> LineAverages:
    """Build the joint distribution of the averages of continuous fields over short segments.

    `parts` pairs each field's name with its segments, in the order of the correlated `groups`.

    The average z of the score has its exact normal distribution, with any readings. Given z, the
    score at a point of the segment still scatters, by a variance v, so the field's average is E T(z
    + √v ξ) with a standard normal ξ. This scheme is our own. What it leaves out is of the order of
    v², and `_covariance` puts back the most of that.
    """
    # Factorise the averaged scores of each group, and find the variance v within each segment.
    maps = []
    scatters = []
    for group in groups:
        members = [(group.names.index(name), part) for name, part in parts if name in group.names]
        if not members:
            continue
        which, on_lines = zip(*members, strict=True)
        covariance = _covariance(on_lines, group.cross[np.ix_(which, which)])
        maps.append(_score_map(on_lines, covariance))
        scatters.append(np.concatenate([part.spread for part in on_lines]) - maps[-1].variance)
    variance = np.maximum(np.concatenate([[], *scatters]), 0)

    slices = _slices(parts)
    marginals = []
    for name, part in parts:
        with at_key(f"fields.{name}"):
            marginals.append(part.point_marginal)
    within = [
        _scatter_rule(marginal, variance[own])
        for marginal, own in zip(marginals, slices, strict=True)
    ]
    return LineAverages(marginals, slices, StackedMap(maps), within, 0.0)


def _covariance(parts: Sequence[FieldOnLines], cross: Floats) -> Floats:
    """The covariance of the averaged scores, raised to account for the fields' nonlinearity.

    With the Hermite coefficients aₖ of T, the second-order terms have the covariance a₂a₂′
    mean(ρ²), of which a function of the average score holds a₂a₂′ mean(ρ)². ρ is the scores'
    correlation, and the means are over a pair of segments. The difference of those two terms is
    added, with min(|a₂|, a₁) / a₁ in place of each a₂. `cross` holds the correlation of each two
    parts' scores at one point.
    """
    means, squares = score_covariance(parts, cross, with_squares=True)
    first, second = side_by_side([*(part.hermite() for part in parts), np.empty((2, 0))])[:2]
    ratio = np.minimum(np.abs(second), first) / np.maximum(first, _NUGGET)
    return means + np.outer(ratio, ratio) * (squares - means**2)


def _score_map(parts: Sequence[FieldOnLines], covariance: Floats) -> NormalMap:
    """Factorise the covariance of averaged scores, conditioned on any readings."""
    updates = [part.update for part in parts if part.update]
    if updates:
        update = joined(updates)
        factor = dense_factor(covariance - update.explained @ update.explained.T)
        return ConditionedMap(factor, update, covariance.diagonal())
    factor = dense_factor(covariance)
    factor.offset = np.zeros(len(covariance))
    factor.variance = covariance.diagonal().copy()
    return factor


def _scatter_rule(marginal: Marginal, variance: Floats) -> _ScatterRule:
    """Choose the quadrature for the score's scatter, of this (m,) variance, within each segment.

    It is exact for a normal or lognormal field.
    """
    if isinstance(marginal, Normal):
        return _NO_SCATTER
    if isinstance(marginal, LogNormal):
        return _ScatterRule((1.0,), (marginal.log_std * variance / 2,))
    nodes, weights = gauss_hermite(2 if variance.max() <= _NARROW else 5)
    return _ScatterRule(list(weights), list(np.outer(nodes, np.sqrt(variance))))


@dataclass(frozen=True, eq=False)
class SubIntegrals(LineAverages):
    """Averages with a Nataf joint distribution, and their exact `correlation` matrix."""

    correlation: Floats

    def idealised(self, kept: Collection[int] = ()) -> "SubIntegrals":
        """Replace the averages by jointly normal ones with the same means and covariances.

        They are on the same ``u``. `kept` holds the indices of the marginals that stay as they are.
        """
        normals = [
            marginal if i in kept else Normal(mean=marginal.mean, std=marginal.std)
            for i, marginal in enumerate(self.marginals)
        ]
        factor, misfit = _nearest_factor(self.correlation)
        return replace(self, marginals=normals, normal_map=factor, misfit=misfit)


def sub_integrals(parts: Parts, correlations: Correlations) -> SubIntegrals:
    """Give fields' averages along segments their exact means and covariances, in a Nataf model.

    `parts` pairs each field's name with its segments. Each average has the type of marginal that
    its field has.
    """
    slices = _slices(parts)
    sizes = [len(part.lines) for _, part in parts]
    fields = {name: part.field for name, part in parts}
    at_a_point = cross_correlations(fields, correlations)
    which = np.repeat([list(fields).index(name) for name, _ in parts], sizes).astype(int)
    family = connected_components(at_a_point)[1]

    # Average the correlation over pairs of segments, for each set of correlated fields.
    reduced = np.zeros((len(which), len(which)))
    for label in set(family):
        members = [part for name, part in parts if family[list(fields).index(name)] == label]
        rows = np.flatnonzero(family[which] == label)
        reduced[np.ix_(rows, rows)] = _physical_correlations(
            members, at_a_point[np.ix_(which[rows], which[rows])]
        )

    # The diagonal is the reduction of the variance by averaging.
    reduction = np.sqrt(reduced.diagonal())
    marginals = []
    for (name, part), own in zip(parts, slices, strict=True):
        with at_key(f"fields.{name}"):
            marginals.append(part.marginal(part.std * np.minimum(reduction[own], 1)))

    # Find the correlation of the normal scores that gives this physical one.
    correlation = reduced / np.outer(reduction, reduction)
    normal = _normal_correlation(
        side_by_side([hermite_coefficients(marginal) for marginal in marginals]), correlation
    )
    factor, misfit = _nearest_factor(normal)
    return SubIntegrals(
        marginals,
        slices,
        factor,
        [_NO_SCATTER] * len(parts),
        misfit=misfit,
        correlation=correlation,
    )


def _slices(parts: Parts) -> list[slice]:
    """The columns that each (name, field on segments) pair takes among all the segments."""
    return [
        slice(*pair) for pair in pairwise([0, *accumulate(len(part.lines) for _, part in parts)])
    ]


def _physical_correlations(parts: Sequence[FieldOnLines], at_a_point: Floats) -> Floats:
    """Average the physical correlation of fields with one kernel over each pair of segments.

    `at_a_point` (m, m) holds the cross-correlations of the segments' fields. The (m, m) means are
    weighted by the standard deviation along each segment. They are not normalised, so the diagonal
    holds the variance reduction factors.
    """
    field = parts[0].field
    lines = np.concatenate([part.lines for part in parts])
    shape = side_by_side([part.shape for part in parts])
    if field.correlation_of == "field":
        return at_a_point * mean_correlations(
            field.kernel, lines, shape, lambda rule: field.kernel.of_scaled(rule.lag)
        )

    # The kernel describes the scores, so Nataf's relation is applied at every node.
    hermite = side_by_side([part.hermite() for part in parts])
    cross = np.nonzero(at_a_point != 1)
    normal = np.ones_like(at_a_point)
    with at_key("correlations"):
        normal[cross] = invert_series(hermite[:, cross[0]], hermite[:, cross[1]], at_a_point[cross])

    def correlation_at(rule: PairRule) -> Floats:
        underlying = normal[rule.first, rule.second] * field.kernel.of_scaled(rule.lag)
        return series_correlation(
            hermite.take(rule.first, axis=1), hermite.take(rule.second, axis=1), underlying
        )

    return mean_correlations(field.kernel, lines, shape, correlation_at)


def _normal_correlation(hermite: Floats, correlation: Floats) -> Floats:
    """Invert Nataf's relation for a physical correlation matrix.

    Entries that quadrature has put just out of reach are first clipped to what is attainable.
    """
    rows, columns = np.nonzero(np.triu(correlation, 1))
    first = hermite[:, rows]
    second = hermite[:, columns]
    least, most = (series_correlation(first, second, end) for end in (-1.0, 1.0))
    normal = np.eye(len(correlation))
    wanted = np.clip(correlation[rows, columns], np.minimum(least, 0), most)
    normal[rows, columns] = normal[columns, rows] = invert_series(first, second, wanted)
    return normal


def _nearest_factor(correlation: Floats) -> tuple[NormalMap, float]:
    """Factorise a correlation matrix without its negative eigenvalues.

    Returns the factor, and the largest change that this makes to the matrix. The matrix is rescaled
    to a unit diagonal after those eigenvalues are raised to 1e-10.
    """
    values, vectors = np.linalg.eigh(correlation)
    factor = np.linalg.cholesky((vectors * np.maximum(values, _NUGGET)) @ vectors.T)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    misfit = float(np.abs(factor @ factor.T - correlation).max(initial=0))
    return MatrixMap(factor.T, "Cholesky factor"), misfit
