"""Exact solutions that every type of cell must reproduce."""

import numpy as np
import pytest
from sample_meshes import EVERY, dimension_of, distorted, grid

from sfem.mesh.cell_types import CELL_TYPES
from sfem.models.continuum.model import Diffusion, PlaneStrain, PlaneStress, Solid
from sfem.models.description.limits import Limit
from sfem.models.description.loads import Flux, Force, Pressure, Traction
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed, Prescribed

SOLIDS = [types for types in EVERY if dimension_of(types) > 1]
SECOND_ORDER = [types for types in SOLIDS if CELL_TYPES[types[0]].order == 2]
SLOPES = np.array([[3.0, 1.0, -2.0], [0.5, -1.0, 4.0], [1.5, 2.5, 2.0]]) * 1e-3


def read(model, **limits):
    return model.limit_state(limits).snapshot().responses


def elastic(mesh, **parts):
    return (Solid if mesh.dimension == 3 else PlaneStrain)(
        mesh, young=1000.0, poisson=0.25, **parts
    )


def rollers(mesh):
    return [Fixed(fix=axis, where=f"{axis} == 0") for axis in mesh.axes]


@pytest.mark.parametrize("offset", [0.0, 5.4e6])
@pytest.mark.parametrize("types", SOLIDS, ids="+".join)
def test_a_uniform_strain_gives_every_stress_exactly(types, offset):
    mesh = distorted(types, move=lambda points: points + offset)
    size = mesh.dimension
    skin = [
        " + ".join(f"{s} * ({axis} - {offset})" for s, axis in zip(row, mesh.axes, strict=False))
        for row in SLOPES
    ]
    model = elastic(
        mesh, cohesion=2.0, friction=30.0, supports=[Prescribed(value=skin[:size], where="x > -1")]
    )
    found = model.exceeds("von_mises", 99).snapshot()

    strain = np.pad(SLOPES[:size, :size] + SLOPES[:size, :size].T, (0, 3 - size)) / 2
    stress = 400 * np.trace(strain) * np.eye(3) + 800 * strain
    low, high = np.linalg.eigvalsh(stress[:size, :size])[[0, -1]]
    exact = {
        f"stress_{a}{b}": stress[i, j] for i, a in enumerate("xyz") for j, b in enumerate("xyz")
    }
    exact["von_mises"] = np.sqrt(1.5 * np.sum((stress - np.trace(stress) / 3 * np.eye(3)) ** 2))
    exact["mohr_coulomb"] = (high - low) / 2 + (high + low) / 4 - np.sqrt(3)
    assert len(found.cellwise) == (8 if size == 3 else 6)
    for name, values in found.cellwise.items():
        assert values == pytest.approx(exact[name], rel=1e-7), name
    assert found.responses["von_mises"] == pytest.approx(exact["von_mises"], rel=1e-7)
    assert found.nodal["displacement"] == pytest.approx(
        (mesh.points - offset) @ SLOPES[:size, :size].T, abs=1e-10
    )


@pytest.mark.parametrize("types", SOLIDS, ids="+".join)
def test_tractions_and_pressures_give_a_uniform_stress_at_sites_nodes_and_points(types):
    mesh = distorted(types)
    loads = [Traction(traction={"x": 3.0}, where="x == 2"), Pressure(pressure=2.0, where="y == 1")]
    point = [0.77, 0.31, 0.6][: mesh.dimension]
    found = read(
        elastic(mesh, supports=rollers(mesh), loads=loads),
        sites=Limit("stress_xx", max=9),
        nodes=Limit("stress_yy", max=9, where="y == 1"),
        point=Limit("stress_xx", max=9, at=point),
        moved=Limit("displacement_x", max=9, at=point),
    )
    assert np.r_[found["sites"], found["point"], -1.5 * found["nodes"]] == pytest.approx(3.0)
    lateral = -2.0 + 0.25 * (mesh.dimension == 2)
    assert found["moved"] == pytest.approx(0.77 * (3.0 - 0.25 * lateral) / 1000)


@pytest.mark.parametrize("types", SECOND_ORDER, ids="+".join)
def test_second_order_cells_carry_their_weight_exactly(types):
    size = dimension_of(types)
    mesh = grid(types, [1.0] * size, [2] * size)
    up, walls = mesh.axes[-1], [Fixed(fix=axis, where=f"{axis} == 1") for axis in mesh.axes[:-1]]
    found = (
        elastic(mesh, unit_weight=20.0, supports=rollers(mesh) + walls)
        .exceeds(f"displacement_{up}", 1)
        .snapshot()
    )
    height = mesh.points[:, -1]
    assert found.nodal["displacement"][:, -1] == pytest.approx(
        -20 / 1200 * (height - height**2 / 2), abs=1e-12
    )


@pytest.mark.parametrize("types", EVERY, ids="+".join)
def test_a_uniform_gradient_gives_its_flow_through_each_prescribed_side(types):
    mesh = distorted(types)
    slopes = [3.0, -4.0, 12.0][: mesh.dimension]
    value = " + ".join(f"{slope} * {axis}" for slope, axis in zip(slopes, mesh.axes, strict=True))
    model = Diffusion(mesh, conductivity=0.5, supports=[Prescribed(value=value, where="x > -1")])
    found = read(
        model,
        length=Limit("gradient", max=99),
        along=Limit("gradient_x", max=99, where="x == 2"),
        flow=Limit("flow", max=99, where="x == 2"),
    )
    assert found["length"] == pytest.approx(np.linalg.norm(slopes))
    assert found["along"] == pytest.approx(3.0)
    assert found["flow"] == pytest.approx(1.5)


@pytest.mark.parametrize("types", EVERY, ids="+".join)
def test_what_sources_and_fluxes_bring_leaves_through_the_outlet(types):
    mesh = distorted(types)
    fluxes = [Flux(flux=0.7, where="x == 2")] + [Flux(flux="x", where="y == 1")] * (
        mesh.dimension > 1
    )
    model = Diffusion(
        mesh, conductivity="1 + x", source=3.0, supports=[Fixed(where="x == 0")], loads=fluxes
    )
    found = read(
        model, out=Limit("flow", max=99, where="x == 0"), into=Limit("flow", max=99, where="x == 2")
    )
    assert found["out"] == pytest.approx(6.0 + 0.7 + 2.0 * (mesh.dimension > 1))
    assert found["into"] == pytest.approx(0.7)


def test_plane_stress_has_no_stress_across_the_plate():
    mesh = distorted(("quad",))
    loads = [Traction(traction=(3.0, 0.0), where="x == 2")]
    found = PlaneStress(mesh, young=10.0, poisson=0.5, supports=rollers(mesh), loads=loads).exceeds(
        "von_mises", 9
    )
    assert found.snapshot().responses["von_mises"] == pytest.approx(3.0)
    assert found.snapshot().nodal["displacement"] == pytest.approx(mesh.points * [0.3, -0.15])


@pytest.mark.parametrize("kind", [PlaneStress, PlaneStrain])
def test_any_two_moduli_describe_the_same_material(kind):
    mesh, moduli = distorted(("triangle",)), {"young": 13.0, "poisson": 0.3, "shear": 5.0}
    parts = {
        "supports": [Fixed(where="x == 0")],
        "loads": [Traction(traction=(1.0, 0.5), where="x == 2")],
    }
    models = (
        kind(mesh, **parts, **{k: v for k, v in moduli.items() if k != left_out})
        for left_out in moduli
    )
    first, *others = (read(model, u=Limit("displacement", max=9))["u"] for model in models)
    assert np.array(others) == pytest.approx(np.array([first, first]))


def test_two_materials_in_series_add_their_stretch():
    mesh = grid(("triangle", "quad"), [2.0, 1.0], [4, 2])
    materials = [
        Material(where="x < 1", young=2.0, poisson=0.0),
        Material(where="x > 1", young=8.0, poisson=0.0),
    ]
    model = PlaneStress(
        mesh,
        materials=materials,
        supports=[*rollers(mesh), Prescribed(value={"x": 0.625}, where="x == 2")],
    )
    assert read(model, s=Limit("stress_xx", max=9))["s"] == pytest.approx(1.0)


def test_a_force_acts_on_each_node_and_obeys_reciprocity_between_nodes():
    mesh = grid(("quad",), [2.0, 1.0], [4, 1])
    bar = elastic(mesh, supports=rollers(mesh), loads=[Force(force=(1.5, 0.0), where="x == 2")])
    assert read(bar, s=Limit("stress_xx", max=9))["s"] == pytest.approx(3.0)

    def moved(loaded, pushed, watched, axis):
        model = elastic(
            mesh, supports=[Fixed(where="x == 0")], loads=[Force(force={pushed: 1.0}, at=loaded)]
        )
        return read(model, u=Limit(f"displacement_{axis}", max=9, at=watched))["u"]

    assert moved((1.8, 0.3), "y", (0.9, 0.8), "x") == pytest.approx(
        moved((0.9, 0.8), "x", (1.8, 0.3), "y")
    )
