import pytest
from mesh.mesh_files import middles, read, refusal
from mesh.unit_cells import assert_is_the_unit_cell, lines_of, nodes_of

CUBE = "000 100 110 010 001 101 111 011"
KRATOS = {
    "SmallDisplacementElement2D6N": ("00 10 01", "12 23 31"),
    "UPwSmallStrainElement2D8N": ("00 10 11 01", "12 23 34 41"),
    "LinearSolidElement3D4N": ("000 100 010 001", ""),
    "ShellThinElement3D4N": ("00 10 11 01", ""),
    "Element3D6N": ("000 100 010 001 101 011", ""),
    "Element3D20N": (CUBE, "12 23 34 41 15 26 37 48 56 67 78 85"),
    "Element3D27N": (CUBE, "12 23 34 41 15 26 37 48 56 67 78 85 13 16 27 47 18 57 17"),
    "FractionalStep2D": ("00 10 01", ""),
}


@pytest.mark.parametrize("name", KRATOS)
def test_kratos_elements_by_their_names(tmp_path, name):
    points = nodes_of(*KRATOS[name])
    row = " ".join(map(str, range(1, len(points) + 1)))
    text = (
        f"Begin Nodes\n{lines_of(points, True)}End Nodes\n"
        f"Begin Elements {name}// a note\n1 0 {row}\nEnd Elements\n"
    )
    assert_is_the_unit_cell(read(tmp_path, "a.mdpa", text))


def test_kratos_parts_within_parts_and_geometries(tmp_path):
    text = f"""Begin Nodes\n{lines_of(nodes_of(CUBE, ""), True)}End Nodes
Begin Geometries Hexahedra3D8\n4 1 2 3 4 5 6 7 8\nEnd Geometries
Begin Geometries Quadrilateral3D4\n5 1 2 3 4\nEnd Geometries
Begin Conditions SurfaceLoadCondition3D4N\n4 0 5 6 7 8\nEnd Conditions
Begin Conditions LineLoadCondition3D2N\n5 0 5 6\nEnd Conditions
Begin SubModelPart skin
  Begin SubModelPart base
Begin SubModelPartGeometries
5
End SubModelPartGeometries\nEnd SubModelPart
  Begin SubModelPart top
Begin SubModelPartConditions
4
End SubModelPartConditions\nEnd SubModelPart
End SubModelPart
"""
    mesh = read(tmp_path, "a.mdpa", text)
    assert (middles(mesh, "skin.base"), middles(mesh, "skin.top")) == (
        [[0.5, 0.5, 0]],
        [[0.5, 0.5, 1]],
    )
    assert len(mesh.select_facets("skin")) == 2 and not mesh.warnings
    joint = (
        text
        + "Begin Elements UPwSmallStrainInterfaceElement3D8N\n1 1 1 2 3 4 5 6 7 8\nEnd Elements\n"
    )
    assert "interface elements" in refusal(tmp_path, "a.mdpa", joint)
