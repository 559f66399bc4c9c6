"""Fields whose marginal changes its shape from point to point."""

import numpy as np
import pytest

import sfem
from sfem.calculus.quadrature import Quadrature
from sfem.fields.inputs import RandomInputs

X = np.linspace(0, 4, 9)


@pytest.mark.parametrize(
    "marginal",
    [
        sfem.LogNormal(mean=1, cov=0.4, lower="0.05 * x"),
        sfem.LogNormal(mean="2 + 0.1 * x", std=0.3),
    ],
)
@pytest.mark.parametrize("length", [3.0, np.inf])
def test_the_field_itself_has_the_correlation_that_was_asked_for(marginal, length):
    field = sfem.RandomField(marginal, sfem.Exponential(length=length), correlation_of="field")
    inputs = RandomInputs({}, {"a": field}, None, {"a": Quadrature(X[:, None], np.ones(len(X)))})
    values = inputs.values(np.random.default_rng(0).standard_normal((100_000, inputs.dimension)))[
        "a"
    ]
    assert np.corrcoef(values.T)[0] == pytest.approx(np.exp(-X / length), abs=0.015)
