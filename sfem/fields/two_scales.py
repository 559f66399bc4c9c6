"""The correlation of a soil that varies on two scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.fields.kernels import Kernel


class TwoScales(Kernel):
    """(1 − w) ρ(d, Δz) + w exp(−2d/θr), on the axes (distance in plan, elevation).

    ρ is the `local` correlation, whose lengths scale the lags. The regional part has the `share` w
    of the variance and the `regional_scale` θr, and does not vary with depth.
    """

    name = "two_scales"
    has_creases = True

    def __init__(self, local: Kernel, share: float, regional_scale: float) -> None:
        super().__init__(length=local.length)
        self.local = local
        self.share = share
        self.regional_scale = regional_scale
        self.fluctuation_per_length = local.fluctuation_per_length
        self.is_product = local.is_product

    @property
    def formula(self) -> str:
        """The local and the regional correlation, with their fractions of the variance, as text."""
        regional = f"exp(−2d/θr) in plan, θr = {self.regional_scale:.4g}"
        return f"{1 - self.share:.3g} of {self.local.formula}, and {self.share:.3g} of {regional}"

    def of_components(self, components: Sequence[Floats]) -> Floats:
        """Return the weighted sum of the local and regional correlations at scaled lags."""
        distance = np.abs(components[0]) * self.length[0]
        regional = np.exp(-2 * distance / self.regional_scale)
        return (1 - self.share) * self.local.of_components(components) + self.share * regional

    def _of_distance(self, r: Floats) -> Floats:
        """The correlation in plan, at one elevation."""
        return self.of_components([r, np.zeros(())])

    def _identity(self) -> tuple[Any, ...]:
        """The values by which kernels are compared and hashed."""
        return self.local, self.share, self.regional_scale
