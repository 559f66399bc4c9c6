"""A translation field: a stationary normal field, transformed point by point."""

from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from sfem.arrays import Floats
from sfem.errors import InputError, unknown
from sfem.fields.kernels import Kernel
from sfem.probability.marginals import Marginal, as_marginal
from sfem.probability.nataf import normal_correlation

CorrelationOf = Literal["gaussian", "field"]
Expansion = Literal["gaussian", "non_gaussian"]


class RandomField:
    """A random field, not yet on any mesh. One object is one field: used in two places, it takes the same values.

    Parameters
    ----------
    marginal
        The distribution at a point: one of sfem's, whose parameters may be expressions in the coordinates, or a
        frozen `scipy.stats` distribution.
    kernel
        The correlation, such as ``Exponential(length=2.0)``.
    correlation_of
        Whether `kernel` describes the underlying normal field (``"gaussian"``) or the field itself (``"field"``).
    modes
        How many Karhunen-Loève modes to keep. By default the field is not truncated.
    expansion
        ``"gaussian"`` expands the normal field and then transforms it. ``"non_gaussian"`` expands the transformed
        field, which is then affine in its `modes` variables.
    gaussian_modes
        The modes of the normal field that drive a non-Gaussian expansion; by default as many as `modes`.
    """

    def __init__(
        self,
        marginal: Any,
        kernel: Kernel,
        *,
        correlation_of: CorrelationOf = "gaussian",
        modes: int | None = None,
        expansion: Expansion = "gaussian",
        gaussian_modes: int | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise InputError(f"expected a correlation such as sfem.Exponential(length=1.0), not {kernel!r}", "kernel")
        for key, value, kind in ("correlation_of", correlation_of, CorrelationOf), ("expansion", expansion, Expansion):
            if value not in get_args(kind):
                raise unknown("value", value, get_args(kind), key)
        for key, count in ("modes", modes), ("gaussian_modes", gaussian_modes):
            if count is not None and (not isinstance(count, Integral) or count < 1):
                raise InputError(f"must be a whole number of at least 1, not {count!r}", key)
        if expansion == "non_gaussian" and modes is None:
            raise InputError("a non_gaussian expansion needs 'modes'; leave out both for the whole field", "expansion")
        if expansion == "gaussian" and gaussian_modes is not None:
            raise InputError("belongs to expansion = 'non_gaussian'; here 'modes' is enough", "gaussian_modes")
        self.marginal = as_marginal(marginal)
        self.kernel, self.correlation_of, self.expansion = kernel, correlation_of, expansion
        self.modes, self.gaussian_modes = modes, gaussian_modes or modes

    def normal_correlation(
        self, lag: ArrayLike, first: Marginal | None = None, second: Marginal | None = None
    ) -> Floats:
        """The correlation of the underlying normal field at (..., dimension) lags.

        Where the marginal varies with position, `first` and `second` are those at the two ends of each lag.
        """
        given = self.kernel.correlation(lag)
        if self.correlation_of == "gaussian":
            return given
        return np.asarray(normal_correlation(first or self.marginal, second or self.marginal, given))

    def __repr__(self) -> str:
        options = "" if self.correlation_of == "gaussian" else ", correlation_of='field'"
        if self.modes:
            options += f", modes={self.modes}"
        if self.expansion == "non_gaussian":
            options += f", expansion='non_gaussian', gaussian_modes={self.gaussian_modes}"
        return f"RandomField({self.marginal}, {self.kernel}{options})"
