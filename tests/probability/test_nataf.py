import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sfem.basics.errors import InputError
from sfem.probability.marginals import (
    Beta,
    Gumbel,
    LogNormal,
    Normal,
    SquaredNormal,
    Uniform,
    Weibull,
)
from sfem.probability.nataf import hermite_coefficients, normal_correlation, series_correlation
from sfem.probability.variables import Variables


def physical_correlation(first, second, normal):
    return series_correlation(hermite_coefficients(first), hermite_coefficients(second), normal)


RHO = np.linspace(-1, 1, 21)


@given(st.floats(0.01, 3), st.floats(0.01, 3))
@example(3.0, 0.01)
def test_lognormals_against_the_closed_form_in_both_directions(first_cov, second_cov):
    first, second = LogNormal(mean=2, cov=first_cov), LogNormal(mean=5, cov=second_cov)
    exact = np.expm1(RHO * first.log_std * second.log_std) / (first_cov * second_cov)
    np.testing.assert_allclose(physical_correlation(first, second, RHO), exact, atol=1e-8)
    np.testing.assert_allclose(normal_correlation(first, second, exact[1:-1]), RHO[1:-1], atol=1e-7)


def test_uniform_and_squared_normal_against_closed_forms():
    uniform, squared = Uniform(lower=0, upper=1), SquaredNormal(mean=1, std=0.2)
    np.testing.assert_allclose(
        physical_correlation(uniform, uniform, RHO), 6 / np.pi * np.arcsin(RHO / 2), atol=1e-10
    )
    variance = 1 - np.sqrt(0.98)
    exact = (4 * np.sqrt(0.98) * variance * RHO + 2 * variance**2 * RHO**2) / 0.04
    np.testing.assert_allclose(physical_correlation(squared, squared, RHO), exact, atol=1e-12)


def test_a_correlation_out_of_reach_gives_the_range():
    skewed = LogNormal(mean=1, cov=1)
    with pytest.raises(InputError, match=r"from -0\.5 to 1"):
        normal_correlation(skewed, skewed, -0.7)


def test_variables_have_their_physical_correlations_and_an_exact_pullback():
    marginals = {
        "a": Gumbel(mean=1, std=1),
        "b": Weibull(mean=2, cov=0.7),
        "c": Beta(mean=1, std=1, lower=0, upper=9),
    }
    variables = Variables(marginals, {("a", "b"): -0.5, ("c", "a"): 0.6})
    u = np.random.default_rng(1).normal(size=(200_000, 3))
    sampled = np.corrcoef(list(variables.values(u).values()))
    np.testing.assert_allclose(sampled, [[1, -0.5, 0.6], [-0.5, 1, 0], [0.6, 0, 1]], atol=0.01)
    rise = (
        variables.values(u[0] + 1e-6 * np.eye(3))["c"]
        - variables.values(u[0] - 1e-6 * np.eye(3))["c"]
    ) / 2e-6
    np.testing.assert_allclose(variables.pullback(u[:1], {"c": 1.0})[0], rise, atol=1e-6)


def test_perfect_correlation_is_allowed_and_contradiction_is_not():
    marginals = dict.fromkeys("abc", Normal(mean=0, std=1))
    values = Variables(marginals, {("a", "b"): 1.0}).values(np.array([[1.0, 2.0, 3.0]]))
    assert [float(each[0]) for each in values.values()] == pytest.approx([1, 1, 3])
    with pytest.raises(InputError, match="contradict"):
        Variables(marginals, {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.9})
