import struct

import numpy as np
import pytest
from mesh.mesh_files import VTK, middles, read, refusal


def test_binary_vtk_with_strings_and_bits(tmp_path):
    data = (
        b"# vtk DataFile Version 4.2\n\nBINARY\nDATASET POLYDATA\n"
        b"FIELD f 2\nNULL_ARRAY\nnotes 1 3 string\n"
    )
    data += (
        b"\xc2a\n\xc0\x81\x00"
        + b"POINTS \n" * 32
        + b"\nPOINTS 3 float\n"
        + np.eye(3, k=-1, dtype=">f4").tobytes()
    )
    data += (
        b"\nPOLYGONS 1 4\n"
        + struct.pack(">4i", 3, 0, 1, 2)
        + b"\nPOINT_DATA 3\nSCALARS held bit\nLOOKUP_TABLE t\n\xa0\n"
    )
    assert middles(read(tmp_path, "a.vtk", data), "held=1") == [[0, 0.5]]
    assert (
        read(tmp_path, "a.vtk", VTK + "PEDIGREE_IDS names string\na\n\nc%20d\ne\n").cell_count == 3
    )


def test_vtk_polygons_grids_and_further_arrays(tmp_path):
    more = (
        "FIELD f 2\nzone%20b 1 4 int\n1 1 1 2\nE 1 4 float\n1 2 3 4\n"
        "POINT_DATA 6\nSCALARS fix int\n1 0 0 1 0 0\n"
    )
    mesh = read(tmp_path, "a.vtk", VTK + more)
    assert sorted(mesh.groups) == ["1", "2", "5", "fix=1", "zone b=1", "zone b=2"]
    assert middles(mesh, "fix=1") == [[0, 0.5]]
    head = "# vtk DataFile Version 2.0\n\nASCII\nDATASET "
    square = head + "POLYDATA\nPOINTS 5 float\n0 0 0 1 0 0 1 1 0 0 1 0 -1 .5 0\nPOLYGONS "
    assert read(
        tmp_path, "a.vtk", square + "2 9\n4 0 1 2 3\n3 0 3 4\n"
    ).measures.sum() == pytest.approx(1.5)
    assert "1 polygons with 5 nodes" in refusal(tmp_path, "a.vtk", square + "1 6\n5 0 1 2 3 4\n")
    grid = head + "STRUCTURED_POINTS\nDIMENSIONS 3 3 3\nORIGIN 0 0 0\nSPACING 1 1 2\n"
    assert read(tmp_path, "a.vtk", grid).measures == pytest.approx([2] * 8)
