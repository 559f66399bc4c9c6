"""The covariance of a layer, against quadrature."""

import numpy as np
import pytest
from scipy import integrate
from small_site import SOME

from sfem.fields.kernels import KERNELS
from sfem.site.covariance import Model


@pytest.mark.parametrize("correlation", KERNELS)
@pytest.mark.parametrize(("distance", "lag"), [(0, 0), (0, 0.2), (2, 0), (2, 0.4)])
def test_the_kernel_is_averaged_over_the_bins(correlation, distance, lag):
    model = Model(correlation)
    kernel = model.kernel(SOME)
    exact = integrate.quad(
        lambda t: kernel.correlation([distance, lag + 0.2 * t]) * (1 - abs(t)), -1, 1, points=[0]
    )[0]
    assert model.between_bins(SOME.local, np.array([distance]), np.array([lag]), 0.2)[
        0
    ] == pytest.approx(exact, abs=2e-4)
