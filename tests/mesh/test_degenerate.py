import pytest
from mesh.unit_cells import unit_measure

from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES


@pytest.mark.parametrize(
    ("name", "nodes", "simple"),
    [
        ("quad", [0, 1, 2, 2], "triangle"),
        ("quad", [0, 0, 1, 2], "triangle"),
        ("hexahedron", [0, 1, 2, 2, 3, 4, 5, 5], "wedge"),
        ("hexahedron", [0, 3, 4, 1, 2, 5, 5, 2], "wedge"),
        ("hexahedron", [0, 1, 2, 2, 3, 3, 3, 3], "tetra"),
        ("quad8", [0, 1, 2, 2, 3, 4, 2, 5], "triangle6"),
        ("hexahedron20", [0, 1, 2, 2, 3, 3, 3, 3, 4, 5, 2, 6, 3, 3, 3, 3, 7, 8, 9, 9], "tetra10"),
    ],
)
def test_collapsed_cells_are_read_as_what_they_are(name, nodes, simple):
    mesh = mesh_from_arrays(CELL_TYPES[simple].reference, {name: [nodes]})
    assert (mesh.blocks[0].type, mesh.measures[0]) == (
        simple,
        pytest.approx(unit_measure(CELL_TYPES[simple])),
    )
