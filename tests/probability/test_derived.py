import numpy as np
import pytest
from probability.known_marginals import assert_is_a_map
from scipy import integrate, stats

from sfem.probability import marginals as m
from sfem.probability.derived import Maximum, Minimum, Truncated


def test_truncation_keeps_the_parents_shape():
    parent = stats.gumbel_r(10, 3)
    marginal = Truncated(m.Gumbel(location=10, scale=3), lower=8, upper=25)
    x, mass = np.linspace(8.1, 24.9, 9), parent.cdf(25) - parent.cdf(8)
    np.testing.assert_allclose(marginal.cdf(x), (parent.cdf(x) - parent.cdf(8)) / mass)
    mean = integrate.quad(lambda x: x * parent.pdf(x), 8, 25)[0] / mass
    variance = integrate.quad(lambda x: (x - mean) ** 2 * parent.pdf(x), 8, 25)[0] / mass
    assert (marginal.mean, marginal.std**2) == pytest.approx((mean, variance))
    assert_is_a_map(marginal)


@pytest.mark.parametrize("periods", [50, 0.2])
def test_another_reference_period(periods):
    annual = m.Gumbel(mean=100, std=20, characteristic=0.98)
    other = Maximum(annual, periods)
    assert (other.mean, other.std) == pytest.approx(
        (100 + 20 * np.sqrt(6) / np.pi * np.log(periods), 20)
    )
    assert other.characteristic_value == pytest.approx(151.8455, abs=1e-4)
    assert_is_a_map(other)
    assert_is_a_map(Minimum(stats.norm(), periods))
    assert Maximum(m.Normal(mean=0, std=1), 2).mean == pytest.approx(1 / np.sqrt(np.pi))
