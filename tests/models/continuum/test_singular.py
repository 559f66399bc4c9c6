"""Where singular points between materials are warned of."""

import pytest

import sfem
from sfem import Fixed, Material, Prescribed, Pressure

HEADS = [Prescribed("left", 1.0), Prescribed("right", 0.0)]
ROLLERS = [Fixed(where="y == 0"), Fixed(["left", "right"], "x")]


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
    return [warning for warning in limit_state.warnings if "It is singular" in warning]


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


def test_a_buried_block_has_a_singular_corner_unless_it_is_round_or_like_the_soil():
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
