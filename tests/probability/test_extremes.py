import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sfem.probability import marginals as m


@settings(max_examples=25, deadline=None)
@given(st.floats(0.01, 3))
def test_a_frechet_distribution_has_any_cov(cov):
    marginal = m.Frechet(mean=10, cov=cov)
    shape = np.log(np.log(0.5) / np.log(0.9)) / np.log(
        marginal.quantile(0.9) / marginal.quantile(0.5)
    )
    exact = stats.invweibull(shape, 0, marginal.quantile(np.exp(-1)))
    assert (exact.mean(), exact.std()) == pytest.approx((10, 10 * cov), rel=1e-6)
