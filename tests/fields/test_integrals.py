"""Averages of fields along segments, against closed forms, adaptive quadrature and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from sfem.basics.errors import InputError
from sfem.calculus.quadrature import LineQuadrature
from sfem.fields.integrals import FieldOnLines, score_covariance
from sfem.fields.kernels import Exponential, Gaussian, SeparableExponential, Spherical
from sfem.fields.line_averages import sub_integrals
from sfem.fields.random_field import RandomField
from sfem.probability.marginals import Beta, LogNormal, Normal

UNIT = Normal(mean=0.0, std=1.0)
FAN = np.array(
    [
        [[0.0, 0.0], [1.0, 1.5]],
        [[0.0, 0.0], [2.5, 1.0]],
        [[1.0, 1.5], [2.5, 1.0]],
        [[0.2, 1.0], [3.0, 0.0]],
    ]
)


def shaft(*depths):
    points = np.column_stack([np.zeros(len(depths)), depths])
    return np.stack([points[:-1], points[1:]], axis=1)


def covariance(kernel, lines):
    return score_covariance([FieldOnLines(RandomField(UNIT, kernel), lines)], np.eye(1))


def moments(averages):
    mean, std = (
        np.concatenate([getattr(marginal, key) for marginal in averages.marginals])
        for key in ("mean", "std")
    )
    return mean, averages.correlation * np.outer(std, std)


@given(st.floats(-2, 3), st.floats(0, np.pi))
def test_variance_reduction_meets_its_closed_form(log_length, angle):
    h = 10.0**log_length
    line = np.array([[[1.0, 2.0], [1 + h * np.cos(angle), 2 + h * np.sin(angle)]]])
    assert covariance(Exponential(length=1.0), line)[0, 0] == pytest.approx(
        2 * (h + np.expm1(-h)) / h**2, rel=2e-3
    )


@pytest.mark.parametrize("kind", [Exponential, SeparableExponential, Gaussian, Spherical])
def test_lines_that_meet_and_cross_agree_with_a_fine_grid(kind):
    kernel, s = kind(length=(2.0, 0.6), rotation=20), (np.arange(300) + 0.5) / 300
    points = FAN[:, None, 0] + s[:, None] * (FAN[:, None, 1] - FAN[:, None, 0])
    expected = [[kernel.correlation(a[:, None] - b).mean() for b in points] for a in points]
    np.testing.assert_allclose(covariance(kernel, FAN), expected, atol=3e-4)


def test_a_mean_follows_the_edge_of_a_stratum():
    def stratum(at):
        return np.where(at["depth"] < 0.3137, 5.0, 1.0)

    rule = LineQuadrature(shaft(0.0, 1.0), stratum)
    assert rule.mean(stratum(rule.coordinates)) == pytest.approx(1 + 4 * 0.3137, abs=1e-8)


def test_weighted_lognormal_sub_integrals_have_exact_moments():
    field, depths = (
        RandomField(LogNormal(mean="10 + depth", cov=0.5), Exponential(length=1.0)),
        (0.0, 2.0, 5.0),
    )
    part = FieldOnLines(field, shaft(*depths), lambda at: 1 + at["depth"])
    mean, found = moments(sub_integrals([("c", part)], {}))

    def weighted(z):
        return (1 + z) * (10 + z)

    def product(a, b):
        return weighted(a) * weighted(b) * (1.25 ** np.exp(-abs(a - b)) - 1)

    weights = [4.0, 13.5]
    assert mean[1] == pytest.approx(integrate.quad(weighted, 2, 5)[0] / weights[1], rel=1e-10)
    own = 2 * integrate.dblquad(product, 2, 5, 2, lambda b: b)[0] / weights[1] ** 2
    assert found[1, 1] == pytest.approx(own, rel=1e-4)
    assert found[0, 1] == pytest.approx(
        integrate.dblquad(product, 0, 2, 2, 5)[0] / np.prod(weights), rel=1e-4
    )


def test_the_joint_distribution_of_two_correlated_fields_keeps_those_moments():
    kernel, lines = Exponential(length=2.0), shaft(0.0, 1.0, 2.0, 4.0)
    load = RandomField(LogNormal(mean=5.0, cov=0.6), kernel)
    resistance = RandomField(Beta(mean="10 + depth", cov=0.4, lower=0, upper=30), kernel)
    parts = [("s", FieldOnLines(load, lines)), ("r", FieldOnLines(resistance, lines))]
    averages = sub_integrals(parts, {("s", "r"): -0.5})
    drawn = np.hstack(averages.values(np.random.default_rng(1).standard_normal((200_000, 6))))
    mean, expected = moments(averages)
    np.testing.assert_allclose(drawn.mean(axis=0), mean, rtol=0.005)
    np.testing.assert_allclose(drawn.var(axis=0), expected.diagonal(), rtol=0.03)
    np.testing.assert_allclose(np.corrcoef(drawn.T), averages.correlation, atol=0.01)
    assert averages.correlation[0, 3] == pytest.approx(-0.5, abs=0.02)


def test_tabulated_quantiles_are_the_exact_ones_in_the_tails_too():
    field = RandomField(
        Beta(mean="10 + depth", cov=0.5, lower=0, upper=40), Exponential(length=1.0)
    )
    averages = sub_integrals([("c", FieldOnLines(field, shaft(0.0, 0.5, 1.0, 6.0)))], {})
    u = 3 * np.random.default_rng(2).standard_normal((400, 3))
    exact = averages.marginals[0].from_normal(averages.normal_map(u))
    np.testing.assert_allclose(averages.values(u)[0], exact, atol=1e-5)


def test_correlated_fields_need_one_kernel():
    parts = [
        (n, FieldOnLines(RandomField(UNIT, Exponential(length=c)), FAN))
        for n, c in (("a", 1.0), ("b", 2.0))
    ]
    with pytest.raises(InputError, match="same correlation type and lengths"):
        sub_integrals(parts, {("a", "b"): 0.5})
