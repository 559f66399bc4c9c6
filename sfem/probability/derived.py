"""Distributions that are derived from a parent: truncated, or its extreme over several periods."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError
from sfem.probability.base import (
    Marginal,
    Numbers,
    Parameter,
    as_marginal,
    averaged,
    evaluated,
    parsed,
    require,
    shown,
)
from sfem.probability.marginals import SquaredNormal
from sfem.probability.quantiles import MaximumScores, Mirrored, QuantileMap, Quantiles
from sfem.probability.rescaled import Rescaled
from sfem.probability.shapes import moments_by_quadrature

_FARTHEST_CUT = 30.0  # a cut beyond this normal score of the parent leaves no probability

NEGATIVE_MAXIMUM = Message(
    "distribution.negative_maximum",
    "is the maximum of a variable with a negative mean, which is its value nearest zero.",
    "If its low values cause failure, as those of a downward load do, that is unsafe: "
    "use minimum_of (sfem.Minimum in Python).",
)


class _Derived(Marginal):
    """A distribution ``x = parent.from_normal(w(z))``.

    The map w, `_scores`, takes a standard normal variable to the parent's normal scores.
    """

    _scores: QuantileMap

    def __init__(self, parent: Any, **own: Parameter | None) -> None:
        self.parent = as_marginal(parent)
        self._own = parsed(own)
        if isinstance(self.parent, SquaredNormal):
            raise InputError(
                "a squared_normal distribution cannot be truncated or given another period; "
                "use gamma"
            )
        inherited = {f"parent {key}": value for key, value in self.parent.parameters.items()}
        self.parameters = inherited | self._own
        self.characteristic = self.parent.characteristic
        if not self.varies:
            self._bind({})

    @property
    def measured_range(self) -> tuple[float, float] | None:
        return self.parent.measured_range

    def doubts(self) -> Iterator[Diagnostic]:
        return self.parent.doubts()

    def tail_doubt(self) -> Diagnostic | None:
        return self.parent.tail_doubt()

    def from_normal(self, z: ArrayLike) -> Floats:
        return np.clip(self.parent.from_normal(self._scores.from_normal(z)), self.lower, self.upper)

    def slope(self, z: ArrayLike) -> Floats:
        return self.parent.slope(self._scores.from_normal(z)) * self._scores.slope(z)

    def to_normal(self, x: ArrayLike) -> Floats:
        return self._scores.to_normal(self.parent.to_normal(x))

    def with_moments(self, mean: ArrayLike, std: ArrayLike, **bounds: ArrayLike) -> Marginal:
        """Shift and scale this distribution to other moments. `bounds` are ignored.

        In a field, the shape is that of the parameters averaged over the points.
        """
        return Rescaled(self._typical(), mean, std)

    def _typical(self) -> Self:
        """Return a copy with all parameters, the parent's too, averaged over the field's points."""
        typical = copy.copy(self)
        typical.parent = self.parent._typical()
        typical._own = averaged(self._own)
        typical.parameters = averaged(self.parameters)
        typical._bind({})
        return typical

    @abstractmethod
    def _prepare(self, native: Numbers) -> None:
        """Set `_scores`, the map from z to the parent's normal scores, and narrow the bounds."""

    def _bind(self, coordinates: Mapping[str, ArrayLike]) -> Numbers:
        """Evaluate and return the parameters at some points, and find the moments by quadrature.

        The std is infinite if the parent's is, unless both bounds are finite.
        """
        self.parent = self.parent.at(coordinates)
        self._own = evaluated(self._own, coordinates)
        self.lower = self.parent.lower
        self.upper = self.parent.upper
        self._prepare(self._own)
        self.mean, std = moments_by_quadrature(self.from_normal)
        # Quadrature gives a finite number even where the variance is infinite.
        has_variance = np.isfinite(self.parent.std) | np.isfinite(self.upper - self.lower)
        self.std = np.where(has_variance, std, np.inf)
        return evaluated(self.parameters, coordinates)

    def __repr__(self) -> str:
        own = ", ".join(f"{key}={shown(value)}" for key, value in self._own.items())
        return f"{self.name}({self.parent}, {own})"


class Truncated(_Derived):
    """Any distribution, cut off below `lower`, above `upper`, or both.

    The parent's parameters are those before the cut, and its `characteristic` fractile is taken
    after it.
    """

    name = "truncated"

    def __init__(
        self, parent: Any, *, lower: Parameter | None = None, upper: Parameter | None = None
    ) -> None:
        if lower is None and upper is None:
            raise InputError("a truncated distribution needs 'lower', 'upper' or both")
        super().__init__(parent, lower=lower, upper=upper)

    @property
    def characteristic_value(self) -> float | None:
        """The characteristic quantile after truncation.

        If the parent is a maximum or a minimum, it is the parent's value, which is defined for
        another reference period.
        """
        if isinstance(self.parent, _Extreme):
            return self.parent.characteristic_value
        return super().characteristic_value

    def _prepare(self, native: Numbers) -> None:
        """Map z to a standard normal variable that is truncated at the cuts' normal scores."""
        # In the parent's normal scores, the distribution is a truncated standard normal one.
        low = self.parent.to_normal(native["lower"]) if "lower" in native else np.asarray(-np.inf)
        high = self.parent.to_normal(native["upper"]) if "upper" in native else np.asarray(np.inf)
        require(
            (low < high) & (low < _FARTHEST_CUT) & (high > -_FARTHEST_CUT),
            "nothing of the distribution is left between these cuts",
        )
        self.lower = np.maximum(self.lower, native.get("lower", -np.inf))
        self.upper = np.minimum(self.upper, native.get("upper", np.inf))
        self._scores = Quantiles("truncnorm", (low, high), 0.0, 1.0, tabled=False)
        self._scores_in_bulk = Quantiles("truncnorm", (low, high), 0.0, 1.0)

    def from_normal_in_bulk(self, z: Floats) -> Floats:
        """Return x(z) for a large batch, with the truncated normal scores read from tables."""
        values = self.parent.from_normal_in_bulk(self._scores_in_bulk.from_normal_in_bulk(z))
        return np.clip(values, self.lower, self.upper)


class _Extreme(_Derived):
    """The maximum or the minimum of a parent distribution over independent periods."""

    def __init__(self, parent: Any, periods: Parameter) -> None:
        super().__init__(parent, periods=periods)

    @property
    def characteristic_value(self) -> float | None:
        """The parent's characteristic value.

        A design code defines that for one reference period, whatever the period of the analysis.
        """
        return self.parent.characteristic_value

    def _maximum_scores(self, native: Numbers) -> MaximumScores:
        """Return the map to the greatest of `periods` standard normal variables."""
        require(native["periods"] > 0, "the number of periods must be positive")
        return MaximumScores(native["periods"])


class Maximum(_Extreme):
    """The greatest value in `periods` independent periods, each with the distribution `parent`.

    Its distribution function is ``F(x) ** periods``. So 50 takes annual maxima to those of 50
    years, and 1/50 takes them back.
    """

    name = "maximum"

    def tail_doubt(self) -> Diagnostic | None:
        """Warn if the parent's mean is negative: the maximum is then the value nearest zero.

        Otherwise, or if a parameter varies in space, return the parent's warning, which may be
        None.
        """
        if self.varies or not np.any(self.parent.mean < 0):
            return super().tail_doubt()
        return NEGATIVE_MAXIMUM()

    def _prepare(self, native: Numbers) -> None:
        self._scores = self._maximum_scores(native)


class Minimum(_Extreme):
    """The least value in `periods` independent periods or parts: ``1 - (1 - F(x)) ** periods``."""

    name = "minimum"

    def _prepare(self, native: Numbers) -> None:
        self._scores = Mirrored(self._maximum_scores(native))
