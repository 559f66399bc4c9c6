"""The normal map of scores that are conditioned on readings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sfem.basics.arrays import Floats
from sfem.fields.normal_map import NormalMap
from sfem.probability.marginals import Gamma


@dataclass(frozen=True, eq=False)
class Update:
    """The effect of readings on p scores: ``z = mean + s (residual + trend v) + relation r``.

    The residual is normal, with the covariance ``C − explained explainedᵀ``. The parameters v, r,
    and the one behind the uncertain scatter s = √(ν / χ²), are standard normals, in the order v, s,
    r. Any of them may be absent.

    Attributes
    ----------
    mean, explained, trend
        (p,), (p, readings) and (p, terms).
    dof
        ν, or None where s = 1.
    """

    mean: Floats
    explained: Floats
    trend: Floats
    dof: float | None
    relation: float

    @property
    def parameter_count(self) -> int:
        """The number of standard normals besides the residual's."""
        return self.trend.shape[1] + (self.dof is not None) + (self.relation > 0)

    def averaged(self, average: Callable[[Floats], Floats]) -> "Update":
        """Return the update of linear combinations, which `average` takes along the last axis."""
        explained = average(self.explained.T).T
        trend = average(self.trend.T).T
        return replace(self, mean=average(self.mean), explained=explained, trend=trend)

    def variance(self, prior: Floats | float = 1.0) -> Floats:
        """Return the (p,) variances of scores whose variance without readings is `prior`.

        Student's t has the variance ν / (ν − 2), and none at ν ≤ 2. Below ν = 3, that at 3 is used.
        They include the errors of the trend and of the transformation model. ν is `dof`.
        """
        residual = np.maximum(prior - np.einsum("ij,ij->i", self.explained, self.explained), 0)
        inflation = 1.0 if self.dof is None else 1 + 2 / max(self.dof - 2, 1)
        return inflation * (residual + (self.trend**2).sum(axis=1)) + self.relation**2

    def scores(self, residual: Floats, parameters: Floats) -> Floats:
        """Return the (n, p) scores from (n, p) residuals and (n, parameter_count) parameters."""
        terms = self.trend.shape[1]
        if terms:
            residual = residual + parameters[:, :terms] @ self.trend.T
        if self.dof is not None:
            residual = self.scatter(parameters) * residual
        scores = self.mean + residual
        if self.relation:
            return scores + self.relation * parameters[:, -1:]
        return scores

    def scatter(self, parameters: Floats) -> Floats:
        """Return the (n, 1) factors s = √(ν / χ²) on the scores' uncertain standard deviation.

        ν is `dof`, and χ² follows from its standard normal in `parameters`. Without ν they are 1.
        """
        if self.dof is None:
            return np.ones((len(parameters), 1))
        precision = _precision(self.dof).from_normal(-parameters[:, self.trend.shape[1], None])
        return np.maximum(precision, 1e-100) ** -0.5

    def scatter_slope(self, parameters: Floats) -> Floats:
        """Return the (n,) derivatives of the factor s of `scatter` by its standard normal."""
        precision_slope = _precision(self.dof).slope(-parameters[:, self.trend.shape[1]])
        return self.scatter(parameters)[:, 0] ** 3 / 2 * precision_slope


@lru_cache(16)
def _precision(dof: float) -> Gamma:
    """The distribution of χ² / ν with ν = `dof`: a gamma distribution with a mean of one."""
    return Gamma(mean=1.0, std=np.sqrt(2 / dof))


def joined(updates: Sequence[Update]) -> Update:
    """Join the updates that the same readings give to several sets of scores."""
    if len(updates) == 1:
        return updates[0]
    return replace(
        updates[0],
        mean=np.concatenate([update.mean for update in updates]),
        explained=np.concatenate([update.explained for update in updates]),
        trend=np.concatenate([update.trend for update in updates]),
    )


class ConditionedMap(NormalMap):
    """The map from standard normals to the scores of an `Update`.

    `factor` gives the residual. The variables are the factor's, and then the update's parameters.
    The map is affine but for an uncertain scatter, which `apply` and `transpose` hold at s = 1.
    """

    def __init__(self, factor: NormalMap, update: Update, prior: Floats | float = 1.0) -> None:
        self.offset = update.mean
        self.variance = update.variance(prior)
        self.method = factor.method
        self._factor = factor
        # The factor already accounts for `explained`, which is too large to keep.
        self._update = replace(update, explained=np.empty((len(update.mean), 0)))
        self._factor_end = factor.dimension
        self._trend_end = factor.dimension + update.trend.shape[1]
        self.dimension = self._factor_end + update.parameter_count

    def apply(self, u: Floats) -> Floats:
        """Return the part of the scores that is linear in `u`, at the scatter factor s = 1."""
        trend = u[:, self._factor_end : self._trend_end] @ self._update.trend.T
        return (
            self._factor.apply(u[:, : self._factor_end]) + trend + self._update.relation * u[:, -1:]
        )

    def transpose(self, derivatives: Floats) -> Floats:
        """Apply the transpose of `apply`. The scatter's variable gets a zero gradient."""
        gradients = np.zeros((len(derivatives), self.dimension))
        gradients[:, : self._factor_end] = self._factor.transpose(derivatives)
        gradients[:, self._factor_end : self._trend_end] = derivatives @ self._update.trend
        if self._update.relation:
            gradients[:, -1] = self._update.relation * derivatives.sum(axis=1)
        return gradients

    def __call__(self, u: Floats) -> Floats:
        """Return the (n, p) conditional scores, with their mean and uncertain scatter."""
        return self._update.scores(
            self._factor.apply(u[:, : self._factor_end]), u[:, self._factor_end :]
        )

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """Turn derivatives by the scores into gradients at `u`, the scatter's included."""
        gradients = self.transpose(derivatives)
        if self._update.dof is not None:
            # s multiplies the residual and the trend. Its own variable comes next after theirs.
            parameters = u[:, self._factor_end :]
            scaled = slice(self._trend_end)
            by_scatter = np.einsum("ij,ij->i", gradients[:, scaled], u[:, scaled])
            gradients[:, self._trend_end] = by_scatter * self._update.scatter_slope(parameters)
            gradients[:, scaled] *= self._update.scatter(parameters)
        return gradients
