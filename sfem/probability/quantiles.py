"""The map between a distribution and a standard normal variable, accurate far into both tails."""

import warnings
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.arrays import Floats, Ints

_REACH = 37.0  # beyond it, the normal tail probability is no longer a normal float
_FINE, _COARSE = (1 / 256, 1e-9), (1 / 8, 1e-5)  # a table's step, and the error in z that it may have
_MOST_TABLES = 25_000
_SLOW_FAMILIES = ("beta", "gamma", "truncnorm")


class Quantiles:
    """``location + scale * F⁻¹(Φ(z))`` for a scipy family by name, or for a frozen distribution.

    Where the inverse needs iteration, the middle of the range is read from a cubic table.
    """

    def __init__(self, family: Any, shapes: tuple[Floats, ...], location: ArrayLike, scale: ArrayLike) -> None:
        from scipy import stats

        self._family = getattr(stats, family) if isinstance(family, str) else family
        self._shapes = tuple(_collapsed(shape) for shape in shapes)
        self._location, self._scale = np.asarray(location), np.asarray(scale)
        self._is_slow, self._table_key = family in _SLOW_FAMILIES, None
        if self._is_slow and not any(np.ndim(shape) for shape in self._shapes):
            self._table_key = family, tuple(float(f"{shape:.13g}") for shape in self._shapes)

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        return self._location + self._scale * self._standard(np.asarray(z, dtype=float))

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        z = np.asarray(z, dtype=float)
        return self._scale * self._slope(z, self._standard(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values; infinite outside the support."""
        standard = (x - self._location) / self._scale
        with np.errstate(all="ignore"):
            below, above = self._family.cdf(standard, *self._shapes), self._family.sf(standard, *self._shapes)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def from_normal_in_bulk(self, z: Floats) -> Floats:
        """Physical values at (n, p) points, by a table for each shape where the p shapes differ."""
        if not self._tables_by_site:
            return self.from_normal(z)
        return self._location + self._scale * self._looked_up(z, *self._tables_by_site)

    @cached_property
    def _tables_by_site(self) -> tuple[Any, Ints] | None:
        if not self._is_slow or self._table_key:
            return None
        shapes, of_site = np.unique(np.vstack(np.broadcast_arrays(*self._shapes)), axis=1, return_inverse=True)
        if not 1 < shapes.shape[1] <= _MOST_TABLES:
            return None
        return Quantiles(self._family, tuple(shapes), 0.0, 1.0)._table(*_COARSE), of_site.ravel()

    def _table(self, step: float, tolerance: float) -> Any:
        from sfem.probability.table import QuantileTable

        def exact(z: Floats) -> tuple[Floats, Floats]:
            values = self._exact(z, self._shapes)
            return values, self._slope(z, values)

        return QuantileTable(exact, step, tolerance)

    def _standard(self, z: Floats) -> Floats:
        if self._table_key is None:
            return self._exact(z, self._shapes)
        return self._looked_up(z.reshape(-1, 1), _table(*self._table_key), np.zeros(1, np.int64)).reshape(z.shape)

    def _looked_up(self, z: Floats, table: Any, of_site: Ints) -> Floats:
        values = table(z, of_site)
        if (missed := np.isnan(values)).any():
            shapes = [np.broadcast_to(shape, z.shape)[missed] for shape in self._shapes]
            values[missed] = self._exact(z[missed], shapes)
        return values

    def _exact(self, z: Floats, shapes: Sequence[Floats]) -> Floats:
        z, *shapes = np.broadcast_arrays(z, *shapes)
        tail = special.ndtr(-np.minimum(np.abs(z), _REACH))
        values = np.empty(z.shape)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for side, inverse in ((z <= 0, self._family.ppf), (~(z <= 0), self._family.isf)):
                if side.any():
                    values[side] = inverse(tail[side], *(shape[side] for shape in shapes))
        return values

    def _slope(self, z: Floats, standard: Floats) -> Floats:
        with np.errstate(all="ignore"):
            slope = np.exp(-z * z / 2 - self._family.logpdf(standard, *self._shapes)) / np.sqrt(2 * np.pi)
        return np.where(np.isinf(slope), 0.0, slope)  # the value has rounded to a bound


@lru_cache(maxsize=64)
def _table(family: str, shapes: tuple[float, ...]) -> Any:
    return Quantiles(family, tuple(map(np.asarray, shapes)), 0.0, 1.0)._table(*_FINE)


def _collapsed(shape: Floats) -> Floats:
    """One number in place of an array that holds only it, up to round-off."""
    first = np.ravel(shape)[0]
    return np.asarray(first if np.allclose(shape, first, rtol=1e-12, atol=0) else shape)


class GumbelQuantiles:
    """The same map for the Gumbel distribution of maxima, in closed form."""

    def __init__(self, location: ArrayLike, scale: ArrayLike) -> None:
        self._location, self._scale = np.asarray(location), np.asarray(scale)

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        return self._location - self._scale * np.log(-special.log_ndtr(np.clip(z, -_REACH, _REACH)))

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        z = np.clip(z, -_REACH, _REACH)
        log_below = special.log_ndtr(z)
        return self._scale * (np.exp(-z * z / 2 - log_below) / -log_below / np.sqrt(2 * np.pi))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values."""
        with np.errstate(over="ignore"):
            return special.ndtri_exp(-np.exp((self._location - x) / self._scale))


class WeibullQuantiles:
    """The same map for the Weibull distribution, whose logarithm is a Gumbel distribution turned round."""

    def __init__(self, shape: ArrayLike, location: ArrayLike, scale: ArrayLike) -> None:
        self._location, self._gumbel = np.asarray(location), GumbelQuantiles(-np.log(scale), np.reciprocal(shape))

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        return self._location + self._excess(z)

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        return self._excess(z) * self._gumbel.slope(np.negative(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values; infinite outside the support."""
        with np.errstate(divide="ignore"):
            return -self._gumbel.to_normal(-np.log(np.maximum(x - self._location, 0)))

    def _excess(self, z: ArrayLike) -> Floats:
        return np.exp(-self._gumbel.from_normal(np.negative(z)))
