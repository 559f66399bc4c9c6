import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sfem.mesh.box import box_mesh
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES

SQUARE, CUBE = CELL_TYPES["quad"].reference, CELL_TYPES["hexahedron"].reference


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.sampled_from([1, 2]))
def test_a_flat_mesh_may_lie_anywhere_in_space(turn, dimension):
    flat = box_mesh([3.0, 1.0][:dimension], [3, 2][:dimension])
    points = (
        Rotation.from_rotvec(turn).apply(np.pad(flat.points, ((0, 0), (0, 3 - dimension)))) + 4e6
    )
    mesh = mesh_from_arrays(points, {flat.blocks[0].type: flat.blocks[0].nodes})
    assert mesh.measures == pytest.approx(flat.measures)


def test_an_upright_section_keeps_its_heights():
    mesh = mesh_from_arrays(
        [[5e5 + 3 * x, 6e6 + 4 * x, 80 + y] for x, y in SQUARE], {"quad": [range(4)]}
    )
    assert mesh.bounds == pytest.approx(np.array([[0, 80], [5, 81]]))
