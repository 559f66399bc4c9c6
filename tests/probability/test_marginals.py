import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from sfem.basics.errors import InputError
from sfem.calculus.quadrature import gauss_hermite
from sfem.probability import marginals as m

CASES = [
    (m.Normal(mean=-4, cov=0.5), -4, 2),
    (m.LogNormal(mean=300, cov=0.1), 300, 30),
    (m.LogNormal(mean=0, std=1, lower=-0.762874), 0, 1),
    (m.SquaredNormal(mean=1, std=0.2), 1, 0.2),
    (m.Beta(mean=30, cov=0.1, lower=0, upper=50), 30, 3),
    (m.Uniform(lower=-1, upper=2), 0.5, 0.75**0.5),
    (m.Gumbel(mean=150, cov=0.2), 150, 30),
    (m.Weibull(mean=5, std=1, lower=1), 5, 1),
    (m.Gamma(mean=2, std=1.5), 2, 1.5),
    (m.ShiftedExponential(mean=2), 2, 2),
    (m.ShiftedExponential(mean=5, std=1), 5, 1),
    (m.TruncatedNormal(mean=1, std=0.8, lower=0), 1, 0.8),
    (m.TruncatedNormal(mean=1e-9, std=4e-10, lower=0, upper=3e-9), 1e-9, 4e-10),
    (m.TruncatedNormal(mean=-1, std=0.97, upper=0), -1, 0.97),
    (m.as_marginal(stats.rayleigh(1, 2)), 1 + 2 * np.sqrt(np.pi / 2), 2 * np.sqrt(2 - np.pi / 2)),
]


@pytest.mark.parametrize(("marginal", "mean", "std"), CASES, ids=repr)
def test_moments_slope_and_inverse(marginal, mean, std):
    z, weights = gauss_hermite(120)
    x = marginal.from_normal(z)
    assert (weights @ x - mean) / std == pytest.approx(0, abs=1e-7)
    assert np.sqrt(weights @ (x - mean) ** 2) / std == pytest.approx(1, rel=1e-7)
    assert (marginal.mean, marginal.std) == pytest.approx((mean, std), rel=1e-12, abs=0)
    z = np.linspace(-4, 4, 9) + 0.0123
    rise = (marginal.from_normal(z + 1e-4) - marginal.from_normal(z - 1e-4)) / 2e-4
    np.testing.assert_allclose(marginal.slope(z), rise, rtol=1e-5)
    np.testing.assert_allclose(marginal.to_normal(marginal.from_normal(z)), z, atol=1e-7)
    assert pickle.loads(pickle.dumps(marginal)).from_normal(0.3) == marginal.from_normal(0.3)


@pytest.mark.parametrize("z", [-12.0, -10.0, 10.0, 12.0])
def test_far_tails_against_closed_forms(z):
    scale = np.sqrt(6) / np.pi
    gumbel = -np.euler_gamma * scale - scale * np.log(-special.log_ndtr(z))
    assert m.Gumbel(mean=0, std=1).from_normal(z) == pytest.approx(gumbel, rel=1e-12)
    for exponential in (
        m.Weibull(mean=1, std=1),
        m.Gamma(mean=1, std=1),
        m.ShiftedExponential(mean=1),
    ):
        assert exponential.from_normal(z) == pytest.approx(-special.log_ndtr(-z), rel=1e-9, abs=0)


@given(st.floats(0.05, 0.95), st.floats(0.02, 0.9))
def test_beta_quantiles_match_scipy_for_any_shape(mean, spread):
    total = 1 / spread**2 - 1
    z = np.linspace(-3, 3, 13) + 0.001
    marginal = m.Beta(mean=mean, std=spread * np.sqrt(mean * (1 - mean)), lower=0, upper=1)
    exact = stats.beta.ppf(special.ndtr(z), total * mean, total * (1 - mean))
    np.testing.assert_allclose(marginal.from_normal(z), exact, atol=1e-8)


@pytest.mark.parametrize(
    "kind", [m.Normal, m.LogNormal, m.SquaredNormal, m.Gumbel, m.Weibull, m.Gamma]
)
def test_parameters_may_vary_in_space(kind):
    z = np.array([[0.5, -1.0], [2.0, 7.0]])
    values = kind(mean="10 + depth", std=2).at({"depth": np.array([0.0, 5.0])}).from_normal(z)
    np.testing.assert_allclose(
        values.T, [kind(mean=mean, std=2).from_normal(z[:, i]) for i, mean in enumerate((10, 15))]
    )


@pytest.mark.parametrize(
    ("kind", "given", "cause"),
    [
        (m.Normal, {"mean": 1}, "either 'std' or 'cov'"),
        (m.Normal, {"mean": 0, "cov": 0.1}, "give 'std'"),
        (m.Normal, {"mean": 1, "std": -1}, "std: must be positive"),
        (m.Normal, {"mean": np.nan, "std": 1}, "finite"),
        (m.Normal, {"mean": 1, "std": 1, "lower": 0}, "no lower bound"),
        (m.LogNormal, {"mean": -1, "cov": 0.1}, "above 0"),
        (m.SquaredNormal, {"mean": 1, "cov": 2}, "at most 1.414"),
        (m.Beta, {"mean": 1, "std": 1}, "needs 'lower'"),
        (m.Beta, {"mean": 1, "std": 2, "lower": 0, "upper": 2}, "below 1"),
        (m.Uniform, {"lower": 2, "upper": 1}, "above 'lower'"),
        (m.ShiftedExponential, {"mean": 2, "std": 1, "lower": 0}, "mean - std"),
        (m.TruncatedNormal, {"mean": 1, "std": 1.2, "lower": 0}, "no truncated normal"),
    ],
)
def test_bad_parameters(kind, given, cause):
    with pytest.raises(InputError, match=cause):
        kind(**given)


@pytest.mark.parametrize(
    "field",
    [
        m.Beta(mean="20 + 15*x", std=8, lower=0, upper=60),
        m.Gamma(mean="1 + x", std=0.9),
        m.TruncatedNormal(mean="1 + x", std=0.6, lower=0),
    ],
)
def test_tables_for_a_shape_that_varies_agree_with_the_exact_quantiles(field):
    marginal = field.at({"x": np.tile(np.linspace(0, 2, 7), 2)})
    z = np.random.default_rng(0).uniform(-8, 8, (300, 14))
    error = np.abs(marginal.from_normal_in_bulk(z) - marginal.from_normal(z))
    assert (error <= 2e-5 * marginal.slope(z) + 1e-13).all() and error.any()


def test_a_squared_normal_counts_both_roots():
    marginal, exact = m.SquaredNormal(parent_mean=1, parent_std=2), stats.ncx2(1, 0.25, scale=4)
    assert (marginal.mean, marginal.std) == pytest.approx((exact.mean(), exact.std()))
    assert (marginal.quantile(0.05), marginal.cdf(1.0)) == pytest.approx(
        (exact.ppf(0.05), exact.cdf(1))
    )
