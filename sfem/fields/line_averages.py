"""The joint distribution of fields' averages along many segments, as a function of standard normals."""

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
"""Each is a field's name and the field on some segments; parts of one name are parts of one field."""

_NUGGET = 1e-10
_NARROW = 0.2  # a variance of the score within a segment for which two Gauss-Hermite nodes serve


class _Within(NamedTuple):
    """A rule for the score's scatter about its average within a segment: (k,) weights, and k shifts, each (m,)."""

    weights: Sequence[float]
    shifts: Sequence[Floats | float]


_PLAIN = _Within((1.0,), (0.0,))


@dataclass(frozen=True, eq=False)
class LineAverages:
    """Averages ``Σ wₖ T(z + shiftₖ)``, where T is a part's marginal and `normal_map` gives the scores z.

    Attributes
    ----------
    slices
        The columns of the scores and of the averages that belong to each part.
    misfit
        The largest change to the scores' correlation that was needed to make it a possible one.
    """

    marginals: Sequence[Marginal]
    slices: Sequence[slice]
    normal_map: NormalMap
    within: Sequence[_Within]
    misfit: float

    @property
    def dimension(self) -> int:
        """The number of standard normal variables."""
        return self.normal_map.dimension

    def values(self, u: Floats) -> list[Floats]:
        """Each part's (n, segments) averages at (n, dimension) points."""
        z = self.normal_map(u)
        return [
            self._mean("from_normal_in_bulk", i, z[:, part]) for i, part in enumerate(self.slices)
        ]

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """The gradient in ``u`` from (n, segments) derivatives by all the averages."""
        z = self.normal_map(u)
        slopes = np.hstack(
            [z[:, :0], *(self._mean("slope", i, z[:, part]) for i, part in enumerate(self.slices))]
        )
        return self.normal_map.pullback(u, slopes * derivatives)

    def idealised(self, kept: Collection[int] = ()) -> "LineAverages":
        """Jointly normal averages on the same ``u``, but for the `kept` parts: each one's regression on its score."""
        marginals, within, (nodes, weights) = (
            list(self.marginals),
            list(self.within),
            gauss_hermite(16),
        )
        offset, std = np.asarray(self.normal_map.offset), np.sqrt(self.normal_map.variance)
        for i, part in (each for each in enumerate(self.slices) if each[0] not in kept):
            z = offset[part] + nodes[:, None] * std[part]
            mean, slope = (
                weights @ self._mean("from_normal", i, z),
                weights @ self._mean("slope", i, z),
            )
            marginals[i], within[i] = Normal(mean=mean - slope * offset[part], std=slope), _PLAIN
        return replace(self, marginals=marginals, within=within)

    def _mean(self, method: str, part: int, z: Floats) -> Floats:
        function, rule = getattr(self.marginals[part], method), self.within[part]
        if rule is _PLAIN:
            return function(z)
        return np.asarray(
            sum(weight * function(z + shift) for weight, shift in zip(*rule, strict=True))
        )


def continuous_averages(parts: Parts, groups: Sequence[Group]) -> LineAverages:
    """The averages of the continuous fields over short segments. The parts must come group by group.

    The average z of the score has its exact normal distribution, with any readings. Given z, the score at a point of
    the segment still scatters, by a variance v, so the field's average is E T(z + √v ξ) with a standard normal ξ. This
    scheme is our own. What it leaves out is of the order of v², and `_covariance` puts back the most of that.
    """
    maps, left = [], []
    for group in groups:
        if members := [
            (group.names.index(name), part) for name, part in parts if name in group.names
        ]:
            which, on_lines = zip(*members, strict=True)
            maps.append(_scores(on_lines, _covariance(on_lines, group.cross[np.ix_(which, which)])))
            left.append(np.concatenate([part.spread for part in on_lines]) - maps[-1].variance)
    variance, slices = np.maximum(np.concatenate([[], *left]), 0), _slices(parts)
    marginals = []
    for name, part in parts:
        with at_key(f"fields.{name}"):
            marginals.append(part.point_marginal)
    within = [
        _within(marginal, variance[own]) for marginal, own in zip(marginals, slices, strict=True)
    ]
    return LineAverages(marginals, slices, StackedMap(maps), within, 0.0)


def _covariance(parts: Sequence[FieldOnLines], cross: Floats) -> Floats:
    """That of the scores' averages, raised by what the field's own averages have beyond a function of them.

    With the Hermite coefficients aₖ of T, the second-order terms have the covariance a₂a₂′ mean(ρ²), of which a
    function of the average score holds a₂a₂′ mean(ρ)².
    """
    means, squares = score_covariance(parts, cross, with_squares=True)
    first, second = side_by_side([*(part.hermite() for part in parts), np.empty((2, 0))])[:2]
    ratio = np.minimum(np.abs(second), first) / np.maximum(first, _NUGGET)
    return means + np.outer(ratio, ratio) * (squares - means**2)


def _scores(parts: Sequence[FieldOnLines], covariance: Floats) -> NormalMap:
    if updates := [part.update for part in parts if part.update]:
        update = joined(updates)
        factor = dense_factor(covariance - update.explained @ update.explained.T)
        return ConditionedMap(factor, update, covariance.diagonal())
    factor = dense_factor(covariance)
    factor.offset, factor.variance = np.zeros(len(covariance)), covariance.diagonal().copy()
    return factor


def _within(marginal: Marginal, variance: Floats) -> _Within:
    if isinstance(marginal, Normal):
        return _PLAIN
    if isinstance(marginal, LogNormal):
        return _Within((1.0,), (marginal.log_std * variance / 2,))
    nodes, weights = gauss_hermite(2 if variance.max() <= _NARROW else 5)
    return _Within(list(weights), list(np.outer(nodes, np.sqrt(variance))))


@dataclass(frozen=True, eq=False)
class SubIntegrals(LineAverages):
    """Averages with a Nataf joint distribution, and their exact `correlation` matrix."""

    correlation: Floats

    def idealised(self, kept: Collection[int] = ()) -> "SubIntegrals":
        """Jointly normal averages with the same means and covariances, on the same ``u``, but for the `kept` parts."""
        normals = [
            each if i in kept else Normal(mean=each.mean, std=each.std)
            for i, each in enumerate(self.marginals)
        ]
        factor, misfit = _possible_factor(self.correlation)
        return replace(self, marginals=normals, normal_map=factor, misfit=misfit)


def sub_integrals(parts: Parts, correlations: Correlations) -> SubIntegrals:
    """Give averages their exact means and covariances, the marginal type of their field, and a Nataf distribution."""
    slices, sizes = _slices(parts), [len(part.lines) for _, part in parts]
    fields = {name: part.field for name, part in parts}
    at_a_point = cross_correlations(fields, correlations)
    which = np.repeat([list(fields).index(name) for name, _ in parts], sizes).astype(int)
    family = connected_components(at_a_point)[1]

    reduced = np.zeros((len(which), len(which)))
    for label in set(family):
        members = [part for name, part in parts if family[list(fields).index(name)] == label]
        rows = np.flatnonzero(family[which] == label)
        reduced[np.ix_(rows, rows)] = _physical_correlations(
            members, at_a_point[np.ix_(which[rows], which[rows])]
        )

    reduction = np.sqrt(reduced.diagonal())
    marginals = []
    for (name, part), own in zip(parts, slices, strict=True):
        with at_key(f"fields.{name}"):
            marginals.append(part.marginal(part.std * np.minimum(reduction[own], 1)))
    correlation = reduced / np.outer(reduction, reduction)
    normal = _underlying(
        side_by_side([hermite_coefficients(each) for each in marginals]), correlation
    )
    factor, misfit = _possible_factor(normal)
    return SubIntegrals(
        marginals, slices, factor, [_PLAIN] * len(parts), misfit=misfit, correlation=correlation
    )


def _slices(parts: Parts) -> list[slice]:
    return [
        slice(*pair) for pair in pairwise([0, *accumulate(len(part.lines) for _, part in parts)])
    ]


def _physical_correlations(parts: Sequence[FieldOnLines], at_a_point: Floats) -> Floats:
    """`mean_correlations` of fields that share a kernel; `at_a_point` (m, m) holds their cross-correlations."""
    field, lines = parts[0].field, np.concatenate([part.lines for part in parts])
    shape = side_by_side([part.shape for part in parts])
    if field.correlation_of == "field":
        return at_a_point * mean_correlations(
            field.kernel, lines, shape, lambda rule: field.kernel.of_scaled(rule.lag)
        )
    hermite = side_by_side([part.hermite() for part in parts])
    cross = np.nonzero(at_a_point != 1)
    normal = np.ones_like(at_a_point)
    with at_key("correlations"):
        normal[cross] = invert_series(hermite[:, cross[0]], hermite[:, cross[1]], at_a_point[cross])

    def at(rule: PairRule) -> Floats:
        underlying = normal[rule.first, rule.second] * field.kernel.of_scaled(rule.lag)
        return series_correlation(
            hermite.take(rule.first, axis=1), hermite.take(rule.second, axis=1), underlying
        )

    return mean_correlations(field.kernel, lines, shape, at)


def _underlying(hermite: Floats, correlation: Floats) -> Floats:
    """The normal correlation matrix behind a physical one, which quadrature may have put just out of reach."""
    rows, columns = np.nonzero(np.triu(correlation, 1))
    first, second = hermite[:, rows], hermite[:, columns]
    least, most = (series_correlation(first, second, end) for end in (-1.0, 1.0))
    normal = np.eye(len(correlation))
    wanted = np.clip(correlation[rows, columns], np.minimum(least, 0), most)
    normal[rows, columns] = normal[columns, rows] = invert_series(first, second, wanted)
    return normal


def _possible_factor(correlation: Floats) -> tuple[NormalMap, float]:
    """The factor of a correlation matrix without its negative eigenvalues, and the largest change to it."""
    values, vectors = np.linalg.eigh(correlation)
    factor = np.linalg.cholesky((vectors * np.maximum(values, _NUGGET)) @ vectors.T)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return MatrixMap(factor.T, "Cholesky factor"), float(
        np.abs(factor @ factor.T - correlation).max(initial=0)
    )
