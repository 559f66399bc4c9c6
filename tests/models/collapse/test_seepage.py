"""Water in a collapse model: no false seepage force, and a real one however small its place."""

import math

import numpy as np
import pytest
from collapse_problems import at_means, limit_state, slope
from drawn_sections import as_seepage, drawn_section, with_split_layer

BANK = [[0, 8], [16, 8], [32, 0], [42, 0]], -4
LEVEL = {"h": {"distribution": "normal", "mean": 4, "std": 1}}


@pytest.mark.parametrize("given_as", [dict, as_seepage])
def test_still_water_at_any_level_pushes_straight_up_and_leaves_the_bounds_alone(given_as):
    """The mechanism at the water line of a sand slope has no scale, so F is always 1.325."""
    state = limit_state(
        given_as(slope(BANK, 0, 35, variables=LEVEL, water={"table": "h"})), cells=1
    )
    solved = state.solve(np.linspace(-2.3, 2.6, 12)[:, None])
    pressures = state.bounds.properties.whole(solved.x)[:, state.bounds.properties.parts["water"]]
    gradients = (pressures @ state.bounds.triangles.pressure_gradient).reshape(12, -1, 2) / 9.81
    assert np.abs(gradients[..., 0]).max() < 0.01
    assert gradients[..., 1].min() > -1.005 and gradients[..., 1].max() < 0.005
    lower, upper = solved.solutions[state.factors[0]].bounds.T
    assert lower.min() > 1.325 / 1.06 and lower.max() < 1.335 and upper.min() > 1.325


def test_still_water_gives_one_factor_as_a_table_and_as_a_seepage():
    case = slope(BANK, 0, 35, water={"table": 4.3})
    table, seepage = (limit_state(given).at_means for given in (case, as_seepage(case)))
    for found in *table.values(), *seepage.values():
        lower, upper = found.solution.bounds[0]
        assert lower < 1.325 < upper < 1.011 * lower


@pytest.mark.parametrize(("core", "size"), [(1e-7, None), (1e-7, 3.0), (1e-8, None)])
def test_the_toe_of_a_cohesionless_shell_sloughs_under_level_outflow(core, size):
    case = slope(([[0, 0], [60, 20], [66, 20], [126, 0]], 0), 0, 38)
    case["model"]["mesh"] |= {"size": size} if size else {}
    case["model"]["mesh"]["regions"] = {"core": {"polygon": [[50, 0], [61, 19], [65, 19], [76, 0]]}}
    case["model"]["mesh"]["stretches"] = {"up": [0, 60], "down": [66, 126]}
    case["materials"]["soil"]["conductivity"] = 1e-5
    case["materials"]["core"] = {
        "on": "core",
        "cohesion": 20,
        "friction": 25,
        "unit_weight": 20,
        "conductivity": core,
    }
    case["water"] = {
        "boundaries": {"up": {"on": "up", "level": 17.0}, "down": {"on": "down", "level": 0.0}}
    }
    (found,) = limit_state(case).at_means.values()
    exact = (1 - 9.81 / 20 * (1 + 1 / 9)) * math.tan(math.radians(38)) * 3
    assert found.solution.bounds[0] == pytest.approx(exact, rel=0.015)
    assert max(row[1] for row in found.history) <= min(row[2] for row in found.history)


def test_ground_that_is_sealed_over_rising_water_is_said_to_lift():
    case = slope(BANK, 0, 35)
    case["materials"]["soil"]["conductivity"] = 1e-5
    case["water"] = {"boundaries": {"behind": {"on": "left", "level": 5.0}}}
    result = at_means(case, max_cells=200)
    assert result.bounds["F"] == (0, 0) and result.mechanisms["F"]["kind"] == "uplift"
    assert any("the soil lifts near" in warning for warning in result.warnings)


@pytest.mark.parametrize(("seed", "change"), [(1040, dict), (2030, with_split_layer)])
def test_a_free_surface_that_is_slow_to_settle_still_gets_its_mesh(seed, change):
    """On these dams Newton's method cycles on a refined mesh, and on the first one."""
    assert not limit_state(change(drawn_section(seed)[1])).warnings
