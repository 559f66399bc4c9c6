import pickle

import numpy as np
import pytest
from field_points import cloud, exact, field_of, grid, inputs_of, normal_covariance, rows
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import KDTree

from sfem.basics.errors import InputError
from sfem.calculus.quadrature import Quadrature, gauss_hermite
from sfem.fields import factors, vecchia
from sfem.fields.kernels import KERNELS, Exponential, Gaussian, SeparableExponential, Spherical
from sfem.probability.marginals import DISTRIBUTIONS, LogNormal, SquaredNormal


@given(
    st.sampled_from(list(KERNELS.values())), st.integers(1, 3), st.floats(-3, 3), st.integers(1, 60)
)
def test_a_small_field_is_exact(kernel, dimension, exponent, count):
    sites, kernel = cloud(count, dimension, graded=True), kernel(length=10**exponent)
    assert normal_covariance(field_of(sites, kernel)) == pytest.approx(
        exact(kernel, sites), abs=1e-6
    )


@pytest.mark.parametrize("sites", [cloud(500, 1, graded=True), rows(50, 10), grid(6, 20, 5)])
def test_the_markov_recursion_is_exact(sites):
    kernel = SeparableExponential(length=[0.2, 0.5, 3.0][: sites.points.shape[1]])
    field = field_of(sites, kernel)
    assert "recursion" in field.method
    np.testing.assert_allclose(normal_covariance(field), exact(kernel, sites), atol=1e-8)
    np.testing.assert_allclose(
        field.normal_map.transpose(np.eye(len(sites))).T,
        field.normal_map.apply(np.eye(len(sites))),
        atol=1e-12,
    )


def check_large(field, kernel, covariance=lambda each: each):
    """The correlation, and what a local and a global response feel: the roughness, and the variance
    of the mean.
    """
    sites, chosen = (
        field.quadrature,
        np.random.default_rng(0).choice(len(field.quadrature), 60, replace=False),
    )
    units = np.zeros((60, len(sites)))
    units[np.arange(60), chosen] = 1
    gradients, wanted = field.normal_map.transpose(units), covariance(exact(kernel, sites, chosen))
    found = field.normal_map.apply(gradients)
    np.testing.assert_allclose(found, wanted, atol=0.015)
    assert (found @ sites.weights).sum() == pytest.approx((wanted @ sites.weights).sum(), rel=0.02)
    nearest = KDTree(sites.points).query(sites.points[chosen], 2)[1][:, 1]
    units[np.arange(60), nearest] = -1
    roughness = (field.normal_map.transpose(units) ** 2).sum(axis=1)
    assert roughness == pytest.approx(2 - 2 * wanted[np.arange(60), nearest], rel=0.03, abs=1e-6)
    u = np.random.default_rng(1).standard_normal((2, field.dimension))
    np.testing.assert_allclose(field.normal_map.apply(u)[:, chosen], u @ gradients.T, atol=1e-8)


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(factors, "DENSE_LIMIT", 0)
    monkeypatch.setattr(factors, "_POINTS_PER_NEIGHBOUR", 10)
    monkeypatch.setattr(factors, "_cholesky", lambda correlation: None)
    monkeypatch.setattr(vecchia, "_HEAD", 600)


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize(
    ("dimension", "length"), [(1, 0.02), (2, [0.5, 0.2]), (3, [1.2, 0.9, 0.7])]
)
@pytest.mark.parametrize("kernel", KERNELS.values())
def test_a_large_field_has_its_covariance(kernel, dimension, length, graded):
    kernel = kernel(length=length, rotation=25 if graded and dimension > 1 else None)
    field = field_of(cloud(1800, dimension, graded=graded), kernel)
    assert "Cholesky" not in field.method
    check_large(field, kernel)


@pytest.mark.parametrize(
    ("sites", "kernel", "method"),
    [
        (cloud(12_000, 2, graded=True), Exponential(length=0.1), "sparse factor"),
        (grid(100, 100), Spherical(length=0.5), "sparse factor"),
        (grid(5, 40, 40), Gaussian(length=0.2), "smoothed white noise"),
    ],
)
def test_large_meshes_need_no_matrix(sites, kernel, method):
    field = field_of(sites, kernel)
    assert method in field.method
    check_large(field, kernel)


@pytest.mark.usefixtures("all_are_large")
def test_chains_on_a_grid_are_exact(monkeypatch):
    monkeypatch.setattr(factors, "markov_factor", lambda points: None)
    sites, kernel = grid(5, 6, 7), SeparableExponential(length=[0.3, 0.5, 1.0])
    field = field_of(sites, kernel)
    assert "on a grid" in field.method
    np.testing.assert_allclose(normal_covariance(field), exact(kernel, sites), atol=1e-9)


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("kernel", [Exponential, SeparableExponential])
def test_a_large_field_follows_the_nataf_relation(kernel):
    field = field_of(
        rows(60, 30), kernel(length=0.3), LogNormal(mean=1.0, cov=0.6), correlation_of="field"
    )
    check_large(field, kernel(length=0.3), lambda given: np.log1p(0.36 * given) / np.log(1.36))


@pytest.mark.usefixtures("all_are_large")
def test_a_large_smooth_field_stays_smooth_under_the_nataf_relation():
    sites, kernel = rows(30, 20), Gaussian(length=0.3)
    field = field_of(sites, kernel, LogNormal(mean=1.0, cov=0.3), correlation_of="field")
    assert "smoothed" in field.method
    np.testing.assert_allclose(
        normal_covariance(field), np.log1p(0.09 * exact(kernel, sites)) / np.log(1.09), atol=0.01
    )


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


def test_an_infinite_length_gives_layers():
    inputs = inputs_of(grid(100, 60), Exponential(length=[np.inf, 0.2]), stats.gamma(3))
    values = inputs.values(np.random.default_rng(0).standard_normal((1, inputs.dimension)))[
        "f"
    ].reshape(100, 60)
    assert inputs.dimension == len(np.unique(values)) == len(np.unique(values[0])) == 60


def test_survey_coordinates_and_pickling_change_nothing():
    near, kernel = rows(40, 12), SeparableExponential(length=0.3)
    far = pickle.loads(
        pickle.dumps(field_of(Quadrature(near.points + np.array([5e5, 6e6]), near.weights), kernel))
    )
    np.testing.assert_allclose(normal_covariance(far), exact(kernel, near), atol=1e-7)
