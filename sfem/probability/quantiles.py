"""Maps x = F⁻¹(Φ(z)) from a standard normal variable, accurate far into both tails."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sfem.basics.arrays import Bools, Floats, Ints

_REACH = 37.0  # beyond this |z|, the tail probability underflows to a subnormal float
_TRUSTED = 8.0  # beyond this |z|, a quantile that is not finite is taken for a failure of scipy
# A table's step in z, and the error in z that it may have.
_FINE = (1 / 256, 1e-9)  # one table serves all points
_COARSE = (1 / 8, 1e-5)  # the points of a field have tables of their own
_MOST_TABLES = 25_000
_SLOW_FAMILIES = ("beta", "gamma", "truncnorm", "t")

_Table = Callable[[Floats, Ints], Floats]
"""A `QuantileTable`. Its module loads numba, and so is imported only when a table is built."""


class QuantileMap(Protocol):
    """An increasing function x(z) of a standard normal variable."""

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return x(z)."""

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return the inverse, z(x)."""


class Quantiles:
    """The map ``location + scale * F⁻¹(Φ(z))`` for a scipy family's name or a frozen distribution.

    Where the inverse needs iteration, the middle of the range is read from a cubic table, if
    `tabled`.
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
        self._location = np.asarray(location)
        self._scale = np.asarray(scale)
        self._is_slow = tabled and family in _SLOW_FAMILIES
        # Shapes that are the same at every point have one table, which is cached under this key.
        self._table_key = None
        if self._is_slow and not any(np.ndim(shape) for shape in self._shapes):
            self._table_key = family, tuple(float(f"{shape:.13g}") for shape in self._shapes)

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        return self._location + self._scale * self._standard(np.asarray(z, dtype=float))

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        z = np.asarray(z, dtype=float)
        return self._scale * self._slope(z, self._standard(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x), from the smaller tail probability. It is infinite outside the support."""
        standard = (x - self._location) / self._scale
        with np.errstate(all="ignore"):
            below = self._family.cdf(standard, *self._shapes)
            above = self._family.sf(standard, *self._shapes)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def from_normal_in_bulk(self, z: Floats) -> Floats:
        """Return x(z) for n samples at p points, (n, p).

        If the shape parameters vary over the points and the inverse is slow, each distinct set of
        them has a table, accurate to 1e-5 in z. Otherwise this is `from_normal`.
        """
        if not self._tables_by_point:
            return self.from_normal(z)
        return self._location + self._scale * self._looked_up(z, *self._tables_by_point)

    @cached_property
    def _tables_by_point(self) -> tuple[_Table, Ints] | None:
        """The quantile tables for each distinct set of shape parameters, and each point's index.

        None if the inverse is fast, if one table serves all points, or if too many are needed.
        """
        if not self._is_slow or self._table_key:
            return None
        shapes, table_of_point = np.unique(
            np.vstack(np.broadcast_arrays(*self._shapes)), axis=1, return_inverse=True
        )
        if not 1 < shapes.shape[1] <= _MOST_TABLES:
            return None
        distinct = Quantiles(self._family, tuple(shapes), 0.0, 1.0)
        return distinct._tabulate(*_COARSE), table_of_point.ravel()

    def _tabulate(self, step: float, tolerance: float) -> _Table:
        """Build the cubic table of the standard quantiles, with a function for each set of shapes.

        `step` is its spacing in z, and `tolerance` the error in z that it may have.
        """
        from sfem.probability.table import QuantileTable

        def exact(z: Floats) -> tuple[Floats, Floats]:
            values = self._exact(z, self._shapes)
            return values, self._slope(z, values)

        return QuantileTable(exact, step, tolerance)

    def _standard(self, z: Floats) -> Floats:
        """Return the standard quantiles: those for a location of 0 and a scale of 1."""
        if self._table_key is None:
            return self._exact(z, self._shapes)
        table = _shared_table(*self._table_key)
        return self._looked_up(z.reshape(-1, 1), table, np.zeros(1, np.int64)).reshape(z.shape)

    def _looked_up(self, z: Floats, table: _Table, table_of_point: Ints) -> Floats:
        """Read (n, p) standard quantiles from a table, and compute those that it lacks."""
        values = table(z, table_of_point)
        missed = np.isnan(values)
        if missed.any():
            shapes = [np.broadcast_to(shape, z.shape)[missed] for shape in self._shapes]
            values[missed] = self._exact(z[missed], shapes)
        return values

    def _exact(self, z: Floats, shapes: Sequence[Floats]) -> Floats:
        """Compute the standard quantiles with scipy's inverse for the nearer tail.

        They are F⁻¹(Φ(z)) for a location of 0, a scale of 1 and the shape parameters `shapes`. z is
        clipped to ±37. Where scipy fails beyond |z| = 8, z is moved towards 0 until it succeeds.
        """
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
        # scipy's inverse gives up before a probability of 1e-300. Move those z inward.
        lost = ~np.isfinite(values) & (np.abs(z) > _TRUSTED)
        if lost.any():
            values[lost] = self._exact(
                0.9 * np.clip(z[lost], -_REACH, _REACH), [shape[lost] for shape in shapes]
            )
        return values

    def _slope(self, z: Floats, standard: Floats) -> Floats:
        """Return the derivative φ(z) / f(x) of the `standard` quantiles x at `z`.

        f is the density for a location of 0 and a scale of 1. An infinite slope is returned as 0.
        """
        with np.errstate(all="ignore"):
            log_density = self._family.logpdf(standard, *self._shapes)
            slope = np.exp(-z * z / 2 - log_density) / np.sqrt(2 * np.pi)
        return np.where(np.isinf(slope), 0.0, slope)  # the value has rounded to a bound


def _truncated_normal(z: Floats, low: Floats, high: Floats) -> Floats:
    """Return the quantiles w of a standard normal variable that is cut at `low` and `high`.

    They solve ``Φ(w) = Φ(low) Φ(-z) + Φ(high) Φ(z)``. Each is found from its smaller tail, since
    scipy's own inverse loses the upper one.
    """
    log_below = special.log_ndtr(z)
    log_above = special.log_ndtr(-z)
    # ln Φ(w) and ln Φ(-w).
    below = np.logaddexp(special.log_ndtr(low) + log_above, special.log_ndtr(high) + log_below)
    above = np.logaddexp(special.log_ndtr(-low) + log_above, special.log_ndtr(-high) + log_below)
    sign = np.where(below < above, 1, -1)
    return np.clip(sign * special.ndtri_exp(np.minimum(below, above)), low, high)


@lru_cache(maxsize=64)
def _shared_table(family: str, shapes: tuple[float, ...]) -> _Table:
    """Return the cached, finely spaced quantile table of a scipy family with these `shapes`."""
    return Quantiles(family, tuple(map(np.asarray, shapes)), 0.0, 1.0)._tabulate(*_FINE)


def collapsed(shape: Floats) -> Floats:
    """Reduce an array to one number if its entries are equal up to round-off.

    Otherwise return it unchanged.
    """
    first = np.ravel(shape)[0]
    return np.asarray(first if np.allclose(shape, first, rtol=1e-12, atol=0) else shape)


class GumbelQuantiles:
    """The map ``x = location - scale * ln(-ln Φ(z))`` of the Gumbel distribution of maxima."""

    def __init__(self, location: ArrayLike, scale: ArrayLike) -> None:
        self._location = np.asarray(location)
        self._scale = np.asarray(scale)

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        return self._location - self._scale * np.log(-special.log_ndtr(np.clip(z, -_REACH, _REACH)))

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        z = np.clip(z, -_REACH, _REACH)
        log_below = special.log_ndtr(z)
        return self._scale * (np.exp(-z * z / 2 - log_below) / -log_below / np.sqrt(2 * np.pi))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x)."""
        with np.errstate(over="ignore"):
            return special.ndtri_exp(-np.exp((self._location - x) / self._scale))


class WeibullQuantiles:
    """The map x(z) of the Weibull distribution or, for a negative shape, of the Fréchet one.

    ln(x - location) is a Gumbel variable: of minima for Weibull, and of maxima for Fréchet.
    """

    def __init__(self, shape: ArrayLike, location: ArrayLike, scale: ArrayLike) -> None:
        self._location = np.asarray(location)
        self._sign = -np.sign(shape)
        self._gumbel = GumbelQuantiles(self._sign * np.log(scale), 1 / np.abs(shape))

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        return self._location + self._excess(z)

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        return self._excess(z) * self._gumbel.slope(self._sign * np.asarray(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x), which is infinite outside the support."""
        with np.errstate(divide="ignore"):
            log_excess = np.log(np.maximum(x - self._location, 0))
            return self._sign * self._gumbel.to_normal(self._sign * log_excess)

    def _excess(self, z: ArrayLike) -> Floats:
        """Return x(z) - location."""
        return np.exp(self._sign * self._gumbel.from_normal(self._sign * np.asarray(z)))


class GevQuantiles:
    """The map ``x = location + scale * (exp(shape * G) - 1) / shape`` of the GEV distribution.

    G(z) is a standard Gumbel variable. The shape may be 0.
    """

    def __init__(self, shape: Floats, location: Floats, scale: Floats) -> None:
        self._shape = shape
        self._location = location
        self._scale = scale
        self._gumbel = GumbelQuantiles(0.0, 1.0)

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        gumbel = self._gumbel.from_normal(z)
        return self._location + self._scale * gumbel * special.exprel(self._shape * gumbel)

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        return (
            self._scale * np.exp(self._shape * self._gumbel.from_normal(z)) * self._gumbel.slope(z)
        )

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x), which is infinite outside the support."""
        standard = (np.asarray(x) - self._location) / self._scale
        with np.errstate(all="ignore"):
            gumbel = np.log1p(np.maximum(self._shape * standard, -1)) / self._shape
        return self._gumbel.to_normal(np.where(np.abs(self._shape) < 1e-100, standard, gumbel))


class TriangularQuantiles:
    """The map x(z) of the triangular distribution.

    For accuracy in the tails, x is measured from the bound on its own side of the mode.
    """

    def __init__(self, lower: Floats, mode: Floats, upper: Floats) -> None:
        self._lower = lower
        self._mode = mode
        self._upper = upper
        width = upper - lower
        # Below the mode F = (x - lower)² / rise, and above it 1 - F = (upper - x)² / fall.
        self._rise = width * (mode - lower)
        self._fall = width * (upper - mode)
        self._below_mode = (mode - lower) / width

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return the physical values x(z)."""
        rising, distance = self._from_bound(z)
        return np.where(rising, self._lower + distance, self._upper - distance)

    def slope(self, z: ArrayLike) -> Floats:
        """Return dx/dz."""
        z = np.clip(z, -_REACH, _REACH)
        rising, distance = self._from_bound(z)
        return distance * _density_over_cdf(np.where(rising, z, -z)) / 2

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return z(x), which is infinite outside the support."""
        x = np.clip(x, self._lower, self._upper)
        with np.errstate(all="ignore"):
            below = special.ndtri((x - self._lower) ** 2 / self._rise)
            above = special.ndtri((self._upper - x) ** 2 / self._fall)
        return np.where((x < self._mode) | (self._fall == 0), below, -above)

    def _from_bound(self, z: ArrayLike) -> tuple[Bools, Floats]:
        """Return whether x(z) lies below the mode, and its distance from the bound on that side."""
        rising = np.asarray(z) < special.ndtri(self._below_mode)
        tail = special.ndtr(np.where(rising, 1, -1) * np.asarray(z))
        return rising, np.sqrt(np.where(rising, self._rise, self._fall) * tail)


class MaximumScores:
    """The map w(z) to the greatest of n standard normal variables: Φ(w)ⁿ = Φ(z), for any n > 0."""

    def __init__(self, count: Floats) -> None:
        self._count = count

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return w(z)."""
        return special.ndtri_exp(special.log_ndtr(np.minimum(z, _REACH)) / self._count)

    def slope(self, z: ArrayLike) -> Floats:
        """Return dw/dz."""
        return (
            _density_over_cdf(np.minimum(z, _REACH))
            / _density_over_cdf(self.from_normal(z))
            / self._count
        )

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return the inverse, z(w)."""
        return special.ndtri_exp(special.log_ndtr(x) * self._count)


class Mirrored:
    """The map of the negative of a variable: -x(-z), for a given map x(z)."""

    def __init__(self, quantiles: QuantileMap) -> None:
        self._quantiles = quantiles

    def from_normal(self, z: ArrayLike) -> Floats:
        """Return -x(-z)."""
        return -self._quantiles.from_normal(np.negative(z))

    def slope(self, z: ArrayLike) -> Floats:
        """Return the derivative of `from_normal`."""
        return self._quantiles.slope(np.negative(z))

    def to_normal(self, x: ArrayLike) -> Floats:
        """Return the inverse of `from_normal`."""
        return -self._quantiles.to_normal(np.negative(x))


def _density_over_cdf(z: Floats) -> Floats:
    """Return φ(z) / Φ(z), without underflow in the lower tail."""
    return np.exp(-z * z / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
