"""The model of a layer, y = Xβ + σ (g + h + offset of the sounding + noise), and its covariance over σ².

The soil varies on two scales. The local field g varies in plan and with depth. The regional field h varies in plan
only, with the correlation exp(−2d/θr): it is the level of the whole layer at one place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown
from sfem.fields.kernels import KERNELS, Kernel
from sfem.site.layer import Layer

PRODUCT = "separable_exponential"
"""exp(−2d/θh) exp(−2|Δz|/θv), with d the distance in plan."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_ROUNDING = 6
_JITTER = 1e-8


class Parameters(NamedTuple):
    """The scales of fluctuation θv, θh and θr, and the standard deviations of noise, offsets and h over σ."""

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
        """The covariance of h over σ² at some distances in plan."""
        return self.regional**2 * np.exp(-2 * distance / self.regional_scale)

    def level_covariance(self, distances: Floats) -> Floats:
        """The (S, S) covariance over σ² of what shifts whole soundings, h and the offsets, from their distances."""
        return self.regional_covariance(distances) + self.offset**2 * np.eye(len(distances))

    @property
    def nugget(self) -> float:
        """The variance of the noise over σ², never quite zero."""
        return self.noise**2 + _JITTER


@dataclass(frozen=True)
class Model:
    """What is assumed of a layer: the name of its kernel, and a ``"linear"`` or ``"constant"`` trend in elevation."""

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
        """X = [1, z − centre], or its first column."""
        return np.column_stack([np.ones_like(z), z - centre])[:, : self.terms]

    def kernel(self, parameters: Parameters) -> Kernel:
        """The kernel, on the axes (distance in plan, elevation)."""
        return KERNELS[self.correlation](
            scale_of_fluctuation=[parameters.horizontal, parameters.vertical]
        )

    def between_bins(
        self, parameters: Parameters, distance: Floats, lag: Floats, height: float
    ) -> Floats:
        """The covariance of the averages of g + h over two bins, `lag` ≥ 0 apart: a multiple of their height."""
        local = self._local_covariance(parameters, distance, lag, height)
        return local + parameters.regional_covariance(distance) if parameters.regional else local

    def _local_covariance(
        self, parameters: Parameters, distance: Floats, lag: Floats, height: float
    ) -> Floats:
        """The part of g.

        It is the kernel's mean over the vertical lag, weighted by a triangle. For the product kernel, with
        a = 2 height/θv, that is 2(a − 1 + e⁻ᵃ)/a² at no lag, and otherwise ((1 − e⁻ᵃ)/a)² exp(−2(lag − height)/θv).
        """
        if self.correlation == PRODUCT:
            vertical = np.exp(-2 * np.maximum(lag - height, 0) / parameters.vertical)
            if a := 2 * height / parameters.vertical:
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
        t = (_NODES + 1) / 2
        shifts, weights = np.concatenate([-t, t]), np.tile(_WEIGHTS * (1 - t) / 2, 2)
        return (
            kernel.of_components(
                [distance[..., None] / across, (lag[..., None] + height * shifts) / down]
            )
            @ weights
        )


class Lags:
    """The different lags between two sets of (n, 3) points, so that the kernel is evaluated once for each."""

    def __init__(self, first: Floats, second: Floats) -> None:
        def different(ours: Floats, theirs: Floats) -> tuple[Floats, np.ndarray]:
            (a, of_a), (b, of_b) = (
                np.unique(each, axis=0, return_inverse=True) for each in (ours, theirs)
            )
            gaps = np.linalg.norm(a[:, None] - b[None], axis=-1).round(_ROUNDING)
            values, index = np.unique(gaps, return_inverse=True)
            return values, index.reshape(gaps.shape)[np.ix_(of_a.ravel(), of_b.ravel())]

        distances, across = different(first[:, :2], second[:, :2])
        lags, down = different(first[:, 2:], second[:, 2:])
        self.index = across * len(lags) + down
        pairs = (
            np.arange(len(distances) * len(lags))
            if len(distances) * len(lags) <= across.size
            else None
        )
        if pairs is None:
            pairs, index = np.unique(self.index, return_inverse=True)
            self.index = index.reshape(across.shape)
        self._distance, self._lag = distances[pairs // len(lags)], lags[pairs % len(lags)]

    def covariance(self, model: Model, parameters: Parameters, height: float) -> Floats:
        """The (n, m) covariance of the averages of g + h over bins at the points."""
        return model.between_bins(parameters, self._distance, self._lag, height)[self.index]


class Kriging:
    """A layer's dense covariance C, for generalised least squares and for predictions with an uncertain trend."""

    def __init__(self, layer: Layer, model: Model, centre: float) -> None:
        self.layer, self.model, self.centre = layer, model, centre
        self.design = model.design(layer.z, centre)
        if np.linalg.matrix_rank(self.design) < model.terms:
            raise InputError(
                "the data lie at one elevation, so the trend must be 'constant'", "trend"
            )
        self._lags = Lags(layer.points, layer.points)
        self._same = layer.sounding[:, None] == layer.sounding

    def covariance(self, parameters: Parameters) -> Floats:
        """C, with noise and offsets."""
        matrix = (
            self._lags.covariance(self.model, parameters, self.layer.height)
            + parameters.offset**2 * self._same
        )
        matrix.flat[:: len(matrix) + 1] += parameters.nugget
        return matrix

    def projection(self, parameters: Parameters) -> Floats:
        """P = C⁻¹ − C⁻¹X (XᵀC⁻¹X)⁻¹ XᵀC⁻¹, the precision of what the trend cannot explain."""
        inverse = linalg.cho_solve(
            linalg.cho_factor(self.covariance(parameters)), np.eye(len(self.layer))
        )
        weighted = inverse @ self.design
        return np.asarray(
            inverse - weighted @ np.linalg.solve(self.design.T @ weighted, weighted.T)
        )

    def predictor(self, points: Floats, weights: Floats | None = None) -> "Predictor":
        """Predicts bins at (m, 3) points, or (k, m) weighted sums of them."""
        return Predictor(self, points, np.eye(len(points)) if weights is None else weights)


class Predictor:
    """Universal kriging of Xβ + σ (g + h), without noise or offsets."""

    def __init__(self, kriging: Kriging, points: Floats, weights: Floats) -> None:
        self._kriging, self._weights = kriging, weights
        self._among, self._to_data = Lags(points, points), Lags(points, kriging.layer.points)
        self._design = weights @ kriging.model.design(points[:, 2], kriging.centre)

    def __call__(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """The (k,) means, and their (k, k) covariance over σ²."""
        kriging, weights, terms = self._kriging, self._weights, self._kriging.model.terms
        arguments = kriging.model, parameters, kriging.layer.height
        root = linalg.cholesky(
            kriging.covariance(parameters), lower=True, overwrite_a=True, check_finite=False
        )
        columns = np.column_stack(
            [
                kriging.layer.values,
                kriging.design,
                (weights @ self._to_data.covariance(*arguments)).T,
            ]
        )
        white = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        values, design, cross = white[:, 0], white[:, 1 : 1 + terms], white[:, 1 + terms :]
        trend = np.linalg.inv(design.T @ design)
        rest = self._design - cross.T @ design
        mean = cross.T @ values + rest @ trend @ design.T @ values
        return mean, weights @ self._among.covariance(
            *arguments
        ) @ weights.T - cross.T @ cross + rest @ trend @ rest.T
