"""Uplift and pore pressure as responses of a collapse model."""

import numpy as np
import pytest
from collapse_problems import LOW, limit_state, slope
from scipy import stats

import sfem

COVER, HEAD_LOSS = 3.0, 3e-4 / 3e-1


def blanket(head, **tables):
    """Level clay, 3 thick, on sand whose base has a given head. The flow is straight up."""
    case = slope(([[0, 0], [20, 0]], -6), 5, 25, 17.5, **tables)
    case["model"]["mesh"]["regions"] = {"sand": {"below": -COVER}}
    case["materials"]["soil"]["conductivity"] = 1e-7
    case["materials"]["sand"] = {
        "on": "sand",
        "friction": 33,
        "unit_weight": 20,
        "conductivity": 1e-4,
    }
    case["water"] = {
        "boundaries": {
            "below": {"on": "base", "value": head},
            "top": {"on": "ground", "value": 0.0},
        }
    }
    case["limit_states"] = {"uplift": {"response": "uplift", "on": "sand", "min": 1.0}}
    return case


def pressure_under_the_blanket(head):
    return 9.81 * (COVER + head / (1 + HEAD_LOSS))


def test_uplift_and_pore_pressure_meet_their_closed_forms():
    responses = {
        "u": {"response": "pore_pressure", "at": [7.0, -COVER]},
        "deepest": {"response": "pore_pressure"},
    }
    result = limit_state(blanket(1.5, responses=responses)).mean_value()
    assert result.answered and not result.warnings
    assert result.responses["u"] == pytest.approx(pressure_under_the_blanket(1.5), rel=1e-5)
    assert result.responses["deepest"] == pytest.approx(9.81 * 7.5, rel=1e-5)
    assert result.responses["uplift"] == pytest.approx(
        17.5 * COVER / pressure_under_the_blanket(1.5), rel=1e-5
    )


def test_free_water_weighs_on_the_ground_and_gradients_match_differences():
    variables = {"h": {"distribution": "normal", "mean": 2, "std": 0.3}}
    fields = {
        "w": {
            "distribution": "lognormal",
            "mean": 19,
            "cov": 0.1,
            "correlation": "gaussian",
            "length": 5,
        }
    }
    case = slope(LOW, 23, 0, "w", variables=variables, fields=fields, water={"table": "h"})
    case["limit_states"] = {
        "lift": {"response": "uplift", "at": [25.0, -3.0], "min": 1.0},
        "pressure": {"response": "pore_pressure", "where": "y >= -2", "max": 60.0},
    }
    state = limit_state(case, cells=1)
    assert state.mean_value().responses["lift"] == pytest.approx(
        (19 * 3 + 9.81 * 2) / (9.81 * 5), rel=1e-5
    )
    u, way = np.random.default_rng(0).standard_normal((2, state.dimension))
    up, down = state.components([u + 1e-4 * way, u - 1e-4 * way])
    assert [state.gradient(u, number)[1][0] @ way for number in range(2)] == pytest.approx(
        (up - down) / 2e-4, rel=1e-4
    )


def test_the_annual_probability_of_uplift_is_that_of_the_critical_head():
    head = {"distribution": "gumbel", "mean": 1.0, "std": 0.25}
    result = sfem.auto(
        limit_state(blanket("h", variables={"h": head}), cells=1, max_cells=1), target_cov=0.05
    )
    critical = (17.5 * COVER / 9.81 - COVER) * (1 + HEAD_LOSS)
    scale = 0.25 * np.sqrt(6) / np.pi
    assert result.pf == pytest.approx(
        stats.gumbel_r.sf(critical, 1 - np.euler_gamma * scale, scale), rel=0.15
    )


def test_a_blanket_that_lifts_is_named_beside_the_factor_of_safety():
    case = blanket(3.0) | {"limit_states": {"F": {"response": "safety_factor", "min": 1.0}}}
    result = limit_state(case, max_cells=400).mean_value()
    assert result.answered and result.bounds["F"][0] < 1
    assert any(
        "at a depth of 3 the pore pressure is 58.8" in warning for warning in result.warnings
    )


@pytest.mark.parametrize(
    ("limit", "key", "cause"),
    [
        ({"response": "uplift", "on": "ground", "min": 1}, "", "no soil above it"),
        ({"response": "uplift", "min_depth": 1, "min": 1}, ".min_depth", "belongs to a slide"),
        ({"response": "uplift", "at": [50, 0], "min": 1}, ".at", "outside the mesh"),
        ({"response": "pore_pressure", "min": 1}, ".min", "give 'max'"),
    ],
)
def test_a_gauge_that_makes_no_sense_is_refused(limit, key, cause):
    with pytest.raises(sfem.InputError, match=cause) as error:
        limit_state(slope(LOW, 23, 0, water={"table": 0.0}, limit_states={"own": limit}))
    assert error.value.key == f"limit_states.own{key}"


def test_a_gauge_needs_water():
    with pytest.raises(sfem.InputError, match="needs the water"):
        limit_state(slope(LOW, 23, 0, limit_states={"own": {"response": "uplift", "min": 1}}))
