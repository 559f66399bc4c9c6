"""Supports that leave a body free to move are refused."""

import numpy as np
import pytest

from sfem.basics.errors import InputError
from sfem.mesh.box import box_mesh
from sfem.mesh.entities import Block
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.model import Diffusion, PlaneStrain, PlaneStress, Solid
from sfem.models.description.loads import Flux, Force
from sfem.models.description.supports import Fixed

MODULI = {"young": 1.0, "poisson": 0.3}


def two_boxes(shift):
    """Two unit squares or cubes, with the nodes merged that coincide."""
    box = box_mesh([1.0] * len(shift), [2] * len(shift))
    points, numbers = np.unique(np.r_[box.points, box.points + shift], axis=0, return_inverse=True)
    nodes = box.blocks[0].nodes
    return Mesh(
        points, (Block(box.blocks[0].type, numbers.ravel()[np.r_[nodes, nodes + len(box.points)]]),)
    )


@pytest.mark.parametrize(
    ("shift", "cause"),
    [
        ((2, 0), r"around \(2.5, 0.5\) free to move"),
        ((1, 1), r"\(1.5, 1.5\) free to turn"),
        ((1, 1, 0), "free to turn"),
    ],
)
def test_a_loose_or_hinged_part_is_found(shift, cause):
    with pytest.raises(InputError, match=cause):
        (PlaneStrain if len(shift) == 2 else Solid)(
            two_boxes(shift), **MODULI, supports=[Fixed(where="x == 0")]
        )


def test_a_three_hinged_arch_stands_unless_its_hinges_are_in_line():
    mesh, loads = two_boxes((1, 1)), [Force(force=(0.0, -1.0), at=(1.0, 1.0))]
    arch = PlaneStress(mesh, **MODULI, supports=[Fixed(at=(0, 0)), Fixed(at=(2, 1))], loads=loads)
    assert 0 < arch.exceeds("displacement", 1.0).snapshot().responses["displacement"].max() < 100
    with pytest.raises(InputError, match="free to turn"):
        PlaneStress(mesh, **MODULI, supports=[Fixed(at=(0, 0)), Fixed(at=(2, 2))])


def test_a_solid_on_a_line_of_supports_can_turn_and_a_slender_clamped_one_cannot():
    with pytest.raises(InputError, match="free to turn"):
        Solid(box_mesh([1, 1, 1], [2, 2, 2]), **MODULI, supports=[Fixed(where="x == y and z == 0")])
    assert (
        Solid(box_mesh([1e4, 1, 1], [50, 1, 1]), **MODULI, supports=[Fixed("left")]).free.sum()
        == 600
    )


def test_each_separate_part_needs_a_prescribed_value():
    with pytest.raises(
        InputError, match=r"no value is prescribed on the part of 4 elements around \(2.5, 0.5\)"
    ):
        Diffusion(
            two_boxes((2, 0)),
            conductivity=1.0,
            supports=[Fixed(where="x == 0")],
            loads=[Flux(flux=1, where="x == 3")],
        )
