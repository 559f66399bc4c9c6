"""Thickness, bodies of revolution, initial strain and springs, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from differences import assert_all_match_differences
from sample_meshes import distorted, grid

import sfem
from sfem import Fixed, Force, Limit, Prescribed, Pressure, Response, Spring, Traction

ROLLERS = [Fixed(fix="x", where="x == 0"), Fixed(fix="y", where="y == 0")]
PLANE = [("triangle", "quad"), ("triangle6", "quad9")]


def field(mean, cov=0.2):
    return sfem.RandomField(sfem.LogNormal(mean=mean, cov=cov), sfem.Gaussian(length=3.0))


def read(model, **responses):
    """Named responses at the means."""
    return model.limit_state({"any": "1"}, responses)._problem().mean_value().responses


def everywhere(model, *names):
    found = model.limit_state({name: Limit(name, max=9e9) for name in names}).snapshot().responses
    return [found[name] for name in names]


def test_a_thickness_divides_forces_and_leaves_tractions_and_weight_per_area():
    mesh, held = (
        grid(("quad9",), [2.0, 1.0], [2, 1]),
        {"young": 10.0, "poisson": 0.0, "supports": ROLLERS},
    )
    pulled = sfem.PlaneStress(
        mesh, thickness=0.2, loads=[Traction(traction=(3, 0), where="x == 2")], **held
    )
    found = read(
        pulled,
        stress=Response("stress_xx", at=(1, 0.5)),
        reaction=Response("reaction_x", where="x == 0"),
        section=Response("stress_xx", along=[(1, 0), (1, 1)], reduce="integral"),
    )
    assert (found["stress"], found["reaction"], found["section"]) == pytest.approx((3.0, -0.6, 0.6))
    force = Force(force=(3, 0), where="x == 2", footing="smooth")
    assert everywhere(sfem.PlaneStress(mesh, thickness=0.2, loads=[force], **held), "stress_xx")[
        0
    ] == pytest.approx(15)
    heavy = sfem.PlaneStress(mesh, thickness=0.2, unit_weight=5.0, **held)
    found = read(heavy, base=Response("stress_yy", at=(1, 0)), weight=Response("reaction_y"))
    assert (found["base"], found["weight"]) == pytest.approx((-5.0, 2.0))


@pytest.mark.parametrize("types", PLANE, ids="+".join)
def test_a_body_of_revolution_passes_the_patch_test_up_to_its_axis(types):
    loads = [Pressure(pressure=2.0, where="x == 2"), Pressure(pressure=5.0, where="y == 1")]
    model = sfem.Axisymmetric(
        distorted(types), young=100.0, poisson=0.25, supports=ROLLERS[1:], loads=loads
    )
    for found, exact in zip(
        everywhere(model, "stress_xx", "stress_zz", "stress_yy"), (-2, -2, -5), strict=True
    ):
        assert found == pytest.approx(exact)
    found = read(
        model, hoop=Response("strain_zz", at=(0, 0.5)), base=Response("reaction_y", where="y == 0")
    )
    assert (found["hoop"], found["base"]) == pytest.approx(((-2 + 0.25 * 7) / 100, 5 * np.pi * 4))


def test_lame_s_thick_cylinder():
    mesh = grid(("quad9",), [1.0, 0.2], [16, 1])
    mesh = replace(mesh, points=mesh.points + np.array([1.0, 0.0]))
    loads = [Pressure(pressure=3.0, where="x == 1")]
    tube = sfem.Axisymmetric(mesh, young=100.0, poisson=0.3, supports=ROLLERS[1:], loads=loads)
    found = read(
        tube, hoop=Response("stress_zz", at=(1, 0.1)), bore=Response("displacement_x", at=(1, 0.1))
    )
    assert found["hoop"] == pytest.approx(5.0, rel=2e-3)  # p (b² + a²) / (b² - a²)
    assert found["bore"] == pytest.approx((5.0 + 0.3 * 3.0) / 100, rel=1e-5)


@pytest.mark.parametrize(("footing", "factor"), [(None, 2.0), ("smooth", np.pi / 2)])
def test_a_circular_load_on_a_half_space(footing, factor):
    depths = np.r_[0, np.geomspace(0.004, 0.3, 7), 0.5, 0.75, 1, np.geomspace(1.3, 2000, 14)]
    radii = np.r_[1 - depths[10::-1], 1 + depths[1:]]
    mesh = grid(("quad9",), [len(radii) - 1, len(depths) - 1], [len(radii) - 1, len(depths) - 1])
    x, y = (
        np.interp(mesh.points[:, 0], range(len(radii)), radii),
        np.interp(mesh.points[:, 1], range(len(depths)), -depths[::-1]),
    )
    mesh = replace(mesh, points=np.c_[x, y])
    supports = [Fixed(where="y < -1999 or x > 2000")]
    loads = [Pressure(pressure=1.0, where="y == 0 and x <= 1", footing=footing)]
    model = sfem.Axisymmetric(mesh, young=1.0, poisson=0.3, supports=supports, loads=loads)
    found = read(
        model, centre=Response("displacement_y", at=(0, 0)), below=Response("stress_yy", at=(0, -1))
    )
    assert -found["centre"] == pytest.approx(factor * (1 - 0.3**2), rel=5e-3)
    assert -found["below"] == pytest.approx(0.5 if footing else 1 - 2**-1.5, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "stretch", "restrained"),
    [
        (sfem.PlaneStress, 1.0, 1 / 0.75),
        (sfem.PlaneStrain, 1.25, 2.0),
        (sfem.Axisymmetric, 1.0, 2.0),
    ],
)
def test_free_and_restrained_thermal_expansion(kind, stretch, restrained):
    mesh, warm = (
        distorted(PLANE[0]),
        {"young": 100.0, "poisson": 0.25, "expansion": 1e-3, "temperature": 20.0},
    )
    stress, moved = everywhere(kind(mesh, **warm, supports=ROLLERS), "stress_xx", "displacement_x")
    assert stress == pytest.approx(0, abs=1e-12)
    assert moved == pytest.approx(0.02 * stretch * mesh.points[:, 0])
    (stress,) = everywhere(kind(mesh, **warm, supports=[Fixed(where="x > -1")]), "stress_yy")
    assert stress == pytest.approx(-2.0 * restrained)


def test_an_initial_shear_strain_is_the_tensor_s():
    held = [Fixed(where="x > -1")]
    model = sfem.PlaneStress(
        distorted(PLANE[0]), shear=3.0, poisson=0.2, initial_strain={"xy": 0.5}, supports=held
    )
    assert everywhere(model, "stress_xy")[0] == pytest.approx(-3.0)


def test_springs_carry_the_load_and_add_their_own_settlement():
    supports = [Fixed(fix="x", where="x == 0"), Spring(stiffness=4.0, where="y == 0")]
    model = sfem.PlaneStrain(
        distorted(PLANE[1]),
        young=10.0,
        poisson=0.0,
        supports=supports,
        loads=[Pressure(pressure=2.0, where="y == 1")],
    )
    found = read(
        model, top=Response("displacement_y", at=(1, 1)), bed=Response("reaction_y", where="y == 0")
    )
    assert (found["top"], found["bed"]) == pytest.approx((-0.7, 4.0))
    ends = [Spring(stiffness=(1.0, 2.0), at=(0, 0)), Spring(stiffness={"y": 6.0}, at=(2, 0))]
    beam = sfem.PlaneStress(
        distorted(PLANE[0]),
        young=9.0,
        poisson=0.3,
        supports=ends,
        loads=[Force(force=(0, -8), at=(0.5, 1))],
    )
    assert read(beam, left=Response("displacement_y", at=(0, 0)))["left"] == pytest.approx(-3.0)


@pytest.mark.parametrize(
    ("kind", "more"), [(sfem.PlaneStress, {"thickness": "t"}), (sfem.Axisymmetric, {})]
)
def test_their_adjoints(kind, more):
    bedded = {"young": ["E", "4 * P"], "poisson": "0.2 * P", "shear": 2.0, "rotation": "30 * t"}
    warm = {
        "young": "E",
        "poisson": 0.3,
        "expansion": 0.01,
        "temperature": "P * t",
        "initial_strain": {"xy": "P / 50"},
    }
    model = kind(
        distorted(PLANE[0]),
        materials=[
            sfem.Material(where="x < 1", unit_weight="P", **bedded),
            sfem.Material(where="x > 1", **warm),
        ],
        supports=[
            Prescribed(value={"x": "0.01 * P"}, where="x == 2"),
            Spring(stiffness="3 * E", where="y == 0"),
        ],
        loads=[Pressure(pressure="P * (1 + x)", where="y == 1 and x <= 1", footing="rough")],
        fields={"E": field(8.0), "t": field(1.0)},
        variables={"P": sfem.LogNormal(mean=1.0, cov=0.1)},
        **more,
    )
    responses = {
        "a": Response("displacement_y", at=(0.3, 1)),
        "b": Response("principal_stress_min", reduce="min"),
        "c": Response("stress_xx", where="x == 2", reduce="integral"),
        "d": Response("strain_xy", along=[(0.2, 0.1), (1.7, 0.8)], reduce="mean"),
        "e": Response("reaction_y", where="y == 0"),
    }
    limits = {name: Limit(name, max=9.0) for name in responses} | {
        "all": "P - abs(a * b) / c",
        "s": Limit("von_mises", max=9),
    }
    assert_all_match_differences(model, limits, responses)
