"""A field's correlation matrix, computed entry by entry so that it need never be stored."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import at_key
from sfem.fields.kernels import Exponential, Gaussian, SeparableExponential
from sfem.fields.translation import CorrelationOf, TranslationField
from sfem.probability.base import Marginal
from sfem.probability.nataf import hermite_coefficients, invert_series, series_correlation
from sfem.runtime.memory import require_memory

DENSE_LIMIT = 4500
"""The most points whose matrix is stored whole."""

_ENTRIES_AT_ONCE = 1 << 16
_TABLE_POINTS = 1025
_NEAR_MISS = 0.01  # by how much a correlation may exceed the greatest that two shapes can have


class Correlation:
    """The correlation matrix of a field, or of its underlying normal field, at some points.

    `of` is ``"field"`` or ``"gaussian"``. Where the kernel describes the other of the two, Nataf's
    relation, or its inverse, converts it.

    Attributes
    ----------
    points
        (p, axes) coordinates, scaled by the kernel, without the axes along which the field is
        constant.
    stationary
        Whether the correlation depends on the lag alone. The Nataf relation of a marginal whose
        shape varies does not.
    """

    def __init__(
        self, field: TranslationField, marginal: Marginal, points: Floats, of: CorrelationOf
    ) -> None:
        scaled = field.kernel.scaled(points - points.min(axis=0))
        varying = np.ptp(scaled, axis=0) > 1e-12 * np.abs(scaled).max()
        self.points: Floats = scaled[:, varying] if varying.any() else np.zeros((len(points), 1))
        self._kernel = field.kernel
        self._varying = varying

        # A marginal with one Hermite term is normal, and needs no conversion.
        self._nataf: Literal["none", "forward", "inverse"] = "none"
        self._coefficients = np.ones(1)
        self._table = None
        if of != field.correlation_of:
            self._coefficients = shape_coefficients(marginal)
        if len(self._coefficients) > 1:
            self._nataf = "forward" if of == "field" else "inverse"
        self.stationary = self._coefficients.ndim == 1
        if self._nataf == "inverse" and self.stationary:
            self._table = _inverse_table(self._coefficients)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_separable(self) -> bool:
        """True if it is stationary, and a function of exp(-Σ|Δ|) over one or more axes."""
        on_a_line = isinstance(self._kernel, Exponential) and self.points.shape[1] == 1
        return self.stationary and (on_a_line or isinstance(self._kernel, SeparableExponential))

    @property
    def is_markov(self) -> bool:
        """True if it is exp(-Σ|Δ|) itself, which is a Markov process along each axis."""
        return self.is_separable and self._nataf == "none"

    @property
    def gaussian_length(self) -> float | None:
        """The ℓ of the nearest exp(-‖Δ/ℓ‖²), or None unless the kernel is Gaussian and stationary.

        It is 1, unless Nataf's relation changes the correlation.
        """
        if not self.stationary or not isinstance(self._kernel, Gaussian):
            return None
        squares = np.linspace(4, 0, 401)
        return float(np.sqrt(np.interp(np.exp(-1), self.at_lags([np.sqrt(squares)]), squares)))

    def subset(self, chosen: Ints) -> "Correlation":
        """Return the same correlation at the chosen points, in their order."""
        part = copy.copy(self)
        part.points = self.points[chosen]
        part._coefficients = (
            self._coefficients if self.stationary else self._coefficients[:, chosen]
        )
        return part

    def around(self, offsets: Floats) -> "Correlation":
        """Return the same correlation at (k, dimension) offsets from each point in turn.

        The result has k points for each present one. The offsets are in the model's axes.
        """
        part = self.subset(np.repeat(np.arange(len(self)), len(offsets)))
        if self._varying.any():
            part.points += np.tile(self._kernel.scaled(offsets)[:, self._varying], (len(self), 1))
        return part

    def at_offsets(self, offsets: Floats) -> Floats:
        """Evaluate a stationary correlation at (..., dimension) lags in the model's axes."""
        return self.at_lags(list(np.moveaxis(self._kernel.scaled(offsets), -1, 0)))

    def at_lags(self, components: list[Floats]) -> Floats:
        """Evaluate a stationary correlation at scaled lags, given as one array for each axis."""
        given = self._kernel.of_components(components)
        if self._table is not None:
            return np.asarray(self._table(given))
        if self._nataf == "none":
            return given
        return series_correlation(self._coefficients, self._coefficients, given)

    def between(self, first: Ints, second: Ints) -> Floats:
        """Return the entries at two arrays of point numbers, which broadcast together."""
        lags = [axis[first] - axis[second] for axis in self.points.T]
        if self.stationary:
            return self.at_lags(lags)
        pair = (self._coefficients[:, first], self._coefficients[:, second])
        given = self._kernel.of_components(lags)
        if self._nataf == "forward":
            return series_correlation(*pair, given)
        # Two unlike shapes are never quite fully correlated, though a smooth kernel asks that of
        # neighbours.
        reachable = np.minimum(given, series_correlation(*pair, 1.0))
        with at_key("correlation_of"):
            return invert_series(*pair, np.where(given - reachable < _NEAR_MISS, reachable, given))

    def rows(self, chosen: Ints) -> Floats:
        """Return the chosen rows of the matrix."""
        require_memory(
            8 * len(chosen) * len(self), f"The correlation matrix of {len(self):,} points"
        )
        rows = np.empty((len(chosen), len(self)))
        for part in pieces(len(chosen), len(self)):
            rows[part] = self.between(chosen[part, None], np.arange(len(self))[None])
        return rows

    def dense(self) -> Floats:
        """Return the whole matrix."""
        return self.rows(np.arange(len(self)))


class NormalKernel:
    """The correlation of a field's normal score, as a function of scaled lags.

    The lags are given as one array for each axis. With ``correlation_of="field"`` it inverts
    Nataf's relation for `marginal`, or for its mean shape if that varies.
    """

    def __init__(self, field: TranslationField, marginal: Marginal) -> None:
        self._kernel = field.kernel
        self._table = None
        if field.correlation_of == "field":
            shape = mean_shape(marginal)
            if len(shape) > 1:
                self._table = _inverse_table(shape)

    @property
    def is_product(self) -> bool:
        """True if the part that varies with height is a product of one factor for each axis."""
        return self._table is None and self._kernel.is_product

    def __call__(self, components: Sequence[Floats]) -> Floats:
        given = self._kernel.of_components(components)
        return given if self._table is None else np.asarray(self._table(given))


def pieces(count: int, width: int, entries: int = _ENTRIES_AT_ONCE) -> Iterator[slice]:
    """Yield slices of `count` rows of `width` numbers, each of about `entries` numbers.

    By default a slice fits in the processor's cache.
    """
    step = max(entries // width, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def shape_coefficients(marginal: Marginal) -> Floats:
    """Return the Hermite coefficients of a marginal's standardised value in its normal score.

    They begin at order 1, and their squares sum to one. They are (terms, p), or (terms,) if they
    are the same at all p points.
    """
    coefficients = hermite_coefficients(marginal)
    columns = coefficients.reshape(len(coefficients), -1)
    return columns[:, 0] if np.ptp(columns, axis=1).max() < 1e-9 else columns


def mean_shape(marginal: Marginal) -> Floats:
    """Return a marginal's (terms,) Hermite coefficients, averaged over its points and normalised.

    They expand the standardised value in the normal score, from order 1. The average is rescaled so
    that their squares sum to one.
    """
    coefficients = hermite_coefficients(marginal)
    mean = coefficients.reshape(len(coefficients), -1).mean(axis=1)
    return mean / np.linalg.norm(mean)


def _inverse_table(coefficients: Floats) -> Callable[[Floats], Floats]:
    """Tabulate the inverse Nataf relation on [0, 1] as a spline, for millions of pairs.

    It maps a physical correlation to that of the normal scores, for two marginals with these
    Hermite `coefficients`.
    """
    from scipy.interpolate import CubicSpline

    normal = np.linspace(0, 1, _TABLE_POINTS)
    return CubicSpline(series_correlation(coefficients, coefficients, normal), normal)
