"""Correlation matrices under Nataf's relation, and shapes that vary in space."""

import numpy as np
import pytest
from fields.field_points import exact, field_of, grid, inputs_of, normal_covariance

import sfem
from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature, gauss_hermite
from sfem.fields.inputs import RandomInputs
from sfem.fields.kernels import Exponential, Gaussian
from sfem.probability.marginals import DISTRIBUTIONS, LogNormal, SquaredNormal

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


@pytest.mark.parametrize(
    ("marginal", "normal"),
    [
        (LogNormal(mean=3.0, cov=1.0), lambda given: np.log1p(given) / np.log(2)),
        (
            SquaredNormal(mean=1.0, std=0.2),
            lambda given: (np.sqrt(0.98 + 0.02 * given) - 0.98**0.5) / (1 - 0.98**0.5),
        ),
    ],
)
def test_the_kernel_may_describe_the_field_itself(marginal, normal):
    sites, kernel = grid(5, 5), Exponential(length=0.5)
    found = normal_covariance(field_of(sites, kernel, marginal, correlation_of="field"))
    assert found == pytest.approx(normal(exact(kernel, sites)), abs=1e-8)


def test_the_nataf_relation_follows_a_shape_that_varies():
    sites, kernel = grid(12), Exponential(length=0.5)
    field = field_of(sites, kernel, LogNormal(mean="1 + x", std=0.5), correlation_of="field")
    cov, log_std = 0.5 / field.mean, field.marginal.log_std
    expected = np.log1p(exact(kernel, sites) * np.outer(cov, cov)) / np.outer(log_std, log_std)
    assert normal_covariance(field) == pytest.approx(expected, abs=1e-8)


def test_a_correlation_out_of_reach_is_refused_with_the_range():
    with pytest.raises(
        InputError, match=r"fields\.f\.correlation_of: .* can reach from -0\.\d+ to 0\.\d+"
    ):
        field_of(
            grid(8),
            Exponential(length=50),
            LogNormal(mean=1.0, cov="0.1 + 3 * x"),
            correlation_of="field",
        )


def test_a_correlation_that_no_normal_field_gives_is_mended_with_a_warning():
    inputs = inputs_of(
        grid(14, 14), Gaussian(length=0.3), LogNormal(mean=1.0, cov=1.0), correlation_of="field"
    )
    assert "not positive definite" in inputs.warnings[0]
    assert np.diag(normal_covariance(inputs.fields["f"])) == pytest.approx(1)


@pytest.mark.parametrize(
    "name", sorted(DISTRIBUTIONS.keys() - {"gev", "student", "triangular", "empirical", "frechet"})
)
def test_every_marginal_may_vary_in_space(name):
    parameters = {"mean": "3 + x", "std": "0.4 + 0.3 * y"}
    bounds = {"lower": "1 + x", "upper": "7 - y"}
    parameters = {
        "uniform": bounds,
        "beta": parameters | bounds,
        "truncated_normal": parameters | bounds,
    }.get(name, parameters)
    sites = grid(3, 2)
    inputs = inputs_of(sites, Exponential(length=np.inf), DISTRIBUTIONS[name](**parameters))
    (x, y), (nodes, weights) = sites.points.T, gauss_hermite(60)
    mean, std = (
        ((8 + x - y) / 2, (6 - x - y) / 12**0.5) if name == "uniform" else (3 + x, 0.4 + 0.3 * y)
    )
    values = inputs.values(nodes[:, None])["f"]
    assert weights @ values == pytest.approx(mean, rel=1e-6)
    assert np.sqrt(weights @ (values - mean) ** 2) == pytest.approx(std, rel=1e-5)
    assert inputs.means["f"][0] == pytest.approx(mean)
