"""Named random variables with a Nataf joint distribution, as a function of independent standard normals."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError, at_key, unknown
from sfem.probability.base import Marginal, as_marginal
from sfem.probability.nataf import normal_correlation

Correlations: TypeAlias = Mapping[tuple[str, str], float]
"""The physical correlation of each pair of names; pairs that are left out are independent."""

_ROUND_OFF = 1e-10


class Variables:
    """Scalar random variables. Column i of ``u`` belongs to variable i, through a lower Cholesky factor.

    Attributes
    ----------
    marginals, correlations
        The distributions, by name, and the physical correlations as they were given.
    correlation, factor
        The correlation matrix of the underlying normals, and its lower factor.
    warnings
        What is valid about the distributions, but likely not meant.
    """

    def __init__(
        self, marginals: Mapping[str, Any], correlations: Correlations | None = None
    ) -> None:
        self.marginals: dict[str, Marginal] = {}
        for name, marginal in marginals.items():
            with at_key(f"variables.{name}"):
                self.marginals[name] = scalar_marginal(marginal)
        self.dimension = len(self.marginals)
        self.slices = {name: slice(index, index + 1) for index, name in enumerate(self.marginals)}
        self.means = {name: float(marginal.mean) for name, marginal in self.marginals.items()}
        self.correlation = normal_correlation_matrix(self.marginals, correlations or {})
        self.correlations = dict(correlations or {})
        self.factor = lower_factor(self.correlation)
        self._correlated = bool(np.triu(self.correlation, 1).any())
        self.warnings = _doubts(self.marginals)

    def normals(self, u: Floats) -> Floats:
        """The correlated standard normals (n, d) behind the variables."""
        return u @ self.factor.T if self._correlated else u

    def values(self, u: Floats) -> dict[str, Floats]:
        """Each variable's (n,) physical values at (n, d) points."""
        columns = zip(self.marginals.items(), self.normals(u).T, strict=True)
        return {name: marginal.from_normal(z) for (name, marginal), z in columns}

    def pullback(self, u: Floats, derivatives: Mapping[str, ArrayLike]) -> Floats:
        """The (n, d) gradient in ``u`` from (n,) derivatives by the physical values; missing names count as zero."""
        z = self.normals(u)
        gradient = np.zeros(z.shape)
        with np.errstate(all="ignore"):
            for index, (name, marginal) in enumerate(self.marginals.items()):
                if name in derivatives:
                    gradient[:, index] = marginal.slope(z[:, index]) * np.asarray(derivatives[name])
            return gradient @ self.factor if self._correlated else gradient

    def columns(self, inputs: Mapping[str, slice]) -> Ints:
        """The variables' columns in the ``u`` of a whole model, from each input's part of it."""
        return np.array([inputs[name].start for name in self.marginals], dtype=np.int64)

    def describe(self, u: Floats) -> dict[str, float]:
        """The physical values at one point (d,)."""
        return {name: float(values[0]) for name, values in self.values(u[None]).items()}


def marginal_warnings(marginals: Mapping[str, Marginal]) -> tuple[str, ...]:
    """Doubts about named distributions that are not those of `Variables`, such as the fields'.

    They include those about the tails, which for a variable are judged by where the failures lie.
    """
    ranges = {name: marginal.measured_range for name, marginal in marginals.items()}
    tails = (
        f"{name} is known only from {ends[0]:g} to {ends[1]:g}, the range of its values; its tails are extrapolated."
        for name, ends in ranges.items()
        if ends
    )
    directions = (
        f"{name} {marginal.tail_doubt()}"
        for name, marginal in marginals.items()
        if marginal.tail_doubt()
    )
    return (*_doubts(marginals), *directions, *tails)


def _doubts(marginals: Mapping[str, Marginal]) -> tuple[str, ...]:
    return tuple(
        f"{name} {doubt}" for name, marginal in marginals.items() for doubt in marginal.doubts()
    )


def scalar_marginal(value: Any) -> Marginal:
    """The distribution of a single variable, whose parameters must be plain numbers."""
    marginal = as_marginal(value)
    if marginal.varies or np.ndim(marginal.mean) or np.ndim(marginal.std):
        raise InputError(
            "a variable's parameters must be numbers; only a field's may vary in space"
        )
    return marginal


def normal_correlation_matrix(
    marginals: Mapping[str, Marginal], correlations: Correlations
) -> Floats:
    """The correlation matrix of the underlying normals, in the order of `marginals`."""
    position = {name: index for index, name in enumerate(marginals)}
    matrix = np.eye(len(position))
    for (first, second), value in correlations.items():
        for name in (first, second):
            if name not in position:
                raise unknown("name", name, position, "correlations")
        if first == second or (second, first) in correlations:
            raise InputError(
                f"give each pair of two different names once ({first}, {second})", "correlations"
            )
        try:
            normal = normal_correlation(marginals[first], marginals[second], value)
        except InputError as error:
            raise InputError(f"{first} and {second}: {error.message}", "correlations") from None
        matrix[position[first], position[second]] = matrix[position[second], position[first]] = (
            normal
        )
    return matrix


def lower_factor(correlation: Floats) -> Floats:
    """The lower Cholesky factor of a correlation matrix, which may be singular (a correlation of one, say)."""
    try:
        return np.asarray(np.linalg.cholesky(correlation), dtype=float)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(correlation)
    for j in range(len(factor)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _ROUND_OFF:
            factor[j:, j] = column / np.sqrt(column[0])
    if not np.allclose(factor @ factor.T, correlation, rtol=0, atol=np.sqrt(_ROUND_OFF)):
        raise InputError(
            "these correlations contradict each other (their matrix is not positive semidefinite); weaken some",
            "correlations",
        )
    return factor
