import numpy as np
import pytest
from probability.known_marginals import NATIVE, Z, assert_is_a_map, for_every_native
from scipy import special

from sfem.probability import data
from sfem.probability import marginals as m


@for_every_native
def test_a_fit_to_data_finds_the_distribution(kind, native, shared, exact):
    shared = {} if kind is m.GEV else shared
    fitted = kind(values=exact.rvs(20_000, random_state=np.random.default_rng(0)), **shared)
    levels = np.array([0.02, 0.5, 0.98])
    np.testing.assert_allclose(exact.cdf(fitted.quantile(levels)), levels, atol=0.012)


def test_a_sound_fit_seldom_gets_a_warning():
    rng = np.random.default_rng(0)
    fits = [
        kind(values=exact.rvs(100, random_state=rng), **shared)
        for kind, _, shared, exact in NATIVE * 10
    ]
    assert np.mean([any(fit.doubts()) for fit in fits]) < 0.05


def test_a_poor_fit_and_a_small_sample_get_warnings_but_rounding_does_not():
    normals = np.random.default_rng(0).standard_normal(400)
    assert data.POOR_FIT.matches(next(m.Normal(values=np.exp(normals)).doubts()))
    assert data.VALUE_OUT_OF_BOUNDS.matches(next(m.LogNormal(values=normals + 2).doubts()))
    assert "only 6 values" in next(m.Normal(values=normals[:6]).doubts())
    assert not list(m.Normal(values=np.round(30 + 2 * normals)).doubts())


@pytest.mark.parametrize("digits", [12, 1])
def test_an_empirical_distribution_follows_its_values(digits):
    rng = np.random.default_rng(0)
    values = np.round(np.r_[rng.normal(10, 1, 1400), rng.normal(18, 2, 600)], digits)
    marginal, x = m.Empirical(values=values), np.linspace(6.05, 25.05, 39)
    np.testing.assert_allclose(marginal.cdf(x), np.mean(values[:, None] <= x, axis=0), atol=0.01)
    assert (marginal.mean, marginal.std) == pytest.approx((values.mean(), values.std()), rel=0.005)
    assert (
        0 < marginal.from_normal(-30.0) < values.min() and marginal.from_normal(6.0) > values.max()
    )
    assert_is_a_map(marginal)


def test_an_empirical_distribution_of_normal_scores_is_normal_beyond_them_too():
    marginal = m.Empirical(values=special.ndtri((np.arange(50) + 0.5) / 50))
    np.testing.assert_allclose(marginal.from_normal(2 * Z), 2 * Z, atol=1e-9)
