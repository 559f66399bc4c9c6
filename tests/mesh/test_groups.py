from mesh.mesh_files import GMSH2, middles, read


def test_one_tag_in_several_dimensions(tmp_path):
    unnamed = GMSH2[: GMSH2.index("$Phys")] + GMSH2[GMSH2.index("$Nodes") :]
    mesh = read(tmp_path, "a.msh", unnamed.replace("\n7\n", "\n8\n8 15 2 1 1 60\n"))
    assert (mesh.select_cells(1).tolist(), middles(mesh, 1)) == ([0], [[0, 0.5]])
    assert mesh.points[mesh.select_nodes(1)].tolist() == [[0, 0], [0, 1]]
    assert mesh.points[mesh.select_nodes("point 1")].tolist() == [[2, 1]]
