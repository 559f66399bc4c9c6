"""The map between a distribution and a standard normal variable, accurate far into both tails."""

import warnings
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Floats, Ints

_REACH = 37.0  # beyond it, the normal tail probability is no longer a normal float
_TRUSTED = 8.0
_FINE, _COARSE = (
    (1 / 256, 1e-9),
    (1 / 8, 1e-5),
)  # a table's step, and the error in z that it may have
_MOST_TABLES = 25_000
_SLOW_FAMILIES = ("beta", "gamma", "truncnorm", "t")


class QuantileMap(Protocol):
    """A rising function of a standard normal variable z, with its derivative and its inverse."""

    def from_normal(self, z: ArrayLike) -> Floats: ...
    def slope(self, z: ArrayLike) -> Floats: ...
    def to_normal(self, x: ArrayLike) -> Floats: ...


class Quantiles:
    """``location + scale * F⁻¹(Φ(z))`` for a scipy family by name, or for a frozen distribution.

    Where the inverse needs iteration, the middle of the range is read from a cubic table, if `tabled`.
    """

    def __init__(
        self,
        family: Any,
        shapes: tuple[Floats, ...],
        location: ArrayLike,
        scale: ArrayLike,
        *,
        tabled: bool = True,
    ) -> None:
        from scipy import stats

        self._family = getattr(stats, family) if isinstance(family, str) else family
        self._shapes = tuple(collapsed(shape) for shape in shapes)
        self._location, self._scale = np.asarray(location), np.asarray(scale)
        self._is_slow, self._table_key = tabled and family in _SLOW_FAMILIES, None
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
            below, above = (
                self._family.cdf(standard, *self._shapes),
                self._family.sf(standard, *self._shapes),
            )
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
        shapes, of_site = np.unique(
            np.vstack(np.broadcast_arrays(*self._shapes)), axis=1, return_inverse=True
        )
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
        return self._looked_up(
            z.reshape(-1, 1), _table(*self._table_key), np.zeros(1, np.int64)
        ).reshape(z.shape)

    def _looked_up(self, z: Floats, table: Any, of_site: Ints) -> Floats:
        values = table(z, of_site)
        if (missed := np.isnan(values)).any():
            shapes = [np.broadcast_to(shape, z.shape)[missed] for shape in self._shapes]
            values[missed] = self._exact(z[missed], shapes)
        return values

    def _exact(self, z: Floats, shapes: Sequence[Floats]) -> Floats:
        if getattr(self._family, "name", None) == "truncnorm":
            return _truncated_normal(np.clip(z, -_REACH, _REACH), *shapes)
        z, *shapes = np.broadcast_arrays(z, *shapes)
        tail = special.ndtr(-np.minimum(np.abs(z), _REACH))
        values = np.empty(z.shape)
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            for side, inverse in ((z <= 0, self._family.ppf), (~(z <= 0), self._family.isf)):
                if side.any():
                    values[side] = inverse(tail[side], *(shape[side] for shape in shapes))
        if (
            lost := ~np.isfinite(values) & (np.abs(z) > _TRUSTED)
        ).any():  # scipy's inverse gives up before 1e-300
            values[lost] = self._exact(
                0.9 * np.clip(z[lost], -_REACH, _REACH), [shape[lost] for shape in shapes]
            )
        return values

    def _slope(self, z: Floats, standard: Floats) -> Floats:
        with np.errstate(all="ignore"):
            slope = np.exp(-z * z / 2 - self._family.logpdf(standard, *self._shapes)) / np.sqrt(
                2 * np.pi
            )
        return np.where(np.isinf(slope), 0.0, slope)  # the value has rounded to a bound


def _truncated_normal(z: Floats, low: Floats, high: Floats) -> Floats:
    """The w with ``Φ(w) = Φ(low) Φ(-z) + Φ(high) Φ(z)``, from its smaller tail. scipy loses the upper one."""
    log_below, log_above = special.log_ndtr(z), special.log_ndtr(-z)
    below, above = (
        np.logaddexp(
            special.log_ndtr(sign * low) + log_above, special.log_ndtr(sign * high) + log_below
        )
        for sign in (1, -1)
    )
    return np.clip(
        np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above)), low, high
    )


@lru_cache(maxsize=64)
def _table(family: str, shapes: tuple[float, ...]) -> Any:
    return Quantiles(family, tuple(map(np.asarray, shapes)), 0.0, 1.0)._table(*_FINE)


def collapsed(shape: Floats) -> Floats:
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
    """The same map for the Weibull distribution or, with the negative of its shape, for the Fréchet distribution.

    The logarithm of the first is a Gumbel variable turned round, and that of the second is a Gumbel variable.
    """

    def __init__(self, shape: ArrayLike, location: ArrayLike, scale: ArrayLike) -> None:
        self._location, self._sign = np.asarray(location), -np.sign(shape)
        self._gumbel = GumbelQuantiles(self._sign * np.log(scale), 1 / np.abs(shape))

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        return self._location + self._excess(z)

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        return self._excess(z) * self._gumbel.slope(self._sign * np.asarray(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values; infinite outside the support."""
        with np.errstate(divide="ignore"):
            return self._sign * self._gumbel.to_normal(
                self._sign * np.log(np.maximum(x - self._location, 0))
            )

    def _excess(self, z: ArrayLike) -> Floats:
        return np.exp(self._sign * self._gumbel.from_normal(self._sign * np.asarray(z)))


class GevQuantiles:
    """``location + scale * (exp(shape * G) - 1) / shape`` for a standard Gumbel variable G; the shape may be 0."""

    def __init__(self, shape: Floats, location: Floats, scale: Floats) -> None:
        self._shape, self._location, self._scale, self._gumbel = (
            shape,
            location,
            scale,
            GumbelQuantiles(0.0, 1.0),
        )

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        gumbel = self._gumbel.from_normal(z)
        return self._location + self._scale * gumbel * special.exprel(self._shape * gumbel)

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        return (
            self._scale * np.exp(self._shape * self._gumbel.from_normal(z)) * self._gumbel.slope(z)
        )

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values; infinite outside the support."""
        standard = (np.asarray(x) - self._location) / self._scale
        with np.errstate(all="ignore"):
            gumbel = np.log1p(np.maximum(self._shape * standard, -1)) / self._shape
        return self._gumbel.to_normal(np.where(np.abs(self._shape) < 1e-100, standard, gumbel))


class TriangularQuantiles:
    """The same map for the triangular distribution. Each half is measured from its own bound."""

    def __init__(self, lower: Floats, mode: Floats, upper: Floats) -> None:
        self._lower, self._mode, self._upper, width = lower, mode, upper, upper - lower
        self._rise, self._fall, self._below_mode = (
            width * (mode - lower),
            width * (upper - mode),
            (mode - lower) / width,
        )

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        rising, distance = self._from_bound(z)
        return np.where(rising, self._lower + distance, self._upper - distance)

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        z = np.clip(z, -_REACH, _REACH)
        rising, distance = self._from_bound(z)
        return distance * _density_over_cdf(np.where(rising, z, -z)) / 2

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values; infinite outside the support."""
        x = np.clip(x, self._lower, self._upper)
        with np.errstate(all="ignore"):
            below = special.ndtri((x - self._lower) ** 2 / self._rise)
            above = special.ndtri((self._upper - x) ** 2 / self._fall)
        return np.where((x < self._mode) | (self._fall == 0), below, -above)

    def _from_bound(self, z: ArrayLike) -> tuple[Any, Floats]:
        rising = np.asarray(z) < special.ndtri(self._below_mode)
        return rising, np.sqrt(
            np.where(rising, self._rise, self._fall)
            * special.ndtr(np.where(rising, 1, -1) * np.asarray(z))
        )


class MaximumScores:
    """The map to the greatest of n standard normal variables: ``Φ(w) ** n = Φ(z)``, for any positive n."""

    def __init__(self, count: Floats) -> None:
        self._count = count

    def from_normal(self, z: ArrayLike) -> Floats:
        """The greatest value."""
        return special.ndtri_exp(special.log_ndtr(np.minimum(z, _REACH)) / self._count)

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        return (
            _density_over_cdf(np.minimum(z, _REACH))
            / _density_over_cdf(self.from_normal(z))
            / self._count
        )

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values."""
        return special.ndtri_exp(special.log_ndtr(x) * self._count)


class Mirrored:
    """The map of the negative of a variable."""

    def __init__(self, quantiles: QuantileMap) -> None:
        self._quantiles = quantiles

    def from_normal(self, z: ArrayLike) -> Floats:
        """Physical values."""
        return -self._quantiles.from_normal(np.negative(z))

    def slope(self, z: ArrayLike) -> Floats:
        """The derivative of `from_normal`."""
        return self._quantiles.slope(np.negative(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Standard normal values."""
        return -self._quantiles.to_normal(np.negative(x))


def _density_over_cdf(z: Floats) -> Floats:
    return np.exp(-z * z / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
