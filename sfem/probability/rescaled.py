"""A shifted and scaled distribution.

It gives other moments, such as those of an average along a line, to a distribution that belongs to
no parametric family.
"""

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats
from sfem.probability.base import Marginal, Numbers


class Rescaled(Marginal):
    """The distribution `shape`, shifted and stretched to other moments."""

    name = "rescaled"

    def __init__(self, shape: Marginal, mean: ArrayLike, std: ArrayLike) -> None:
        self._shape = shape
        self.parameters = {"mean": mean, "std": std}
        self._bind({})

    def _prepare(self, native: Numbers) -> None:
        """Find the shift and the scale that give the moments, and apply them to the bounds."""
        self._scale = self.std / self._shape.std
        self._shift = self.mean - self._scale * self._shape.mean
        self.lower = self._shift + self._scale * self._shape.lower
        self.upper = self._shift + self._scale * self._shape.upper

    def from_normal(self, z: ArrayLike) -> Floats:
        return self._shift + self._scale * self._shape.from_normal(z)

    def slope(self, z: ArrayLike) -> Floats:
        return self._scale * self._shape.slope(z)

    def to_normal(self, x: ArrayLike) -> Floats:
        return self._shape.to_normal((np.asarray(x) - self._shift) / self._scale)

    def with_moments(self, mean: ArrayLike, std: ArrayLike, **bounds: ArrayLike) -> Marginal:
        """Shift and scale the original distribution to other moments. `bounds` are ignored."""
        return Rescaled(self._shape, mean, std)
