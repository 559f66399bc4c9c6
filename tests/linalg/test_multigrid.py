import pickle

import numpy as np
import pytest
from linalg.solver_problems import system

from sfem.linalg import choose
from sfem.linalg.direct import Cholesky
from sfem.linalg.multigrid import Multigrid
from sfem.linalg.ordering import analyse


def multigrid(problem, iterations, free=None):
    pattern = problem.pattern(free)
    return Multigrid(pattern, problem.motions, analyse(pattern), iterations)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.fixture(autouse=True)
def three_levels_on_small_meshes(monkeypatch):
    monkeypatch.setattr("sfem.linalg.hierarchy._COARSEST", 12)


@pytest.mark.parametrize(
    ("shape", "cells", "axes"), [("tetra", [9, 5, 4], 3), ("hexahedron", [9, 9, 9], 1)]
)
def test_few_iterations_reach_superlu_s_solution(shape, cells, axes, monkeypatch):
    monkeypatch.setattr(Cholesky, "_factorise", lambda *_: pytest.fail("it did not converge"))
    problem = system(shape, cells, axes)
    solver, (terms, loads) = multigrid(problem, 35), problem.draw(2)
    found = solver.solve(terms, loads)
    assert_close(found, problem.solve(terms, loads))
    assert not found[:, ~problem.free.ravel()].any()
    factors = pickle.loads(pickle.dumps(solver)).factorise([term[1] for term in terms])
    np.testing.assert_array_equal(factors.solve([loads[1], 0 * loads[1]]), [found[1], 0 * found[1]])


def test_a_sample_that_does_not_converge_is_factorised():
    problem = system("tetra", [5, 3, 3], 3)
    terms, loads = problem.draw(2)
    assert_close(multigrid(problem, 2).solve(terms, loads), problem.solve(terms, loads))


def test_only_samples_that_are_not_positive_definite_are_nan():
    problem = system("tetra", [5, 3, 3], 3)
    (lame, shear), loads = problem.draw(4)
    shear[:3, 100] = np.nan, -500, -0.01
    found = multigrid(problem, 50).solve((lame, shear), loads)
    assert np.isnan(found[:2]).all()
    assert_close(found[2:], problem.solve((lame[2:], shear[2:]), loads[2:]))
    assert np.isnan(
        multigrid(problem, 50, np.ones_like(problem.free)).solve((lame[3], shear[3]), loads[3])
    ).all()


@pytest.mark.parametrize(
    ("shape", "cells", "method"),
    [
        ("quad", [5, 5], "at a time"),
        ("quad", [60, 60], "supernodal"),
        ("hexahedron", [12, 12, 12], "multigrid"),
    ],
)
def test_the_choice_follows_the_size_and_the_fill(shape, cells, method, monkeypatch):
    monkeypatch.setattr(choose, "_LARGEST_IN_LANES", 1e5)
    monkeypatch.setattr(choose, "_USUAL_ITERATIONS", 3)
    problem = system(shape, cells, 1)
    assert method in choose.make_solver(problem.pattern(), problem.motions).description
