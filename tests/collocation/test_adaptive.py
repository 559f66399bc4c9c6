import numpy as np
import pytest
from collocation_problems import cube, scattered, smooth

from sfem.collocation.adaptive import Refinement
from sfem.collocation.rules import RULES
from sfem.collocation.smolyak import SparseGrid

POLYNOMIAL, HAT = RULES["polynomial"], RULES["hat"]


def refined(function, dimension, allowed=None, **limits):
    refinement = Refinement(SparseGrid(function, cube(dimension), POLYNOMIAL), allowed, **limits)
    while refinement.step(np.abs(refinement.grid.surpluses[:, 0])):
        pass
    return refinement.grid


def test_adaptivity_spends_its_nodes_on_the_axes_that_matter():
    def lopsided(points):
        return np.exp(points @ 10.0 ** -np.arange(6))[:, None]

    points = scattered(6)
    adaptive, regular = (
        refined(lopsided, 6, max_nodes=389),
        SparseGrid(lopsided, cube(6), POLYNOMIAL).raise_to(3),
    )
    errors = [
        np.abs(grid.interpolant()(points) - lopsided(points)).max() for grid in (adaptive, regular)
    ]
    assert len(adaptive) <= len(regular)
    assert errors[0] < errors[1] / 100


def test_adaptivity_keeps_to_the_allowed_nodes_and_levels():
    grid = refined(
        smooth, 3, lambda points: np.abs(points).sum(axis=1) < 2.5, max_level=2, max_nodes=500
    )
    points = grid.points(grid.rows)
    assert np.abs(points).sum(axis=1).max() == pytest.approx(2)
    assert len(np.unique(points)) == 5
