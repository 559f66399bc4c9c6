"""Failures of vanishing size, against their closed forms."""

import math

import numpy as np
import pytest
from collapse_problems import WITH_TOE, limit_state, slope
from scipy.optimize import brentq

from sfem.models.collapse.factors import Mode

TAN_35 = math.tan(math.radians(35))


def solved(case, **model):
    (found,) = limit_state(case, **model).at_means.values()
    return found.solution


def with_road(case, pressure):
    case["model"]["mesh"]["stretches"] = {"road": [2, 8]}
    return case | {"loads": {"traffic": {"on": "road", "pressure": pressure}}}


def prandtl(cohesion, tangent):
    return (
        cohesion
        * (math.exp(math.pi * tangent) * (tangent + math.hypot(1, tangent)) ** 2 - 1)
        / tangent
    )


def test_benched_rockfill_fails_as_an_infinite_slope():
    ground = [[0, 30], [20, 30], [35, 20], [37, 20], [52, 10], [54, 10], [69, 0], [90, 0]]
    solution = solved(slope((ground, -5), 0, 42))
    exact = 1.5 * math.tan(math.radians(42))
    assert solution.bounds[0, 1] == pytest.approx(exact, rel=1e-9)
    assert exact / 1.01 < solution.bounds[0, 0] <= exact
    assert solution.modes[0] == Mode.SKIN


def test_a_wet_toe_of_one_metre_decides_a_slope_of_forty():
    case = slope(
        ([[0, 0], [100, 40], [140, 40]], 0), 0, 35, water={"table": [[0, 0], [2.5, 1], [140, 4]]}
    )
    solution = solved(case)
    assert solution.bounds[0] == pytest.approx((1 - 9.81 * 1.16 / 20) * TAN_35 / 0.4, rel=0.005)
    assert solution.places[0, 1, 0] < 2.5


def test_a_skin_without_dilation_follows_davis():
    case = slope(WITH_TOE, 0, 35)
    case["materials"]["soil"]["dilation"] = 0
    assert solved(case, max_cells=1).bounds[0, 1] == pytest.approx(
        TAN_35 / math.tan(math.asin(0.5))
    )


@pytest.mark.parametrize("cohesion", [0.1, 1.0])
def test_the_edge_of_a_pressure_fails_as_prandtl_has_it(cohesion):
    solution = solved(with_road(slope(WITH_TOE, cohesion, 35), 20.0))
    exact = brentq(lambda factor: prandtl(cohesion / factor, TAN_35 / factor) - 20, 0.2, 3)
    assert solution.bounds[0, 1] == pytest.approx(exact, rel=1e-4)
    assert solution.bounds[0, 0] > exact / 1.01
    assert solution.modes[0] == Mode.LOAD_EDGE


def test_a_load_that_tapers_to_nothing_has_no_edge():
    tapering = with_road(slope(WITH_TOE, 0, 35), "5 * (8 - x) / 8")
    tapering["model"]["mesh"]["stretches"] = {"road": [0, 8]}
    assert solved(tapering, max_cells=1).modes[0] == Mode.SKIN


def test_a_traction_shears_the_surface():
    case = with_road(slope(WITH_TOE, 5, 30), 0)
    case["loads"] = {"brake": {"on": "road", "traction": [40.0, -10.0]}}
    assert solved(case, max_cells=1).bounds[0, 1] == pytest.approx(
        (5 + 10 * math.tan(math.radians(30))) / 40, rel=1e-4
    )


@pytest.mark.parametrize("mode", [Mode.SKIN, Mode.LOAD_EDGE])
def test_their_gradients_match_differences(mode):
    means = {"phi": 35, "psi": 10, "gamma": 20, "k": 0.05, "q": 20, "c": 0.3, "w": 9.81}
    variables = {
        name: {"distribution": "lognormal", "mean": mean, "cov": 0.05}
        for name, mean in means.items()
    }
    case = slope(WITH_TOE, 0, "phi", "gamma", {"kh": "k"}, variables=variables)
    case["materials"]["soil"]["dilation"] = "psi"
    if mode == Mode.SKIN:
        case["water"] = {"table": [[22, 5], [32, 0]], "unit_weight": "w"}
    else:
        case = with_road(case, "q")
        case["materials"]["soil"]["cohesion"] = "c"
    state = limit_state(case, cells=1)
    u = np.zeros((1, state.dimension))
    assert state.solve(u).solutions[state.factors[0]].modes[0] == mode
    steps = 0.05 * np.eye(state.dimension)
    differences = (state(u + steps) - state(u - steps)) / 0.1
    assert state.gradient(u)[1][0] == pytest.approx(differences, rel=0.01, abs=2e-4)
