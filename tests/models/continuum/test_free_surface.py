"""Thin saturated zones, and rain that the ground cannot take."""

import numpy as np
import pytest

import sfem
from sfem import Diffusion, Flux, Prescribed
from sfem.models.continuum.diagnostics.free_surface import mesh_error


def dupuit(high, low, length):
    return (high**2 - low**2) / (2 * length)


def test_a_default_section_resolves_a_thin_saturated_zone():
    case = {
        "model": {
            "type": "diffusion",
            "free_surface": True,
            "mesh": {"ground": [[0, 10], [100, 10]], "base": 0},
        },
        "materials": {"sand": {"conductivity": 1.0}},
        "supports": {"river": {"on": "left", "level": 1.5}, "drain": {"on": "right", "level": 0.0}},
        "limit_states": {"q": {"response": "flow", "on": "right", "max": 1.0}},
        "analyses": {"mean": {"method": "mean_value"}},
    }
    result = sfem.run(case)["mean"]
    assert (
        result.responses["q"] == pytest.approx(dupuit(1.5, 0, 100), rel=0.01)
        and not result.warnings
    )


@pytest.mark.parametrize(
    ("mesh", "high"),
    [
        (sfem.section_mesh([[0, 10], [100, 10]], 0, size=1.5, order=1), 8.0),
        (sfem.box_mesh([100, 3], [20, 3]), 1.5),
    ],
    ids=["drift", "kink"],
)
def test_the_error_of_a_given_mesh_is_estimated_and_warned_of(mesh, high):
    supports = [Prescribed("left", level=high), Prescribed("right", level=0.0)]
    state = Diffusion(mesh, conductivity=1.0, supports=supports, free_surface=True).exceeds(
        "flow", 1.0, on="right"
    )
    error = sfem.mean_value(state).responses["flow"] / dupuit(high, 0, 100) - 1
    assert error > 0.03 and mesh_error(state) == pytest.approx(error, rel=0.3)
    assert "too coarse at the free surface" in state.warnings[0]


def rained_on(rain, *faces):
    supports = [*faces, Prescribed("left", level=4.0), Prescribed("right", level=4.0)]
    model = Diffusion(
        sfem.box_mesh([200, 5], [20, 10]),
        conductivity=1e-6,
        supports=supports,
        loads={"rain": Flux("top", rain)},
        free_surface=True,
        water=sfem.Water(),
    )
    return model.exceeds("pore_pressure", 60.0, at=(100, 0))


def test_rain_that_the_ground_cannot_take_runs_off():
    implied = rained_on(1e-8)
    given = rained_on(1e-8, Prescribed("top", level=0.0))
    for state in implied, given:
        assert sfem.mean_value(state).responses["pore_pressure"] == pytest.approx(
            5 * 9.81, rel=1e-3
        )
    assert ["run off" in warning for warning in implied.warnings] == [True] and not given.warnings


def test_so_does_rain_that_is_too_heavy_only_in_some_samples():
    state = rained_on(sfem.LogNormal(mean=4e-10, cov=1.0))
    pressures = 60.0 - state(np.array([[0.0], [4.0]]))
    rain = sfem.LogNormal(mean=4e-10, cov=1.0).from_normal(0.0)
    assert pressures / 9.81 == pytest.approx(
        [np.sqrt(4.0**2 + rain / 1e-6 * 100**2), 5.0], rel=0.01
    )
    assert not state.warnings


def test_confined_groundwater_warns_of_rain_that_lifts_the_head_above_the_ground():
    water = sfem.Water(boundaries={"river": Prescribed("left", 5.0), "rain": Flux("top", 1e-8)})
    soil = {"young": 1e4, "poisson": 0.3, "conductivity": 1e-6, "unit_weight": 20.0}
    model = sfem.PlaneStrain(
        sfem.box_mesh([50, 5], [10, 2]), supports=[sfem.Fixed("bottom")], water=water, **soil
    )
    assert any(
        "rain raises the head" in warning for warning in model.exceeds("displacement", 1.0).warnings
    )
