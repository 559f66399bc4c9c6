import h5py
import meshio
import numpy as np
from mesh.unit_cells import for_meshio, refined_cell

from sfem.mesh.read import read_mesh


def test_med_families_with_several_groups_or_none(tmp_path):
    mesh = for_meshio(refined_cell("quad"), cell_data={"cell_tags": [np.array([-1, -2, -2, -3])]})
    mesh.cell_tags = {-1: ["a", "b"], -2: ["b"], -3: ["c"]}
    meshio.write(path := tmp_path / "a.med", mesh)
    with h5py.File(path, "r+") as file:
        del next(family for family in file["FAS/mesh/ELEME"].values() if family.attrs["NUM"] == -3)[
            "GRO"
        ]
    assert {name: group.cells.tolist() for name, group in read_mesh(path).groups.items()} == {
        "a": [0],
        "b": [0, 1, 2],
    }
