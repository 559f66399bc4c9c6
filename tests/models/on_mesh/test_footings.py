"""Rigid footings stay straight and in equilibrium."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_meshes import grid

import sfem
from sfem import Fixed, Force, Pressure, Response

ROLLERS = [Fixed(fix="x", where="x == 0"), Fixed(fix="y", where="y == 0")]


def read(model, **responses):
    """Named responses at the means."""
    return model.limit_state({"any": "1"}, responses)._problem().mean_value().responses


@given(st.floats(-0.4, 0.4), st.sampled_from(["rough", "smooth"]))
def test_a_rigid_footing_stays_straight_and_in_equilibrium(offset, contact):
    loads = [
        Force(force=(0, -2), where="y == 1 and 0.5 <= x <= 1.5", footing=contact),
        Force(force=(0, -3), at=(1 + offset, 1)),
    ]
    mesh = grid(("triangle",), [2.0, 1.0], [8, 3])
    model = sfem.PlaneStrain(
        mesh, young="5 + x", poisson=0.3, supports=[Fixed(where="y == 0")], loads=loads
    )
    under = mesh.select_nodes(where=loads[0].where)
    moved = (
        model.exceeds("displacement", 9)
        .snapshot()
        .nodal["displacement"][under[np.argsort(mesh.points[under, 0])]]
    )
    assert np.diff(moved[:, 1], 2) == pytest.approx(0, abs=1e-12)
    assert (np.ptp(moved[:, 0]) < 1e-12) == (contact == "rough")
    ends = {f"x{k}": Response("reaction_y", at=(k / 4, 0)) for k in range(9)}
    forces = np.array([value for name, value in read(model, **ends).items() if name in ends])
    assert (forces.sum(), forces @ np.linspace(-1, 1, 9)) == pytest.approx(
        (5.0, 3 * offset), abs=1e-9
    )


@pytest.mark.parametrize("contact", ["rough", "smooth"])
def test_half_of_a_footing_on_a_plane_of_symmetry_does_not_tilt(contact):
    def settlement(width, place, supports):
        loads = [Pressure(pressure=1.0, where=f"y == 1 and {place}", footing=contact)]
        mesh = grid(("quad",), [width, 1.0], [int(4 * width), 3])
        model = sfem.PlaneStrain(
            mesh, young=1.0, poisson=0.3, supports=[Fixed(where="y == 0"), *supports], loads=loads
        )
        return read(model, edge=Response("displacement_y", at=(width - 1.5, 1)))["edge"]

    assert settlement(2.0, "x <= 0.5", ROLLERS[:1]) == pytest.approx(
        settlement(4.0, "1.5 <= x <= 2.5", [])
    )
