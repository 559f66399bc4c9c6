"""Singular points between materials: their order against closed forms, and where they are warned of."""

import numpy as np
import pytest

import sfem
from sfem import Fixed, Material, Prescribed, Pressure
from sfem.fem import kinematics
from sfem.fem.wedges import Ray, least_exponent

HEADS = [Prescribed("left", 1.0), Prescribed("right", 0.0)]
ROLLERS = [Fixed(where="y == 0"), Fixed(["left", "right"], "x")]


def exponent(kind, tangents, step, *, closed):
    """Of wedges of equal angles, with free sides unless they close."""
    ways = [
        np.array([np.cos(angle), np.sin(angle)])
        for angle in np.radians(step) * np.arange(len(tangents) + 1)
    ]
    rays = [
        Ray(n % len(tangents) if closed else n, way, np.zeros(kind.dofs, bool))
        for n, way in enumerate(ways)
    ]
    return least_exponent(
        kind.operator, [(each, rays[n : n + 2]) for n, each in enumerate(tangents)]
    )


@pytest.mark.parametrize("ratio", [3.0, 100.0, 1e-6])
def test_the_exponents_of_a_square_corner_a_chequerboard_and_a_plane_interface(ratio):
    def found(*conductivities):
        return exponent(
            kinematics.scalar(2), [k * np.eye(2) for k in conductivities], 90, closed=True
        )

    assert found(ratio, 1, 1, 1) == pytest.approx(
        2 / np.pi * np.arccos(abs(ratio - 1) / (ratio + 1) / 2), rel=0.01
    )
    assert found(ratio, 1, ratio, 1) == pytest.approx(
        4 / np.pi * np.arctan(min(ratio, 1 / ratio) ** 0.5), rel=0.01
    )
    assert found(ratio, ratio, 1, 1) == pytest.approx(1)


def test_williams_s_exponents_of_a_notch_and_a_crack():
    tangent = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]])
    found = [
        exponent(kinematics.PLANE_STRESS, [tangent] * count, 45, closed=False)
        for count in (4, 6, 8)
    ]
    assert found == pytest.approx([1, 0.5445, 0.5], rel=0.02)


def lens(dimension, inside):
    mesh = sfem.box_mesh([4.0, 2.0, 1.0][:dimension], [16, 8, 2][:dimension])
    materials = {
        "lens": Material(where=inside, conductivity=0.01),
        "sand": Material(where=f"not ({inside})", conductivity=1),
    }
    return sfem.Diffusion(mesh, materials=materials, supports=HEADS)


def ground(regions, line=((0, 6), (12, 6)), *, stiff=50.0, order=2, where="x <= 3"):
    mesh = sfem.section_mesh(line, 0.0, regions={"rock": regions}, cells=400, order=order)
    materials = {
        "rock": Material("rock", young=stiff, poisson=0.2),
        "soil": Material("soil", young=1.0, poisson=0.35),
    }
    return sfem.PlaneStrain(
        mesh, materials=materials, supports=ROLLERS, loads=[Pressure("ground", 1.0, where=where)]
    )


def singular(limit_state):
    return [each for each in limit_state.warnings if "It is singular" in each]


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_gradient_at_the_corner_of_a_lens_is_singular_and_away_from_it_or_in_layers_it_is_not(
    dimension,
):
    model = lens(dimension, "1 < x < 2 and y < 1")
    [warning] = singular(model.exceeds("gradient", 9.0))
    assert "where the materials lens and sand meet" in warning
    assert not singular(model.exceeds("gradient", 9.0, where="x > 3"))
    for layer in "y < 1", "1 < x < 2":
        assert lens(dimension, layer).exceeds("gradient", 9.0).warnings == ()


def test_the_stress_at_the_corner_of_a_buried_block_is_singular_unless_it_is_round_or_like_the_soil():
    block = {"polygon": [[4, 2], [8, 2], [8, 4], [4, 4]]}
    assert singular(ground(block, where=None).exceeds("von_mises", 9.0))
    assert not singular(ground(block, where=None, stiff=1.2).exceeds("von_mises", 9.0))
    assert not singular(ground({"circle": [6, 3, 1.5]}, where=None).exceeds("von_mises", 9.0))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("stiff", [0.02, 1000.0])
@pytest.mark.parametrize("top", [4.0, [[0, 4.5], [12, 3]]], ids=["level", "dipping"])
def test_layered_ground_has_no_singular_point(top, stiff, order):
    model = ground({"below": top}, stiff=stiff, order=order)
    for place in {}, {"on": "soil"}, {"on": "rock", "where": "y > 1"}:
        assert not singular(model.exceeds("von_mises", 9.0, **place))
