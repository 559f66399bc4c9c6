import re

import numpy as np
import pytest
from fields.field_points import cloud, exact, field_of, grid, inputs_of, normal_covariance, rows
from scipy import optimize
from scipy.sparse.linalg import eigsh

from sfem.calculus.quadrature import Quadrature, gauss_hermite
from sfem.fields import karhunen_loeve
from sfem.fields.kernels import Exponential, Gaussian, Matern, SeparableExponential, Spherical
from sfem.probability.marginals import LogNormal, SquaredNormal

PLATE = SeparableExponential(length=1), SquaredNormal(mean=1.0, std=0.2)
PLATE_EIGENVALUES = np.array(
    [0.545841, 0.101959, 0.101959, 0.033312, 0.033312, 0.019045, 0.015758, 0.015758]
)
NON_GAUSSIAN = {"correlation_of": "field", "expansion": "non_gaussian"}


def line_eigenvalues(length, count):
    """Those of exp(-|Δ|/length) on the unit line, from the roots of the classical equation."""

    def equation(w):
        return (length**2 * w**2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = np.array(
        [optimize.brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)]
    )
    return 2 * length / (1 + (length * roots) ** 2)


def test_the_plates_eigenvalues():
    field = field_of(grid(16, 16), *PLATE, modes=8, **NON_GAUSSIAN)
    assert field.eigenvalues / 0.04 == pytest.approx(PLATE_EIGENVALUES, rel=3e-4)


@pytest.mark.parametrize("sites", [grid(512), grid(512, 1)])
def test_a_rough_field_on_a_line_has_the_closed_form(sites):
    field = field_of(sites, Exponential(length=0.01), modes=150)
    assert field.eigenvalues == pytest.approx(line_eigenvalues(0.01, 150), rel=1e-3)


def test_on_an_irregular_mesh_the_eigenvalues_converge_at_second_order():
    errors = []
    for count in 50, 100:
        ends = np.linspace(0, 1, count + 1) ** 1.5
        field = field_of(
            Quadrature((ends[1:] + ends[:-1]) / 2, np.diff(ends)), Exponential(length=0.3), modes=4
        )
        errors.append(field.eigenvalues - line_eigenvalues(0.3, 4))
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.05)


def test_the_moments_of_the_plates_variables():
    field = field_of(grid(16, 16), *PLATE, modes=6, gaussian_modes=3, **NON_GAUSSIAN)
    nodes, weights = gauss_hermite(6)
    u = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    weights, xi = np.einsum("i,j,k", weights, weights, weights).ravel(), field.reduced(u)
    std = np.sqrt(weights @ xi**2)
    assert weights @ xi == pytest.approx(np.zeros(6), abs=1e-12)
    assert weights @ xi[:, 0] ** 3 / std[0] ** 3 == pytest.approx(0.226, abs=1e-3)
    assert weights @ xi[:, 0] ** 4 / std[0] ** 4 == pytest.approx(3.068, abs=1e-3)
    assert std[:3] == pytest.approx(np.ones(3), abs=0.005)
    assert std[3:].round(2).tolist() == [0.03, 0.03, 0.07]
    assert field.values_at(xi) == pytest.approx(1 + xi @ field.basis)


@pytest.mark.parametrize("expansion", ["gaussian", "non_gaussian"])
@pytest.mark.parametrize("sites", [cloud(30, 2, graded=True), grid(6, 5)])
def test_all_modes_give_the_whole_field(sites, expansion):
    kernel, marginal = Exponential(length=0.4), LogNormal(mean="2 + x", std=0.8)
    field = field_of(sites, kernel, marginal, modes=30, expansion=expansion)
    u = np.random.default_rng(0).standard_normal((5, 30))
    assert normal_covariance(field) == pytest.approx(exact(kernel, sites))
    assert field.values_at(field.reduced(u)) == pytest.approx(
        field.marginal.from_normal(field.normal_map.apply(u))
    )
    assert field.variance_captured == pytest.approx(1)


def test_a_fine_mesh_meets_the_closed_form_without_a_matrix():
    field = field_of(grid(160, 80), SeparableExponential(length=[0.3, 0.6]), modes=12)
    expected = np.sort(np.outer(line_eigenvalues(0.3, 12), line_eigenvalues(0.6, 12)).ravel())[
        :-13:-1
    ]
    assert field.eigenvalues == pytest.approx(expected, rel=2e-3)
    assert field.variance_captured == pytest.approx(expected.sum(), rel=1e-3)
    assert (field.modes * field.quadrature.weights) @ field.modes.T == pytest.approx(
        np.eye(12), abs=1e-9
    )


@pytest.mark.parametrize(
    ("sites", "kernel", "marginal"),
    [
        (cloud(900, 1, graded=True), Exponential(length=0.05), None),
        (rows(45, 20), SeparableExponential(length=[0.1, 0.15]), None),
        (cloud(900, 2, graded=True), Spherical(length=[0.8, 0.3], rotation=30), None),
        (cloud(900, 2), Gaussian(length=[0.1, np.inf]), None),
        (cloud(900, 3), Matern(length=0.6), None),
        (cloud(900, 2), Exponential(length=0.3), LogNormal(mean="1 + 3 * y", std=1.0)),
    ],
)
def test_matrix_free_modes_are_those_of_the_matrix(sites, kernel, marginal, monkeypatch):
    monkeypatch.setattr(karhunen_loeve, "DENSE_LIMIT", 0)
    if marginal:
        field = field_of(sites, kernel, marginal, modes=10, expansion="non_gaussian")
        log_std, mean = field.marginal.log_std, field.mean
        covariance = np.outer(mean, mean) * np.expm1(
            np.outer(log_std, log_std) * exact(kernel, sites)
        )
    else:
        field, covariance = field_of(sites, kernel, modes=10), exact(kernel, sites)
    root = np.sqrt(sites.weights)
    values, vectors = eigsh(covariance * np.outer(root, root), 10, v0=np.cos(np.arange(len(sites))))
    assert field.eigenvalues == pytest.approx(values[::-1], rel=3e-3)
    assert abs(field.modes[0] * root @ vectors[:, -1]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("sites", [grid(12, 12), grid(30, 30), grid(9, 9, 9)])
def test_signs_and_order_do_not_depend_on_the_numbering_or_the_origin(sites):
    order = np.random.default_rng(1).permutation(len(sites))
    moved = Quadrature(sites.points[order] + 1024, sites.weights[order])
    first, second = (
        field_of(points, Exponential(length=0.7), modes=10) for points in (sites, moved)
    )
    assert second.modes == pytest.approx(first.modes[:, order], abs=1e-5)


@pytest.mark.parametrize(
    ("kernel", "modes", "words"),
    [
        (PLATE[0], 3, ["keeps 75% of the variance"]),
        (
            PLATE[0],
            4,
            ["keeps 78% of the variance", "splits a set of equal eigenvalues.* keep 3 or 5"],
        ),
        (Gaussian(length=2), 3, []),
        (Exponential(length=np.inf), 3, ["only 1 mode"]),
        (Exponential(length=0.02), None, ["elements are coarse"]),
    ],
)
def test_warnings(kernel, modes, words):
    found = inputs_of(grid(16, 16), kernel, modes=modes).warnings
    assert len(found) == len(words)
    assert all(re.search(pattern, text) for pattern, text in zip(words, found, strict=True))


def test_eigenvalues_converge_smoothly_where_the_halved_cells_outgrow_a_matrix():
    kernel, expected = (
        SeparableExponential(length=0.05),
        np.sort(np.outer(*[line_eigenvalues(0.05, 12)] * 2), None)[-60:],
    )
    errors = [
        field_of(grid(n, n), kernel, modes=60).eigenvalues[::-1] / expected - 1
        for n in (33, 34, 48)
    ]
    assert np.abs(errors[0] - errors[1]).max() < 1e-3
    largest = np.abs(errors).max(axis=1)
    assert np.all(np.diff(largest) < 0)
    assert largest[-1] < 1e-3
