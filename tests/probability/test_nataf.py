import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sfem.basics.errors import InputError
from sfem.probability.marginals import (
    LogNormal,
    SquaredNormal,
    Uniform,
)
from sfem.probability.nataf import hermite_coefficients, normal_correlation, series_correlation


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
