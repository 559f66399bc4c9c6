"""The factors of untruncated fields: dense, Markov, separable, Vecchia and convolution."""

import pickle

import numpy as np
import pytest
from fields.field_points import cloud, exact, field_of, grid, inputs_of, normal_covariance, rows
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import KDTree

from sfem.calculus.quadrature import Quadrature
from sfem.fields import factors, vecchia
from sfem.fields.kernels import KERNELS, Exponential, Gaussian, SeparableExponential, Spherical
from sfem.probability.marginals import LogNormal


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


def check_large(field, kernel, covariance=lambda normal: normal):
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
