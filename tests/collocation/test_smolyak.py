import itertools
import math

import numpy as np
import pytest
from collocation_problems import cube, scattered, smooth
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BarycentricInterpolator

from sfem.basics.errors import InputError
from sfem.collocation.box import Box
from sfem.collocation.rules import MAX_LEVEL, RULES, node_count
from sfem.collocation.smolyak import SparseGrid, grid_size, require_fit

POLYNOMIAL, HAT = RULES["polynomial"], RULES["hat"]


@pytest.mark.parametrize(
    ("dimension", "level", "nodes"),
    [(6, 1, 13), (6, 2, 85), (6, 3, 389), (6, 4, 1457), (3, 4, 177)],
)
def test_node_counts(dimension, level, nodes):
    grid = SparseGrid(smooth, cube(dimension), POLYNOMIAL).raise_to(level)
    assert (
        len(np.unique(grid.points(grid.rows), axis=0))
        == len(grid)
        == grid_size(dimension, level)
        == nodes
    )


def test_raising_the_level_reuses_every_value():
    calls = []
    grid = SparseGrid(lambda points: calls.append(len(points)) or smooth(points), cube(6), HAT)
    for level in (1, 2, 3, 3, 2):
        grid.raise_to(level)
    assert calls == [13, 85 - 13, 389 - 85]


@given(st.sampled_from(list(RULES)), st.integers(1, 4), st.integers(0, 4))
def test_the_interpolant_passes_through_its_nodes(rule, dimension, level):
    box = Box(np.arange(dimension) - 2.0, np.arange(dimension) / 2 + 1)
    grid = SparseGrid(smooth, box, RULES[rule]).raise_to(level)
    np.testing.assert_allclose(grid.interpolant()(grid.points(grid.rows)), grid.values, atol=1e-11)


@pytest.mark.parametrize("level", range(5))
def test_polynomials_up_to_the_degree_of_the_level_are_exact_even_outside_the_box(level):
    powers = np.array(
        [index for index in itertools.product(range(6), repeat=3) if sum(index) <= level + 1]
    )

    def monomials(points):
        return np.prod(points[:, None] ** powers, axis=2)

    points = scattered(3, reach=1.2)
    error = np.abs(
        SparseGrid(monomials, cube(3), POLYNOMIAL).raise_to(level).interpolant()(points)
        - monomials(points)
    )
    assert error[:, powers.sum(axis=1) <= level].max() < 1e-10
    assert level > 2 or error.max() > 0.01


def test_hats_join_the_nodes_by_straight_lines_which_go_on_outside():
    nodes, x = np.linspace(-1, 1, 9), np.linspace(-1.5, 1.5, 61)
    values = np.exp(nodes)
    ends = np.r_[3 * values[0] - 2 * values[1], values, 3 * values[-1] - 2 * values[-2]]
    found = SparseGrid(np.exp, cube(1), HAT).raise_to(3).interpolant()(x[:, None])[:, 0]
    np.testing.assert_allclose(found, np.interp(x, np.r_[-1.5, nodes, 1.5], ends))


def test_the_highest_level_is_stable():
    def runge(x):
        return 1 / (1 + 25 * x**2)

    x = scattered(1)
    np.testing.assert_allclose(
        SparseGrid(runge, cube(1), POLYNOMIAL).raise_to(MAX_LEVEL).interpolant()(x), runge(x)
    )


def test_it_agrees_with_the_combination_formula():
    dimension, level, points = 3, 3, scattered(3)
    expected = 0
    for levels in itertools.product(range(level + 1), repeat=dimension):
        if 0 <= (gap := level - sum(levels)) < dimension:
            nodes = [
                np.cos(np.linspace(0, np.pi, node_count(own))) if own else np.zeros(1)
                for own in levels
            ]
            lagrange = [
                BarycentricInterpolator(each, np.eye(len(each)))(x)
                if len(each) > 1
                else np.ones((len(x), 1))
                for each, x in zip(nodes, points.T, strict=True)
            ]
            values = smooth(np.array(list(itertools.product(*nodes)))).reshape(*map(len, nodes), 2)
            expected += (
                (-1) ** gap
                * math.comb(dimension - 1, gap)
                * np.einsum("ni,nj,nk,ijko->no", *lagrange, values)
            )
    found = SparseGrid(smooth, cube(dimension), POLYNOMIAL).raise_to(level).interpolant()(points)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_many_points_give_the_same_as_few():
    interpolant = SparseGrid(smooth, cube(6), POLYNOMIAL).raise_to(3).interpolant()
    points = scattered(6, count=9001)
    np.testing.assert_allclose(
        interpolant(points)[[0, 4567, -1]], interpolant(points[[0, 4567, -1]])
    )


def test_a_grid_that_is_too_large_is_refused_with_its_size():
    with pytest.raises(
        InputError, match=r"level 3 in 60 variables has 295,481 nodes.*Use level 2, or sample"
    ):
        require_fit(60, 3, "or sample")
    with pytest.raises(InputError, match="at most 8"):
        require_fit(1, 10**9, "")
