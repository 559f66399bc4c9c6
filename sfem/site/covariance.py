"""The statistical model of a layer, and the covariance of its data.

The logarithms of the values are y = Xβ + σ (g + h + offset of the sounding + noise). All
covariances here are divided by σ².

The soil varies on two scales. The local field g varies in plan and with depth. The regional field h
varies in plan only, with the correlation exp(−2d/θr): it is the level of the whole layer at one
place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError, unknown
from sfem.fields.kernels import KERNELS, Kernel
from sfem.fields.universal_kriging import UniversalKriging
from sfem.site.layer import Layer

PRODUCT = "separable_exponential"
"""The name of the kernel exp(−2d/θh) exp(−2|Δz|/θv), with d the distance in plan."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_ROUNDING = 6  # decimals to which lags are compared
_JITTER = 1e-8


class Parameters(NamedTuple):
    """The parameters of a layer's covariance.

    `vertical`, `horizontal` and `regional_scale` are the scales of fluctuation θv, θh and θr.
    `noise`, `offset` and `regional` are the standard deviations of a value's error, of a sounding's
    error and of h, each divided by σ.
    """

    vertical: float
    horizontal: float
    noise: float
    offset: float
    regional: float = 0.0
    regional_scale: float = 50.0

    @property
    def local(self) -> "Parameters":
        """These parameters without the regional field."""
        return self._replace(regional=0.0)

    def regional_covariance(self, distance: Floats) -> Floats:
        """Return the regional field's covariance over σ², at some distances in plan."""
        return self.regional**2 * np.exp(-2 * distance / self.regional_scale)

    def level_covariance(self, distances: Floats) -> Floats:
        """Return the (S, S) covariance over σ² of the regional field plus the soundings' offsets.

        Both shift whole soundings. `distances` are those between the S soundings.
        """
        return self.regional_covariance(distances) + self.offset**2 * np.eye(len(distances))

    @property
    def nugget(self) -> float:
        """The variance of the noise over that of the local field, σ², plus 1e-8."""
        return self.noise**2 + _JITTER


@dataclass(frozen=True)
class Model:
    """The assumed kernel of a layer, and its ``"linear"`` or ``"constant"`` trend in elevation."""

    correlation: str = PRODUCT
    trend: str = "linear"

    def __post_init__(self) -> None:
        if self.correlation not in KERNELS:
            raise unknown("correlation", self.correlation, KERNELS, "correlation")
        if self.trend not in ("linear", "constant"):
            raise unknown("trend", self.trend, ("linear", "constant"), "trend")

    @property
    def terms(self) -> int:
        """The number of the trend's coefficients."""
        return 2 if self.trend == "linear" else 1

    def design(self, z: Floats, centre: float) -> Floats:
        """Return the design matrix X: [1, z − centre], or [1] for a constant trend."""
        return np.column_stack([np.ones_like(z), z - centre])[:, : self.terms]

    def kernel(self, parameters: Parameters) -> Kernel:
        """Return the kernel of the local field, on the axes (distance in plan, elevation)."""
        return KERNELS[self.correlation](
            scale_of_fluctuation=[parameters.horizontal, parameters.vertical]
        )

    def between_bins(
        self, parameters: Parameters, distance: Floats, lag: Floats, height: float
    ) -> Floats:
        """Return the covariance over σ² of the soil's averages over two depth intervals (bins).

        It includes the local and the regional field. The bins have this `height`, and lie
        `distance` apart in plan and `lag` ≥ 0 in elevation, a multiple of the height.
        """
        local = self._local_covariance(parameters, distance, lag, height)
        return local + parameters.regional_covariance(distance) if parameters.regional else local

    def _local_covariance(
        self, parameters: Parameters, distance: Floats, lag: Floats, height: float
    ) -> Floats:
        """The covariance over σ² of the local field's averages over two depth intervals (bins).

        It is the kernel's mean over the vertical lag, weighted by a triangle. For the product
        kernel, with a = 2 height/θv, that is 2(a − 1 + e⁻ᵃ)/a² at no lag, and otherwise ((1 −
        e⁻ᵃ)/a)² exp(−2(lag − height)/θv).
        """
        if self.correlation == PRODUCT:
            vertical = np.exp(-2 * np.maximum(lag - height, 0) / parameters.vertical)
            a = 2 * height / parameters.vertical
            if a:
                vertical = np.where(
                    lag < height / 2,
                    2 * (a + np.expm1(-a)) / a**2,
                    vertical * (np.expm1(-a) / a) ** 2,
                )
            return np.asarray(np.exp(-2 * distance / parameters.horizontal) * vertical)
        kernel = self.kernel(parameters)
        across, down = kernel.length
        if not height:
            return kernel.of_components([distance / across, lag / down])

        # Integrate over both halves of the triangle by Gauss's rule.
        t = (_NODES + 1) / 2
        shifts = np.concatenate([-t, t])
        weights = np.tile(_WEIGHTS * (1 - t) / 2, 2)
        lags = [distance[..., None] / across, (lag[..., None] + height * shifts) / down]
        return kernel.of_components(lags) @ weights


class Lags:
    """The distinct lags between two sets of (n, 3) points, so that each is evaluated once."""

    def __init__(self, first: Floats, second: Floats) -> None:
        distances, distance_index = _distinct_distances(first[:, :2], second[:, :2])
        lags, lag_index = _distinct_distances(first[:, 2:], second[:, 2:])

        # Number the pairs of a distance and a lag: all of them if they are few, or else those in
        # use.
        self.index = distance_index * len(lags) + lag_index
        if len(distances) * len(lags) <= distance_index.size:
            pairs = np.arange(len(distances) * len(lags))
        else:
            pairs, index = np.unique(self.index, return_inverse=True)
            self.index = index.reshape(distance_index.shape)
        self._distance = distances[pairs // len(lags)]
        self._lag = lags[pairs % len(lags)]

    def covariance(self, model: Model, parameters: Parameters, height: float) -> Floats:
        """Return the (n, m) covariance over σ² of the soil's averages over `height` at the points.

        It includes the local and the regional field.
        """
        return model.between_bins(parameters, self._distance, self._lag, height)[self.index]


def _distinct_distances(first: Floats, second: Floats) -> tuple[Floats, Ints]:
    """The distinct distances between n and m points, and each pair's (n, m) index among them."""
    first_places, first_index = np.unique(first, axis=0, return_inverse=True)
    second_places, second_index = np.unique(second, axis=0, return_inverse=True)
    gaps = np.linalg.norm(first_places[:, None] - second_places[None], axis=-1).round(_ROUNDING)
    distances, index = np.unique(gaps, return_inverse=True)
    return distances, index.reshape(gaps.shape)[np.ix_(first_index.ravel(), second_index.ravel())]


class LayerCovariance:
    """The dense covariance C of a layer's data, for cross-validation and for prediction."""

    def __init__(self, layer: Layer, model: Model, centre: float) -> None:
        self.layer = layer
        self.model = model
        self.centre = centre
        self.design = model.design(layer.z, centre)
        if np.linalg.matrix_rank(self.design) < model.terms:
            raise InputError(
                "the data lie at one elevation, so the trend must be 'constant'", "trend"
            )
        self._lags = Lags(layer.points, layer.points)
        self._same_sounding = layer.sounding[:, None] == layer.sounding

    def covariance(self, parameters: Parameters) -> Floats:
        """Return the data's covariance matrix C over σ², with the noise and soundings' offsets."""
        matrix = (
            self._lags.covariance(self.model, parameters, self.layer.height)
            + parameters.offset**2 * self._same_sounding
        )
        matrix.flat[:: len(matrix) + 1] += parameters.nugget
        return matrix

    def projection(self, parameters: Parameters) -> Floats:
        """Return P = C⁻¹ − C⁻¹X (XᵀC⁻¹X)⁻¹ XᵀC⁻¹, the precision of the data about their trend.

        C is their covariance over σ², and X the trend's design matrix.
        """
        inverse = linalg.cho_solve(
            linalg.cho_factor(self.covariance(parameters)), np.eye(len(self.layer))
        )
        weighted = inverse @ self.design
        return np.asarray(
            inverse - weighted @ np.linalg.solve(self.design.T @ weighted, weighted.T)
        )

    def predictor(self, points: Floats, weights: Floats | None = None) -> "Predictor":
        """Return a kriging predictor of the log property at (m, 3) points, given the layer's data.

        It predicts averages over the data's depth interval, centred on each point; or, with (k, m)
        `weights`, k weighted sums of those averages.
        """
        return Predictor(self, points, np.eye(len(points)) if weights is None else weights)


class Predictor:
    """Universal kriging of k weighted sums of Xβ + σ (g + h), without noise or offsets."""

    def __init__(self, data: LayerCovariance, points: Floats, weights: Floats) -> None:
        self._data = data
        self._weights = weights
        self._among = Lags(points, points)
        self._to_data = Lags(points, data.layer.points)
        self._design = weights @ data.model.design(points[:, 2], data.centre)

    def __call__(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the weighted sums' (k,) kriging means, and their (k, k) covariance over σ²."""
        data = self._data
        weights = self._weights
        height = data.layer.height
        prior = weights @ self._among.covariance(data.model, parameters, height) @ weights.T
        with_data = weights @ self._to_data.covariance(data.model, parameters, height)

        # Whiten the data, the trend's terms and the covariances with the data, in one solve.
        root = linalg.cholesky(
            data.covariance(parameters), lower=True, overwrite_a=True, check_finite=False
        )
        columns = np.column_stack([data.layer.values, data.design, with_data.T])
        white = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        terms_end = 1 + data.model.terms
        kriging = UniversalKriging(white[:, 0], white[:, 1:terms_end])
        explained = white[:, terms_end:].T

        # The data reduce the covariance, and the error of the trend adds to it.
        trend_error = kriging.trend_error(self._design, explained)
        covariance = prior - explained @ explained.T + trend_error @ trend_error.T
        return kriging.mean(self._design, explained), covariance
