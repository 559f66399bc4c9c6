import numpy as np
import pytest

from sfem.basics.errors import InputError
from sfem.probability.base import LARGE_COV
from sfem.probability.extremes import NEGATIVE_GUMBEL
from sfem.probability.marginals import (
    Beta,
    Gumbel,
    Normal,
    Weibull,
)
from sfem.probability.variables import Variables, marginal_warnings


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
    assert [float(column[0]) for column in values.values()] == pytest.approx([1, 1, 3])
    with pytest.raises(InputError, match="contradict"):
        Variables(marginals, {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.9})


def test_a_warning_keeps_its_code_and_figures_under_the_name_of_its_field():
    large, tail = marginal_warnings({"load": Gumbel(mean=-1, cov=30)})
    assert LARGE_COV.matches(large) and large.figures["cov"] == 30
    assert large.startswith("load has a cov of 30")
    assert NEGATIVE_GUMBEL.matches(tail) and tail.startswith("load is a Gumbel")
