import pytest
from mesh.mesh_files import GMSH2, refusal

from sfem.basics.errors import InputError
from sfem.mesh import capacity
from sfem.mesh.read import read_mesh
from sfem.runtime import memory


def test_limits_are_met_before_reading(tmp_path, monkeypatch):
    with (path := tmp_path / "large.msh").open("wb") as file:
        file.truncate(50_000_000)
    monkeypatch.setattr(memory, "available_memory", lambda: 100_000_000)
    with pytest.raises(InputError, match="GB of memory"):
        read_mesh(path)
    monkeypatch.setattr(capacity, "MAX_FILE_BYTES", 10_000_000)
    with pytest.raises(InputError, match="the limit is 10 MB"):
        read_mesh(path)
    monkeypatch.setattr(capacity, "MAX_CELLS", 2)
    assert "the limit is 2" in refusal(tmp_path, "a.msh", GMSH2)
