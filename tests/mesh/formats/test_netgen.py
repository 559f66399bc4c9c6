import gzip

import pytest
from mesh.mesh_files import SAMPLES, middles, read, refusal
from mesh.unit_cells import assert_is_the_unit_cell, lines_of, nodes_of

CUBE = "000 100 110 010 001 101 111 011"
NETGEN = [
    ("00 10 01", "23 13 12"),
    ("00 10 11 01", "12 34 41 23"),
    ("000 100 010 001", "12 13 14 23 24 34"),
    (CUBE, "12 34 41 23 56 78 85 67 15 26 37 48"),
]


@pytest.mark.parametrize("cell", NETGEN)
def test_netgen_cells_of_second_order(tmp_path, cell):
    points = nodes_of(*cell)
    head = "volumeelements\n1\n1" if points.shape[1] == 3 else "surfaceelements\n1\n2 1 0 0"
    row = " ".join(map(str, range(1, len(points) + 1)))
    text = (
        f"mesh3d\ndimension\n{points.shape[1]}\n{head} {len(points)} {row}\npoints\n{len(points)}\n"
    )
    assert_is_the_unit_cell(read(tmp_path, "a.vol", f"{text}{lines_of(points, False)}endmesh\n"))


def test_netgen_names_that_repeat_in_both_layouts_of_edges(tmp_path):
    text = SAMPLES["a.vol"].replace("2 sand", "2 argile é").replace("2 default", "2 left")
    older = text.replace("gi3", "gi2").replace("1 4 -1 -1 0 1 4", "5 0 1 4 -1 -1 1 0 1 0 1 1")
    for layout in (text, older.replace("3 6 -1 -1 0 1 1", "2 0 3 6 -1 -1 1 0 2 0 2 1")):
        mesh = read(tmp_path, "a.vol.gz", gzip.compress(layout.encode()))
        assert len(mesh.select_cells("argile é")) == 3 and middles(mesh, "left") == [
            [0, 0.5],
            [2, 0.5],
        ]
        assert [
            mesh.centroids[mesh.select_cells(tag), 0].mean() for tag in (1, 2)
        ] == pytest.approx([0.5, 1.5])
    assert "cut off" in refusal(tmp_path, "a.vol.gz", gzip.compress(text.encode())[:-20])
