"""Orthotropic and bedded materials, against closed forms."""

import numpy as np
import pytest
from sample_meshes import distorted
from scipy.spatial.transform import Rotation

import sfem
from sfem import Fixed, Limit, Prescribed, Pressure

ROLLERS = [Fixed(fix="x", where="x == 0"), Fixed(fix="y", where="y == 0")]
PLANE = [("triangle", "quad"), ("triangle6", "quad9")]


def everywhere(model, *names):
    found = model.limit_state({name: Limit(name, max=9e9) for name in names}).snapshot().responses
    return [found[name] for name in names]


def compliance(young, poisson, shear):
    """As a fourth-order tensor, in the material's axes."""
    tensor = np.zeros((3,) * 4)
    for i in range(3):
        tensor[i, i, i, i] = 1 / young[i]
    for (i, j), nu, modulus in zip([(0, 1), (0, 2), (1, 2)], poisson, shear, strict=True):
        tensor[i, i, j, j] = tensor[j, j, i, i] = -nu / young[i]
        tensor[i, j, i, j] = tensor[j, i, j, i] = tensor[i, j, j, i] = tensor[j, i, i, j] = 1 / (
            4 * modulus
        )
    return tensor


@pytest.mark.parametrize(
    ("kind", "types", "rotation"),
    [
        (sfem.PlaneStress, PLANE[0], 30.0),
        (sfem.PlaneStrain, PLANE[1], -70.0),
        (sfem.Solid, ("tetra",), [20, 50, -35]),
    ],
)
def test_a_turned_orthotropic_material_passes_the_patch_test(kind, types, rotation):
    mesh, constants = (
        distorted(types),
        {"young": [9.0, 4.0, 6.0], "poisson": [0.3, 0.2, 0.1], "shear": [2.0, 3.0, 1.5]},
    )
    slopes = np.array([[3.0, 1.0, -2.0], [0.5, -1.0, 4.0], [1.5, 2.5, 2.0]])[
        : mesh.dimension, : mesh.dimension
    ]
    skin = [
        " + ".join(f"{s} * {axis}" for s, axis in zip(row, mesh.axes, strict=True))
        for row in slopes
    ]
    model = kind(
        mesh, **constants, rotation=rotation, supports=[Prescribed(value=skin, where="x > -1")]
    )
    stress, names = np.zeros((3, 3)), model.space.kinematics.components
    for name, values in zip(
        names, everywhere(model, *(f"stress_{name}" for name in names)), strict=True
    ):
        assert values == pytest.approx(values[0])
        i, j = map("xyz".index, name)
        stress[i, j] = stress[j, i] = values[0]
    axes = Rotation.from_euler("xyz", np.r_[0, 0, rotation][-3:], degrees=True).as_matrix()
    strain = axes @ np.einsum("ijkl,kl", compliance(**constants), axes.T @ stress @ axes) @ axes.T
    assert strain[: mesh.dimension, : mesh.dimension] == pytest.approx((slopes + slopes.T) / 2)
    assert kind is not sfem.PlaneStrain or strain[2, 2] == pytest.approx(0, abs=1e-12)


def test_two_moduli_are_a_bedded_material_and_may_stand_beside_an_isotropic_one():
    def settled(**upper):
        materials = [
            sfem.Material(where="x < 1", young=5.0, poisson=0.2),
            sfem.Material(where="x > 1", **upper),
        ]
        loads = [Pressure(pressure="x", where="y == 1")]
        return everywhere(
            sfem.PlaneStrain(
                distorted(PLANE[0]), materials=materials, supports=ROLLERS, loads=loads
            ),
            "displacement",
        )[0]

    bedded = settled(young=[8.0, 4.0], poisson=0.3, shear=2.0)
    assert bedded == pytest.approx(
        settled(young=[8.0, 4.0, 8.0], poisson=[0.3, 0.3, 0.15], shear=2.0)
    )
    assert settled(young=[13.0, 13.0], poisson=0.3, shear=5.0) == pytest.approx(
        settled(young=13.0, poisson=0.3)
    )
