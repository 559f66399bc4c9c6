import meshio
import numpy as np
import pytest
from mesh.mesh_files import GMSH2, read

from sfem.basics.errors import InputError
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.formats.vtu import read_vtu
from sfem.mesh.write import write_mesh


def test_a_written_wedge_has_its_first_triangle_facing_its_second(tmp_path):
    write_mesh(
        tmp_path / "a.vtu", mesh_from_arrays(CELL_TYPES["wedge"].reference, {"wedge": [range(6)]})
    )
    assert read_vtu((tmp_path / "a.vtu").read_bytes()).blocks[0].nodes.tolist() == [
        [0, 1, 2, 3, 4, 5]
    ]


def test_written_arrays_keep_any_name(tmp_path):
    mesh, name = read(tmp_path, "a.msh", GMSH2), '<a> & "σ"'
    write_mesh(tmp_path / "out.vtu", mesh, {name: mesh.points}, {"line\nbreak": mesh.measures})
    found = meshio.read(tmp_path / "out.vtu")
    assert found.point_data[name].tolist() == found.points.tolist()
    assert np.concatenate(found.cell_data["line break"]).tolist() == mesh.measures.tolist()
    with pytest.raises(InputError, match="each of 3 cells"):
        write_mesh(tmp_path / "out.vtu", mesh, cell_data={"short": [1.0]})
