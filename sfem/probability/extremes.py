"""The distributions of extreme values."""

from typing import Any

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.probability.base import ByQuantiles, Numbers, require
from sfem.probability.quantiles import GevQuantiles, GumbelQuantiles, Mirrored, WeibullQuantiles
from sfem.probability.shapes import frechet_shape, gev_from_l_moments, gev_moments, weibull_shape

_GUMBEL_STD = np.pi / np.sqrt(6)  # of the standard Gumbel distribution

NEGATIVE_GUMBEL = Message(
    "distribution.negative_gumbel",
    "is a Gumbel distribution of maxima with a negative mean, "
    "so its long tail points towards zero.",
    "If its low values cause failure, as those of a downward load do, that is unsafe: "
    "use gumbel_min. If its high values do, as those of a water level do, keep it; "
    "gev with shape = 0 is the same without this warning.",
)


class Gumbel(ByQuantiles):
    """The Gumbel distribution of maxima.

    Give `mean` with `std` or `cov`, or give `location` and `scale`.

    ``F(x) = exp(-exp(-(x - location) / scale))``
    """

    name = "gumbel"
    _native = ("location", "scale")

    def tail_doubt(self) -> Diagnostic | None:
        """Warn if the mean is negative, since the long tail then points towards zero.

        Return None if it is not negative, or if a parameter varies in space.
        """
        if self.varies or not np.any(self.mean < 0):
            return None
        return NEGATIVE_GUMBEL()

    def _native_from_moments(self, given: Numbers) -> Numbers:
        return {
            "location": self.mean - np.euler_gamma * self.std / _GUMBEL_STD,
            "scale": self.std / _GUMBEL_STD,
        }

    def _moments_from_native(self, native: Numbers) -> tuple[Floats, Floats]:
        return native["location"] + np.euler_gamma * native["scale"], _GUMBEL_STD * native["scale"]

    def _prepare(self, native: Numbers) -> None:
        self._quantiles = GumbelQuantiles(native["location"], native["scale"])


class GumbelMin(ByQuantiles):
    """The Gumbel distribution of minima.

    Give `mean` with `std` or `cov`, or give `location` and `scale`.

    ``F(x) = 1 - exp(-exp((x - location) / scale))``
    """

    name = "gumbel_min"
    _native = ("location", "scale")

    def _native_from_moments(self, given: Numbers) -> Numbers:
        return {
            "location": self.mean + np.euler_gamma * self.std / _GUMBEL_STD,
            "scale": self.std / _GUMBEL_STD,
        }

    def _moments_from_native(self, native: Numbers) -> tuple[Floats, Floats]:
        return native["location"] - np.euler_gamma * native["scale"], _GUMBEL_STD * native["scale"]

    def _prepare(self, native: Numbers) -> None:
        self._quantiles = Mirrored(GumbelQuantiles(-native["location"], native["scale"]))


class Weibull(ByQuantiles):
    """The Weibull distribution of minima.

    Give `mean` with `std` or `cov`, or give `shape` and `scale`.

    ``F(x) = 1 - exp(-((x - lower) / scale) ** shape)``, and `lower` is 0 by default.
    """

    name = "weibull"
    _native = ("shape", "scale")
    _allows = ("lower",)
    _default_lower = 0.0

    def _native_from_moments(self, given: Numbers) -> Numbers:
        excess = self._above_lower()
        shape = weibull_shape(self.std / excess)
        return {"shape": shape, "scale": excess / special.gamma(1 + 1 / shape)}

    def _moments_from_native(self, native: Numbers) -> tuple[Floats, Floats]:
        require(native["shape"] > 0, "must be positive", "shape")
        return _moments_of_power(-1 / native["shape"], self.lower, native["scale"])

    def _prepare(self, native: Numbers) -> None:
        self._quantiles = WeibullQuantiles(native["shape"], self.lower, native["scale"])


class Frechet(ByQuantiles):
    """The Fréchet distribution of maxima.

    Give `mean` with `std` or `cov`, or give `shape` and `scale`.

    ``F(x) = exp(-((x - lower) / scale) ** -shape)``, and `lower` is 0 by default.
    """

    name = "frechet"
    _native = ("shape", "scale")
    _allows = ("lower",)
    _default_lower = 0.0

    def _native_from_moments(self, given: Numbers) -> Numbers:
        excess = self._above_lower()
        shape = frechet_shape(self.std / excess)
        return {"shape": shape, "scale": excess / special.gamma(1 - 1 / shape)}

    def _moments_from_native(self, native: Numbers) -> tuple[Floats, Floats]:
        require(native["shape"] > 1, "must be above 1, or the mean is infinite", "shape")
        return _moments_of_power(1 / native["shape"], self.lower, native["scale"])

    def _prepare(self, native: Numbers) -> None:
        self._quantiles = WeibullQuantiles(-native["shape"], self.lower, native["scale"])


class GEV(ByQuantiles):
    """The generalised extreme value distribution.

    Give `shape`, and either the moments or `location` and `scale`.

    ``F(x) = exp(-(1 + shape * (x - location) / scale) ** (-1 / shape))``. A positive shape gives a
    heavy upper tail and a negative one an upper bound; scipy's ``genextreme`` has the opposite
    sign.
    """

    name = "gev"
    _native = ("location", "scale")
    _needs = ("shape",)

    def _fitted(self, values: Floats) -> dict[str, Any]:
        """Fit the moments if the shape is given, or else all three parameters by L-moments."""
        return super()._fitted(values) if "shape" in self.parameters else gev_from_l_moments(values)

    def _native_from_moments(self, given: Numbers) -> Numbers:
        require(
            given["shape"] < 0.5,
            "must be below 0.5 for a finite std; else give 'location' and 'scale'",
            "shape",
        )
        mean, std = gev_moments(given["shape"])
        return {"location": self.mean - self.std * mean / std, "scale": self.std / std}

    def _moments_from_native(self, native: Numbers) -> tuple[Floats, Floats]:
        require(native["shape"] < 1, "must be below 1, or the mean is infinite", "shape")
        mean, std = gev_moments(native["shape"])
        return native["location"] + native["scale"] * mean, native["scale"] * std

    def _prepare(self, native: Numbers) -> None:
        """Set up the map x(z), and the lower or upper bound that the sign of the shape implies."""
        shape = native["shape"]
        location = native["location"]
        scale = native["scale"]
        with np.errstate(divide="ignore", over="ignore"):
            bound = location - scale / shape
        self.lower = np.where(shape > 0, bound, -np.inf)
        self.upper = np.where(shape < 0, bound, np.inf)
        self._quantiles = GevQuantiles(shape, location, scale)


def _moments_of_power(exponent: Floats, lower: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Return the mean and std of ``lower + scale * exp(exponent * G)``, G standard Gumbel."""
    mean, std = gev_moments(exponent)
    return lower + scale * (1 + exponent * mean), scale * np.abs(exponent) * std
