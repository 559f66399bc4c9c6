import numpy as np
import pytest
from linalg.solver_problems import system

from sfem.linalg.choose import make_solver
from sfem.linalg.mixed import Mixed


@pytest.fixture(autouse=True)
def on_small_meshes_too(monkeypatch):
    monkeypatch.setattr("sfem.linalg.mixed._LEAST_FACTOR", 0)


def solvers(shape="quad", contrast=1.0):
    problem = system(shape, [9, 6], 2)
    pattern, (terms, loads) = problem.pattern(), problem.draw(19)
    terms = [
        term * np.where(np.arange(term.shape[1]) > term.shape[1] // 2, contrast, 1.0)
        for term in terms
    ]
    solver = make_solver(pattern)
    return Mixed(pattern, solver, [term[:1] for term in terms]), solver, terms, loads


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_refinement_reaches_the_solution_in_double_precision_in_any_units(
    shape, scale, monkeypatch
):
    mixed, solver, terms, loads = solvers(shape)
    terms, loads[3] = [term * scale for term in terms], 0.0
    expected = solver.solve(terms, loads)
    monkeypatch.setattr(solver, "solve", lambda *_: pytest.fail("it was left to double precision"))
    found = mixed.solve(terms, loads)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    assert not found[:, ~system(shape, [9, 6], 2).free.ravel()].any()
    np.testing.assert_array_equal(
        mixed.solve([term[::-1] for term in terms], loads[::-1]), found[::-1]
    )


def test_an_ill_conditioned_sample_is_solved_in_double_and_a_bad_one_spoils_no_other():
    mixed, solver, terms, loads = solvers()
    sound = mixed.solve(terms, loads)
    terms[1][2, 150:] *= 1e9
    terms[1][5, 40], terms[0][18, 7] = -500.0, np.nan
    found = mixed.solve(terms, loads)
    np.testing.assert_array_equal(found[[2, 5, 18]], solver.solve(terms, loads)[[2, 5, 18]])
    assert np.isnan(found[[5, 18]]).all() and np.isfinite(found[2]).all()
    np.testing.assert_array_equal(
        *(np.delete(batch, [2, 5, 18], axis=0) for batch in (found, sound))
    )


def test_an_ill_conditioned_model_stays_in_double_precision():
    mixed, solver, terms, loads = solvers(contrast=1e7)
    np.testing.assert_array_equal(mixed.solve(terms, loads), solver.solve(terms, loads))
