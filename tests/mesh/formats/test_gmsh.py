import struct

import pytest
from mesh.mesh_files import GMSH2, GMSH4, read


def test_a_gmsh_name_ends_at_its_quote(tmp_path):
    assert (
        len(read(tmp_path, "a.msh", GMSH2.replace('"all"', '"all" a "note"')).select_cells("all"))
        == 3
    )


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_in_either_byte_order_with_a_latin_name(tmp_path, order):
    nodes = b"".join(
        struct.pack(f"{order}i3d", n, x, y, 0)
        for n, (x, y) in enumerate([(0, 0), (1, 0), (0, 1)], 1)
    )
    data = b"$MeshFormat\n2.2 1 8\n" + struct.pack(f"{order}i", 1) + b"\n$EndMeshFormat\n"
    data += (
        b'$PhysicalNames\n1\n2 7 "b\xe9ton"\n$EndPhysicalNames\n$Nodes\n3\n'
        + nodes
        + b"\n$EndNodes\n$Elements\n1\n"
    )
    data += struct.pack(f"{order}9i", 2, 1, 2, 1, 7, 1, 1, 2, 3) + b"\n$EndElements\n"
    assert read(tmp_path, "a.msh", data).select_cells("béton").tolist() == [0]


def test_a_gmsh_surface_that_was_not_saved_is_named(tmp_path):
    text = GMSH4.replace("0 2 2 0", "0 2 3 0").replace(
        "$EndEntities", "9 2 0 0 3 1 0 0 0\n$EndEntities"
    )
    assert "surface 9" in read(tmp_path, "a.msh", text).warnings[0]


def test_gmsh_names_without_a_dimension(tmp_path):
    assert (
        len(read(tmp_path, "a.msh", GMSH2.replace('2 3 "all"', '3 "all"')).select_cells("all")) == 3
    )
