import h5py
import numpy as np
import pytest
from mesh.mesh_files import middles, read
from mesh.unit_cells import nodes_of

from sfem.basics.errors import InputError


def xdmf(*grids):
    return f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"


def item(text, size, kind="Int", more=""):
    return f'<DataItem Dimensions="{size}" NumberType="{kind}" {more}>{text}</DataItem>'


def grid(name, kind, cells, more):
    return f'<Grid Name="{name}"><Topology TopologyType="{kind}">{cells}</Topology>{more}</Grid>'


def test_xdmf_grids_that_use_one_tag_are_kept_apart(tmp_path):
    def marks(name, edge, tag):
        return grid(
            name,
            "PolyLine",
            item(edge, 2),
            f'<Attribute Name="f" Center="Cell">{item(tag, 1)}</Attribute>',
        )

    square = grid(
        "mesh",
        "Quadrilateral",
        item("0 1 2 3", 4),
        f'<Geometry Type="XY">{item("0 0 1 0 1 1 0 1", 8)}</Geometry>',
    )
    mesh = read(
        tmp_path,
        "a.xdmf",
        xdmf(square, marks("held", "0 3", 1), marks("loads", "1 2", 1), marks("wet", "0 1", 2)),
    )
    assert [middles(mesh, name) for name in ("held=1", "loads=1", 2)] == [
        [[0, 0.5]],
        [[1, 0.5]],
        [[0.5, 0]],
    ]
    with pytest.raises(InputError, match="could mean 'held=1' or 'loads=1'"):
        mesh.select_facets(1)
    alike = read(tmp_path, "a.xdmf", xdmf(square, marks("tags", "0 3", 1), marks("tags", "1 2", 1)))
    assert list(alike.groups) == ["tags 1=1", "tags 2=1"]


def test_xdmf_hyperslabs_of_both_spellings(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["xy"] = np.array([1, 3])[:, None, None] * nodes_of("00 10 11 01", "")
    barred = item("a.h5:/xy|1 0 0:1 1 1:1 4 2:2 4 2", "4 2", "Float", 'Format="HDF"')
    parts = item("1 0 0 1 1 1 1 4 2", "3 3") + item("a.h5:/xy", "2 4 2", "Float", 'Format="HDF"')
    for points in (barred, item(parts, "4 2", "Float", 'ItemType="HyperSlab"')):
        text = xdmf(
            grid(
                "m", "Quadrilateral", item("0 1 2 3", 4), f'<Geometry Type="XY">{points}</Geometry>'
            )
        )
        assert read(tmp_path, "a.xdmf", text).measures == pytest.approx([9])
