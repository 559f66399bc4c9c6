"""Partial factors at a design point."""

import pytest

import sfem


@pytest.mark.parametrize("order", ["RS", "SR"])
def test_partial_factors_allow_for_correlation(order):
    marginals = {
        "R": sfem.Normal(mean=300, std=40, characteristic=0.05),
        "S": sfem.Normal(mean=100, std=5, characteristic=0.5),
    }
    variables = {name: marginals[name] for name in order}
    model = sfem.Formula("R - S", variables, correlations={("R", "S"): 0.8})
    point = sfem.form(model).design_points[0]

    # S* = 100 - 200 cov(S, g) / var(g). The correlation pulls S below its mean, and with S listed
    # first its component of alpha is negative. It is a load still.
    design = 100 - 200 * (160 - 25) / (1600 + 25 - 320)
    expected = {"R": marginals["R"].characteristic_value / design, "S": design / 100}
    assert point.partial_factors == pytest.approx(expected, rel=1e-4)
