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
    """What readings do to p scores: ``z = mean + s (residual + trend v) + relation r``.

    The residual is normal, with the covariance ``C − explained explainedᵀ``. The parameters v, r, and the one behind
    the uncertain scatter s = √(ν / χ²), are standard normals, in the order v, s, r. Any of them may be absent.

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
        """The update of linear combinations of the scores; `average` acts on the last axis."""
        explained, trend = average(self.explained.T).T, average(self.trend.T).T
        return replace(self, mean=average(self.mean), explained=explained, trend=trend)

    def variance(self, prior: Floats | float = 1.0) -> Floats:
        """The (p,) variances of scores whose variance without readings is `prior`.

        Student's t has the variance ν / (ν − 2), and none at ν ≤ 2; that at 3 then stands in.
        """
        residual = np.maximum(prior - np.einsum("ij,ij->i", self.explained, self.explained), 0)
        inflation = 1.0 if self.dof is None else 1 + 2 / max(self.dof - 2, 1)
        return inflation * (residual + (self.trend**2).sum(axis=1)) + self.relation**2

    def scores(self, residual: Floats, parameters: Floats) -> Floats:
        """The (n, p) scores from the (n, p) residuals and the (n, parameter_count) parameters."""
        if terms := self.trend.shape[1]:
            residual = residual + parameters[:, :terms] @ self.trend.T
        scores = self.mean + (residual if self.dof is None else self.scatter(parameters) * residual)
        return scores + self.relation * parameters[:, -1:] if self.relation else scores

    def scatter(self, parameters: Floats) -> Floats:
        """The (n, 1) factors s."""
        if self.dof is None:
            return np.ones((len(parameters), 1))
        return (
            np.maximum(
                _precision(self.dof).from_normal(-parameters[:, self.trend.shape[1], None]), 1e-100
            )
            ** -0.5
        )

    def scatter_slope(self, parameters: Floats) -> Floats:
        """The (n,) derivatives of s by its variable."""
        return (
            self.scatter(parameters)[:, 0] ** 3
            / 2
            * _precision(self.dof).slope(-parameters[:, self.trend.shape[1]])
        )


@lru_cache(16)
def _precision(dof: float) -> Gamma:
    """χ² / ν."""
    return Gamma(mean=1.0, std=np.sqrt(2 / dof))


def joined(updates: Sequence[Update]) -> Update:
    """The updates of several sets of scores by the same readings, as one."""
    if len(updates) == 1:
        return updates[0]
    mean, explained, trend = (
        np.concatenate([getattr(u, key) for u in updates]) for key in ("mean", "explained", "trend")
    )
    return replace(updates[0], mean=mean, explained=explained, trend=trend)


class ConditionedMap(NormalMap):
    """The scores of an `Update`, with the residual from `factor`. Its variables are the factor's, then the parameters.

    It is affine but for an uncertain scatter, which `apply` and `transpose` hold at s = 1.
    """

    def __init__(self, factor: NormalMap, update: Update, prior: Floats | float = 1.0) -> None:
        self.offset, self.variance, self.method = update.mean, update.variance(prior), factor.method
        self._factor, self._update = (
            factor,
            replace(update, explained=np.empty((len(update.mean), 0))),
        )
        self._own, self._scaled = factor.dimension, factor.dimension + update.trend.shape[1]
        self.dimension = self._own + update.parameter_count

    def apply(self, u: Floats) -> Floats:
        trend = u[:, self._own : self._scaled] @ self._update.trend.T
        return self._factor.apply(u[:, : self._own]) + trend + self._update.relation * u[:, -1:]

    def transpose(self, derivatives: Floats) -> Floats:
        gradients = np.zeros((len(derivatives), self.dimension))
        gradients[:, : self._own] = self._factor.transpose(derivatives)
        gradients[:, self._own : self._scaled] = derivatives @ self._update.trend
        if self._update.relation:
            gradients[:, -1] = self._update.relation * derivatives.sum(axis=1)
        return gradients

    def __call__(self, u: Floats) -> Floats:
        return self._update.scores(self._factor.apply(u[:, : self._own]), u[:, self._own :])

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        gradients, parameters, scaled = (
            self.transpose(derivatives),
            u[:, self._own :],
            slice(self._scaled),
        )
        if self._update.dof is not None:
            by_scatter = np.einsum("ij,ij->i", gradients[:, scaled], u[:, scaled])
            gradients[:, self._scaled] = by_scatter * self._update.scatter_slope(parameters)
            gradients[:, scaled] *= self._update.scatter(parameters)
        return gradients
