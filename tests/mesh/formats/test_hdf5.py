import sys

import meshio
import pytest
from mesh.unit_cells import for_meshio, refined_cell

from sfem.basics.errors import InputError
from sfem.mesh.read import read_mesh


def test_hdf5_without_h5py_names_the_extra(tmp_path, monkeypatch):
    for name in ("a.med", "a.xdmf", "a.h5m"):
        meshio.write(tmp_path / name, for_meshio(refined_cell("tetra")))
    assert [file.name for file in read_mesh(tmp_path / "a.xdmf").files] == ["a.xdmf", "a.h5"]
    monkeypatch.setitem(sys.modules, "h5py", None)
    for name in ("a.med", "a.xdmf", "a.h5m"):
        with pytest.raises(InputError, match=r"sfem\[hdf5\]"):
            read_mesh(tmp_path / name)
