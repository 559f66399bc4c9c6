"""The prior distributions of a layer's parameters.

θv and θh are log-uniform, and θr is lognormal. The noise over σ is exponential. The regional field
over σ has Lomax's distribution, which is mostly small but has a long tail. A sounding's offset is
half-normal, and its size is that of a cone's error, whatever σ is. Differences between soundings
that are larger than this therefore go to the soil.
"""

import math

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.site.covariance import Parameters

LOWER = Parameters(
    vertical=0.02, horizontal=0.3, noise=0.0, offset=0.0, regional=0.0, regional_scale=1.0
)
UPPER = Parameters(
    vertical=20.0, horizontal=500.0, noise=10.0, offset=10.0, regional=30.0, regional_scale=2500.0
)

CONE_ERROR = 0.05
"""The sd of the offsets in the logarithm that a sound cone stays under, 19 times in 20."""

_OFFSET_SIZE = CONE_ERROR / 1.96
_NOISE_MEAN = 0.4

# Lomax's parameters. The regional std is under 0.12 σ at half of all sites, and over σ at one in
# 19.
_REGIONAL_SIZE = 0.3
_REGIONAL_SHAPE = 2.0

_REGIONAL_SCALE_MEDIAN = 50.0
_REGIONAL_SCALE_SPREAD = 1.2
"""The sd of ln θr, which puts 95% of the prior between 5 and 500 m."""


def from_normals(normals: Floats, std: float) -> Parameters:
    """Transform six standard normals into parameters with their priors, where σ is about `std`."""
    shares = special.ndtr(normals)
    exponentials = -special.log_ndtr(-normals)
    return Parameters(
        vertical=float(LOWER.vertical * (UPPER.vertical / LOWER.vertical) ** shares[0]),
        horizontal=float(LOWER.horizontal * (UPPER.horizontal / LOWER.horizontal) ** shares[1]),
        noise=float(_NOISE_MEAN * exponentials[2]),
        offset=float(-special.ndtri_exp(-exponentials[3] - math.log(2)) * _OFFSET_SIZE / std),
        regional=float(_REGIONAL_SIZE * math.expm1(min(exponentials[4], 20) / _REGIONAL_SHAPE)),
        regional_scale=_REGIONAL_SCALE_MEDIAN
        * math.exp(_REGIONAL_SCALE_SPREAD * min(max(normals[5], -8), 8)),
    )


def to_normals(parameters: Parameters, std: float) -> Floats:
    """Invert `from_normals`, with each normal clipped to the middle 99% of its prior."""
    shares = [
        math.log(parameters.vertical / LOWER.vertical) / math.log(UPPER.vertical / LOWER.vertical),
        math.log(parameters.horizontal / LOWER.horizontal)
        / math.log(UPPER.horizontal / LOWER.horizontal),
        -math.expm1(-parameters.noise / _NOISE_MEAN),
        2 * special.ndtr(parameters.offset * std / _OFFSET_SIZE) - 1,
        1 - (1 + parameters.regional / _REGIONAL_SIZE) ** -_REGIONAL_SHAPE,
        special.ndtr(_regional_scale_score(parameters)),
    ]
    return np.asarray(special.ndtri(np.clip(shares, 0.005, 0.995)))


def penalty(parameters: Parameters, std: float, height: float) -> float:
    """Return −2 ln of the priors that enter the point estimates.

    `std` is σ. `height` is that over which readings are averaged, or 0 for values at points. They
    are the priors of the soundings' offset and of the regional scale; or, for values at points,
    that of the noise alone. Constants are left out.
    """
    if not height:
        # Scattered points seldom tell noise from soil; the prior then puts the scatter in the soil.
        return 2 * parameters.noise / _NOISE_MEAN
    return (parameters.offset * std / _OFFSET_SIZE) ** 2 + _regional_scale_score(parameters) ** 2


def _regional_scale_score(parameters: Parameters) -> float:
    """The normal score of the regional scale of fluctuation θr under its lognormal prior."""
    return math.log(parameters.regional_scale / _REGIONAL_SCALE_MEDIAN) / _REGIONAL_SCALE_SPREAD
