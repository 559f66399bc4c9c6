"""Every distribution by its native parameters, by its moments and from data, against closed forms and scipy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from sfem.basics.errors import InputError
from sfem.probability import marginals as m
from sfem.probability.derived import Maximum, Minimum, Truncated
from sfem.probability.nataf import hermite_coefficients, series_correlation

NATIVE = [
    (m.LogNormal, {"log_mean": 1, "log_std": 0.4}, {"lower": 2}, stats.lognorm(0.4, 2, np.e)),
    (m.Gumbel, {"location": 3, "scale": 2}, {}, stats.gumbel_r(3, 2)),
    (m.GumbelMin, {"location": -3, "scale": 2}, {}, stats.gumbel_l(-3, 2)),
    (m.Weibull, {"shape": 2.5, "scale": 4}, {}, stats.weibull_min(2.5, 0, 4)),
    (m.Frechet, {"shape": 5, "scale": 4}, {"lower": 1}, stats.invweibull(5, 1, 4)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0.2}, stats.genextreme(-0.2, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": -0.3}, stats.genextreme(0.3, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0.005}, stats.genextreme(-0.005, 3, 2)),
    (m.GEV, {"location": 3, "scale": 2}, {"shape": 0}, stats.gumbel_r(3, 2)),
    (m.Gamma, {"shape": 3, "scale": 2}, {}, stats.gamma(3, 0, 2)),
    (m.ShiftedExponential, {"rate": 4}, {}, stats.expon(0, 0.25)),
    (m.Beta, {"alpha": 2, "beta": 5}, {"lower": 0, "upper": 3}, stats.beta(2, 5, 0, 3)),
    (m.Student, {"location": 3, "scale": 2}, {"dof": 5}, stats.t(5, 3, 2)),
    (
        m.TruncatedNormal,
        {"parent_mean": 1, "parent_std": 2},
        {"lower": 0},
        stats.truncnorm(-0.5, np.inf, 1, 2),
    ),
    (m.Triangular, {"mode": 1}, {"lower": 0, "upper": 4}, stats.triang(0.25, 0, 4)),
    (m.Triangular, {"mode": 0}, {"lower": 0, "upper": 4}, stats.triang(0, 0, 4)),
    (m.Triangular, {"mode": 4}, {"lower": 0, "upper": 4}, stats.triang(1, 0, 4)),
    (m.Uniform, {"lower": 1, "upper": 4}, {}, stats.uniform(1, 3)),
    (m.Normal, {"mean": 1, "std": 4}, {}, stats.norm(1, 4)),
]
each_native = pytest.mark.parametrize(("kind", "native", "shared", "exact"), NATIVE)
Z = np.linspace(-4.5, 4.5, 19) + 0.0123


def assert_is_a_map(marginal, z=Z):
    rise = (marginal.from_normal(z + 1e-5) - marginal.from_normal(z - 1e-5)) / 2e-5
    np.testing.assert_allclose(marginal.slope(z), rise, rtol=1e-4)
    np.testing.assert_allclose(marginal.to_normal(marginal.from_normal(z)), z, atol=1e-7)
    far = np.linspace(-25, 25, 101)
    assert np.all(np.diff(marginal.from_normal(far)) >= -1e-12)
    assert (
        np.isfinite(marginal.from_normal(2 * far)).all()
        and not np.isnan(marginal.slope(2 * far)).any()
    )
    assert pickle.loads(pickle.dumps(marginal)).from_normal(0.3) == marginal.from_normal(0.3)


@each_native
def test_by_native_parameters_and_by_moments(kind, native, shared, exact):
    marginals = [kind(**native, **shared)]
    if kind not in (m.Triangular, m.Uniform):
        marginals.append(kind(mean=exact.mean(), std=exact.std(), **shared))
    for marginal in marginals:
        assert (marginal.mean, marginal.std) == pytest.approx((exact.mean(), exact.std()), rel=1e-9)
        assert (marginal.lower, marginal.upper) == pytest.approx(exact.support())
        np.testing.assert_allclose(marginal.from_normal(Z), exact.ppf(special.ndtr(Z)), rtol=1e-7)
        assert_is_a_map(marginal)


@pytest.mark.parametrize("z", [7.0, 12.0, 20.0])
def test_far_tails_against_closed_forms(z):
    p = special.ndtr(-z)
    small, large = -np.log1p(-p), -np.log(p)  # -ln F in the upper and in the lower tail
    student = (1 - 2 * p) / np.sqrt(2 * p * (1 - p))
    for marginal, low, high in [
        (m.Frechet(shape=3, scale=2), 2 * large ** (-1 / 3), 2 * small ** (-1 / 3)),
        (m.GEV(location=0, scale=1, shape=0.25), 4 * (large**-0.25 - 1), 4 * (small**-0.25 - 1)),
        (m.GumbelMin(location=0, scale=1), np.log(small), np.log(large)),
        (m.Student(location=0, scale=1, dof=2), -student, student),
        (Maximum(m.Gumbel(location=0, scale=1), 50), np.log(50 / large), np.log(50 / small)),
        (Minimum(m.Weibull(shape=2, scale=1), 100), np.sqrt(small) / 10, np.sqrt(large) / 10),
    ]:
        assert marginal.from_normal([-z, z]) == pytest.approx([low, high], rel=1e-9, abs=0)
        assert marginal.to_normal(np.array([low, high])) == pytest.approx([-z, z], rel=1e-9)
    assert m.Triangular(lower=0, mode=1, upper=4).from_normal(-z) == pytest.approx(
        np.sqrt(4 * p), rel=1e-9, abs=0
    )
    assert m.Triangular(lower=-4, mode=-1, upper=0).from_normal(z) == pytest.approx(
        -np.sqrt(4 * p), rel=1e-9, abs=0
    )
    assert Truncated(m.ShiftedExponential(rate=1), lower=3).from_normal(z) == pytest.approx(
        3 + large, rel=1e-9
    )


def test_a_squared_normal_counts_both_roots():
    marginal, exact = m.SquaredNormal(parent_mean=1, parent_std=2), stats.ncx2(1, 0.25, scale=4)
    assert (marginal.mean, marginal.std) == pytest.approx((exact.mean(), exact.std()))
    assert (marginal.quantile(0.05), marginal.cdf(1.0)) == pytest.approx(
        (exact.ppf(0.05), exact.cdf(1))
    )


@settings(max_examples=25, deadline=None)
@given(st.floats(0.01, 3))
def test_a_frechet_distribution_has_any_cov(cov):
    marginal = m.Frechet(mean=10, cov=cov)
    shape = np.log(np.log(0.5) / np.log(0.9)) / np.log(
        marginal.quantile(0.9) / marginal.quantile(0.5)
    )
    exact = stats.invweibull(shape, 0, marginal.quantile(np.exp(-1)))
    assert (exact.mean(), exact.std()) == pytest.approx((10, 10 * cov), rel=1e-6)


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


@pytest.mark.parametrize(
    "make",
    [
        lambda a: m.Frechet(mean=a, std=1),
        lambda a: m.GumbelMin(location=a, scale=1),
        lambda a: m.GEV(mean=a, std=1, shape=0.1),
        lambda a: m.Student(location=0, scale=1, dof=a),
        lambda a: m.Triangular(lower=0, mode=a, upper=10),
        lambda a: m.TruncatedNormal(parent_mean=a, parent_std=4, lower=0),
        lambda a: Truncated(m.LogNormal(mean=a, cov=0.5), upper=9),
        lambda a: Truncated(m.Normal(mean=6, std=2), lower=a),
        lambda a: Maximum(m.Normal(mean=a, std=2), 50),
    ],
)
def test_parameters_may_vary_in_space(make):
    field, z = make("5 + x").at({"x": np.array([0.0, 2.0])}), np.array([[0.5, -1.0], [-3.0, 7.0]])
    for column, alone in enumerate([make(5.0), make(7.0)]):
        np.testing.assert_allclose(
            field.from_normal_in_bulk(z)[:, column], alone.from_normal(z[:, column]), rtol=1e-4
        )
        assert np.broadcast_to(field.mean, 2)[column] == pytest.approx(alone.mean)
        assert (
            field.std[column] == pytest.approx(alone.std)
            if field.std.ndim
            else field.std == alone.std
        )
    series = hermite_coefficients(field)
    assert not field.varies and np.all(
        np.abs(series_correlation(series, series, 0.5) - 0.47) < 0.06
    )


@each_native
def test_a_fit_to_data_finds_the_distribution(kind, native, shared, exact):
    shared = {} if kind is m.GEV else shared
    fitted = kind(values=exact.rvs(20_000, random_state=np.random.default_rng(0)), **shared)
    levels = np.array([0.02, 0.5, 0.98])
    np.testing.assert_allclose(exact.cdf(fitted.quantile(levels)), levels, atol=0.012)


def test_a_sound_fit_is_seldom_doubted():
    rng = np.random.default_rng(0)
    fits = [
        kind(values=exact.rvs(100, random_state=rng), **shared)
        for kind, _, shared, exact in NATIVE * 10
    ]
    assert np.mean([any(fit.doubts()) for fit in fits]) < 0.05


def test_a_poor_fit_and_a_small_sample_are_said_but_rounding_is_not():
    normals = np.random.default_rng(0).standard_normal(400)
    assert "fits poorly" in next(m.Normal(values=np.exp(normals)).doubts())
    assert "cannot take" in next(m.LogNormal(values=normals + 2).doubts())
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


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: m.Gumbel(mean=1, scale=1), "do not mix"),
        (lambda: m.Gumbel(location=1), "needs 'scale'"),
        (lambda: m.Gumbel(location=1, scale=0), "scale: must be positive"),
        (lambda: m.Normal(mean=1, std=1, shape=2), "shape: is no parameter of a normal"),
        (lambda: m.Frechet(shape=1, scale=1), "shape: must be above 1"),
        (lambda: m.Weibull(shape=-2, scale=1), "shape: must be positive"),
        (lambda: m.GEV(mean=1, std=1), "needs 'shape'"),
        (lambda: m.GEV(mean=1, std=1, shape=0.5), "shape: must be below 0.5"),
        (lambda: m.Student(mean=1, std=1, dof=2), "dof: must be above 2"),
        (lambda: m.Triangular(lower=0, mode=3, upper=2), "mode: must lie between"),
        (lambda: m.Triangular(mean=0, std=1), "'lower', 'mode' and 'upper'"),
        (lambda: m.LogNormal(log_mean=3e4, log_std=0.1), "no finite mean"),
        (lambda: m.Normal(mean=1, values=[1, 2, 3]), "mean: follows from 'values'"),
        (lambda: m.Normal(values=[1, np.nan, 3]), "number 2 is missing"),
        (lambda: m.Empirical(values=[2, 2, 2]), "all the same"),
        (lambda: m.Empirical(), "takes 'values'"),
        (lambda: m.Empirical(values=[1, 2, 3], upper=2.5), "upper: is below the greatest"),
        (lambda: m.Normal(mean=30, std=3, characteristic=5), "characteristic: must be a fractile"),
        (
            lambda: Truncated(m.LogNormal(mean=1, cov=0.1), upper=-1),
            "nothing of the distribution is left",
        ),
        (lambda: Maximum(m.Normal(mean=1, std=1), 0), "must be positive"),
    ],
)
def test_bad_parameters(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@each_native
def test_any_distribution_takes_other_moments(kind, native, shared, exact):
    z, weights = np.arange(-12, 12, 0.01), stats.norm.pdf(np.arange(-12, 12, 0.01)) / 100
    marginal = kind(**native, **shared)
    values = exact.ppf(np.arange(0.5, 99) / 99)
    for each in (marginal, Truncated(marginal, upper=exact.ppf(0.9)), m.Empirical(values=values)):
        other = each.with_moments(each.mean, each.std / 2)
        x = other.from_normal(z)
        assert (weights @ x, weights @ (x - each.mean) ** 2) == pytest.approx(
            (float(each.mean), each.std**2 / 4), rel=1e-3
        )
        assert each.lower <= x.min() and x.max() <= each.upper
