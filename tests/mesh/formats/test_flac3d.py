import struct

import meshio
import numpy as np
import pytest
from mesh.mesh_files import middles, read, refusal
from mesh.unit_cells import nodes_of

from sfem.mesh.box import box_mesh
from sfem.mesh.read import read_mesh

GRID = """* a brick, a wedge beside it, and the brick's west face
G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nG 5 1 1 0\nG 6 0 1 1\nG 7 1 0 1\nG 8 1 1 1
GRIDPOINT 20, 2.0, 0.0, 0.0
G 21 2 1 0
F Q4 5 1 3 6 4
Z W6 9 2 20 5 7 21 8
ZONE B8 5 1 2 3 4 5 6 7 8
ZGROUP 'soft clay' SLOT 1
5
* between groups
ZGROUP sand
9
ZGROUP "sand" SLOT "Stage"
5,
9
FGROUP "west" SLOT "Default"
5
"""


def test_flac3d_zones_faces_and_slots(tmp_path):
    mesh = read(tmp_path, "a.flac3d", GRID)
    volumes = {name: mesh.measures[group.cells].sum() for name, group in mesh.groups.items()}
    expected = {
        "soft clay": 1,
        "1=soft clay": 1,
        "sand": 1.5,
        "Default=sand": 0.5,
        "Stage=sand": 1.5,
        "west": 0,
    }
    assert volumes == pytest.approx(expected) and not mesh.warnings
    assert middles(mesh, "west") == [[0, 0.5, 0.5]] and mesh.file_numbers.tolist() == [9, 5]
    assert "1 degenerate bricks" in refusal(
        tmp_path, "a.f3grid", GRID.replace("B8", "B7").replace(" 7 8\nZG", " 7\nZG")
    )
    assert "refers to zone 6" in refusal(tmp_path, "a.f3grid", GRID.replace("5,", "6,"))
    for order in ("1 2 3 4", "1 2 4 3"):
        assert read(
            tmp_path, "a.f2grid", f"G 1 0 0\nG 2 2 0\nG 3 2 1\nG 4 0 1\nZ Q4 1 {order}\n"
        ).measures == pytest.approx([2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("binary", "slot"), [(False, '"Default"'), (False, "1"), (True, "Default")]
)
def test_flac3d_groups_answer_to_meshios_names_too(tmp_path, binary, slot):
    box, path = box_mesh([2, 1, 1], [2, 1, 1]), tmp_path / "a.f3grid"
    sets = {"soft clay": [np.array([0])], "sand": [np.array([1])]}
    meshio.Mesh(box.points, [("hexahedron", box.blocks[0].nodes)], cell_sets=sets).write(
        path, binary=binary
    )
    if not binary:
        path.write_text(path.read_text().replace("SLOT 1", f"SLOT {slot}"))
    mesh, name = read_mesh(path), f"zone:sand:{slot}"
    assert name in meshio.read(path).cell_sets and list(mesh.groups) == ["soft clay", "sand"]
    assert mesh.groups[name].cells.tolist() == mesh.select_cells(name.upper()).tolist() == [1]
    assert mesh.select_cells(2).tolist() == [1] and len(mesh.refined().select_cells(name)) == 8


def test_binary_flac3d(tmp_path):
    points = nodes_of("000 100 010 001", "")
    data = struct.pack("<3I", 1375135718, 3, 4) + b"".join(
        struct.pack("<I3d", n, *p) for n, p in enumerate(points, 1)
    )
    for name, row in ((b"rock", (7, 4, 1, 2, 3, 4)), (b"base", (7, 3, 1, 2, 3))):
        data += struct.pack(f"<{len(row) + 2}IH4sH1s2I", 1, *row, 1, 4, name, 1, b"1", 1, 7)
    mesh = read(tmp_path, "a.f3grid", data)
    assert (
        mesh.measures[mesh.select_cells("rock")] == pytest.approx([1 / 6])
        and middles(mesh, "base")[0][2] == 0
    )
    assert all(
        "cut off" in refusal(tmp_path, "a.f3grid", data[:length])
        for length in range(12, len(data), 7)
    )
