"""Initial strains at any point, and initial loads on ground that changes."""

import pytest
from sample_meshes import grid

import sfem
from sfem import Fixed, Pressure, Response


def at_means(model, **responses):
    result = model.limit_state({"any": "1"}, responses)._problem().mean_value()
    return [result.responses[name] for name in responses], result.warnings


@pytest.mark.parametrize("types", [("quad9",), ("quad8",), ("triangle6",)])
@pytest.mark.parametrize(
    "strain",
    [
        {"expansion": 1.2e-5, "temperature": "100 * y - 30 * x"},
        {"initial_strain": {"xx": "1e-3 * y", "yy": "2e-3 * x", "xy": "1e-3 * (x + y)"}},
    ],
)
def test_a_free_plate_with_a_linear_initial_strain_has_no_stress_at_any_point(types, strain):
    supports = [Fixed(at=(0, 0)), Fixed(fix="y", at=(4, 0))]
    plate = sfem.PlaneStress(
        grid(types, [4.0, 1.0], [4, 2]), young=210e3, poisson=0.3, supports=supports, **strain
    )
    stresses, _ = at_means(
        plate,
        node=Response("von_mises", at=(2, 1)),
        inside=Response("von_mises", at=(2.3, 0.4)),
        edge=Response("von_mises", where="y == 1", reduce="max"),
        line=Response("von_mises", along=[(0, 0), (4, 1)], reduce="max"),
    )
    assert stresses == pytest.approx([0] * 4, abs=1e-6)


REGIONS = {"pit": {"polygon": [[0, 0], [5, 0], [5, -3], [0, -3]]}}
PIT = sfem.section_mesh([[0, 0], [20, 0]], -10, size=2.5, regions=REGIONS)


def dug(*loads):
    supports = [Fixed("base"), Fixed(["left", "right"], "x")]
    model = sfem.PlaneStrain(
        PIT, young=1e4, poisson=0.3, supports=supports, loads=loads, excavate="pit"
    )
    return at_means(
        model, heave=Response("displacement_y", at=(0, -3)), base=Response("reaction_y", on="base")
    )


@pytest.mark.parametrize(
    "where", ["y == 0 and x <= 5", "x > 0.001 and x <= 5 and y > -5 or y == 0 and x <= 5"]
)
def test_an_initial_surcharge_goes_with_the_ground_that_is_excavated(where):
    (heave, base), _ = dug(Pressure(where=where, pressure=20.0, initial=True))
    assert heave > 0.005 and base == pytest.approx(0, abs=1e-8)


def test_the_part_of_an_initial_surcharge_beside_a_pit_stays():
    (heave, base), _ = dug(Pressure("ground", 20.0, initial=True))
    assert base == pytest.approx(20.0 * 15)
    (floor, _), warnings = dug(Pressure(where="y == -3 and x <= 5", pressure=-20.0))
    (wall, _), _ = dug(Pressure(where="x == 5 and y >= -3", pressure=-20.0 * 0.3 / 0.7))
    assert heave == pytest.approx(floor + wall)
    assert not any("inside the mesh" in warning for warning in warnings)
