"""Named random variables with a Nataf joint distribution, as functions of standard normals."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError, at_key, unknown
from sfem.probability.base import Marginal, as_marginal
from sfem.probability.nataf import normal_correlation

Correlations: TypeAlias = Mapping[tuple[str, str], float]
"""The physical correlation of each pair of names; pairs that are left out are independent."""

_ROUND_OFF = 1e-10

EXTRAPOLATED_TAILS = Message(
    "distribution.extrapolated_tails",
    "{name} is known only from {least:g} to {greatest:g}, the range of its values; "
    "its tails are extrapolated.",
)


class Variables:
    """Scalar random variables, as functions of independent standard normals ``u``.

    Column i of ``u`` belongs to variable i. A lower Cholesky factor correlates the columns.

    Attributes
    ----------
    marginals, correlations
        The distributions, by name, and the physical correlations as they were given.
    correlation, factor
        The correlation matrix of the underlying normals, and its lower factor.
    warnings
        Warnings about distributions that are valid, but probably a mistake.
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
        self.warnings = _parameter_warnings(self.marginals)

    def normals(self, u: Floats) -> Floats:
        """Return the correlated standard normals z = L u behind the variables, (n, d)."""
        return u @ self.factor.T if self._correlated else u

    def values(self, u: Floats) -> dict[str, Floats]:
        """Return each variable's (n,) physical values at (n, d) points, by name."""
        columns = zip(self.marginals.items(), self.normals(u).T, strict=True)
        return {name: marginal.from_normal(z) for (name, marginal), z in columns}

    def pullback(self, u: Floats, derivatives: Mapping[str, ArrayLike]) -> Floats:
        """Apply the chain rule: turn derivatives by the physical values into the gradient in ``u``.

        `derivatives` holds (n,) values by name, and a missing name counts as zero. The gradient has
        the shape (n, d).
        """
        z = self.normals(u)
        gradient = np.zeros(z.shape)
        with np.errstate(all="ignore"):
            for index, (name, marginal) in enumerate(self.marginals.items()):
                if name in derivatives:
                    gradient[:, index] = marginal.slope(z[:, index]) * np.asarray(derivatives[name])
            return gradient @ self.factor if self._correlated else gradient

    def columns(self, inputs: Mapping[str, slice]) -> Ints:
        """Return the variables' columns in the ``u`` of a whole model, given each input's slice."""
        return np.array([inputs[name].start for name in self.marginals], dtype=np.int64)

    def describe(self, u: Floats) -> dict[str, float]:
        """Return the physical values at one point (d,), by name."""
        return {name: float(values[0]) for name, values in self.values(u[None]).items()}


def marginal_warnings(marginals: Mapping[str, Marginal]) -> tuple[Diagnostic, ...]:
    """Return the warnings about named distributions outside `Variables`, such as those of fields.

    They include the warnings about the tails. A scalar variable gets its tail warnings only after
    the analysis, from where the failures lie.
    """
    warnings = list(_parameter_warnings(marginals))
    for name, marginal in marginals.items():
        wrong_tail = marginal.tail_doubt()
        if wrong_tail:
            warnings.append(wrong_tail.prefixed(f"{name} "))
    for name, marginal in marginals.items():
        if marginal.measured_range:
            least, greatest = marginal.measured_range
            warnings.append(EXTRAPOLATED_TAILS(name=name, least=least, greatest=greatest))
    return tuple(warnings)


def _parameter_warnings(marginals: Mapping[str, Marginal]) -> tuple[Diagnostic, ...]:
    """Return the warnings about the distributions' parameters and data, each under its name."""
    return tuple(
        warning.prefixed(f"{name} ")
        for name, marginal in marginals.items()
        for warning in marginal.doubts()
    )


def scalar_marginal(value: Any) -> Marginal:
    """Return the distribution of a single variable, whose parameters must be plain numbers."""
    marginal = as_marginal(value)
    if marginal.varies or np.ndim(marginal.mean) or np.ndim(marginal.std):
        raise InputError(
            "a variable's parameters must be numbers; only a field's may vary in space"
        )
    return marginal


def normal_correlation_matrix(
    marginals: Mapping[str, Marginal], correlations: Correlations
) -> Floats:
    """Return the correlation matrix of the underlying normals, in the order of `marginals`.

    The physical `correlations` are converted by the Nataf relation. Pairs that are not given get 0.
    """
    position = {name: index for index, name in enumerate(marginals)}
    matrix = np.eye(len(position))
    for (first, second), value in correlations.items():
        unknown_names = [name for name in (first, second) if name not in position]
        if unknown_names:
            raise unknown("name", unknown_names[0], position, "correlations")
        if first == second or (second, first) in correlations:
            raise InputError(
                f"give each pair of two different names once ({first}, {second})", "correlations"
            )
        try:
            normal = normal_correlation(marginals[first], marginals[second], value)
        except InputError as error:
            raise InputError(f"{first} and {second}: {error.message}", "correlations") from None
        matrix[position[first], position[second]] = normal
        matrix[position[second], position[first]] = normal
    return matrix


def lower_factor(correlation: Floats) -> Floats:
    """Return the lower Cholesky factor of a correlation matrix.

    The matrix may be singular, as it is with a correlation of one. The column of a vanishing pivot
    is then zero. A matrix that is not positive semidefinite raises `InputError`.
    """
    try:
        return np.asarray(np.linalg.cholesky(correlation), dtype=float)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(correlation)
    # Factorise column by column, and leave a column zero where its pivot vanishes.
    for j in range(len(factor)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _ROUND_OFF:
            factor[j:, j] = column / np.sqrt(column[0])
    if not np.allclose(factor @ factor.T, correlation, rtol=0, atol=np.sqrt(_ROUND_OFF)):
        raise InputError(
            "these correlations contradict each other (their matrix is not positive "
            "semidefinite); weaken some",
            "correlations",
        )
    return factor
