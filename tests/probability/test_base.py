import numpy as np
import pytest
from probability.known_marginals import Z, assert_is_a_map, for_every_native
from scipy import special, stats

from sfem.basics.errors import InputError
from sfem.probability import marginals as m
from sfem.probability.derived import Maximum, Truncated
from sfem.probability.nataf import hermite_coefficients, series_correlation


@for_every_native
def test_by_native_parameters_and_by_moments(kind, native, shared, exact):
    marginals = [kind(**native, **shared)]
    if kind not in (m.Triangular, m.Uniform):
        marginals.append(kind(mean=exact.mean(), std=exact.std(), **shared))
    for marginal in marginals:
        assert (marginal.mean, marginal.std) == pytest.approx((exact.mean(), exact.std()), rel=1e-9)
        assert (marginal.lower, marginal.upper) == pytest.approx(exact.support())
        np.testing.assert_allclose(marginal.from_normal(Z), exact.ppf(special.ndtr(Z)), rtol=1e-7)
        assert_is_a_map(marginal)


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


@for_every_native
def test_any_distribution_takes_other_moments(kind, native, shared, exact):
    z, weights = np.arange(-12, 12, 0.01), stats.norm.pdf(np.arange(-12, 12, 0.01)) / 100
    marginal = kind(**native, **shared)
    values = exact.ppf(np.arange(0.5, 99) / 99)
    for original in (
        marginal,
        Truncated(marginal, upper=exact.ppf(0.9)),
        m.Empirical(values=values),
    ):
        other = original.with_moments(original.mean, original.std / 2)
        x = other.from_normal(z)
        assert (weights @ x, weights @ (x - original.mean) ** 2) == pytest.approx(
            (float(original.mean), original.std**2 / 4), rel=1e-3
        )
        assert original.lower <= x.min() and x.max() <= original.upper
