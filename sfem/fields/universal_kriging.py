"""Universal kriging: prediction from correlated data whose mean is an unknown trend Xβ.

With the data y and their covariance K = LLᵀ, everything is whitened by L⁻¹. A flat prior on β then
gives its generalised least-squares estimate, from the factorisation L⁻¹X = QR. A point with the
trend terms x, and the covariances c with the data, has w = L⁻¹c, and

    mean = xᵀβ + wᵀL⁻¹(y − Xβ),    t = R⁻ᵀ(x − (L⁻¹X)ᵀw).

The covariance of two points is that without data, less wᵀw′, plus tᵀt′ for the error of β.
"""

import numpy as np

from sfem.basics.arrays import Floats


class UniversalKriging:
    """The trend of n whitened `values` L⁻¹y on the (n, k) whitened `terms` L⁻¹X, and predictions.

    With k = 0 it is simple kriging. The methods take the (p, k) trend `terms` x of p points, and
    their (p, n) whitened covariances w with the data, which are called `explained`.

    Attributes
    ----------
    coefficients
        The (k,) estimate of β.
    residual
        The (n,) whitened residuals L⁻¹(y − Xβ).
    """

    def __init__(self, values: Floats, terms: Floats) -> None:
        orthogonal, triangle = np.linalg.qr(terms)
        self._terms = terms
        self._inverse_triangle = np.linalg.inv(triangle)
        self.coefficients: Floats = self._inverse_triangle @ orthogonal.T @ values
        self.residual: Floats = values - terms @ self.coefficients

    def mean(self, terms: Floats, explained: Floats) -> Floats:
        """Predict (p,) means from the trend `terms` and the whitened covariances `explained`."""
        return terms @ self.coefficients + explained @ self.residual

    def trend_error(self, terms: Floats, explained: Floats) -> Floats:
        """The (p, k) rows t, whose products tᵀt′ are the covariance due to the error of β.

        `terms` are the points' trend terms, and `explained` their whitened covariances with the
        data.
        """
        return (terms - explained @ self._terms) @ self._inverse_triangle
