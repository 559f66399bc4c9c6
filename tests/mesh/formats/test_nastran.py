import numpy as np
import pytest
from mesh.mesh_files import middles, read, refusal
from mesh.unit_cells import grids

from sfem.mesh.cell_types import CELL_TYPES

CUBE = CELL_TYPES["hexahedron"].reference


@pytest.mark.parametrize(
    "card",
    [
        "CHEXA   1       1       1       2       3       4       5       6\n        7       8",
        "CHEXA   1       1       1       2       3       4       5       6       +A\n"
        "+A      7       8",
        "CHEXA,1,1,1,2,3,4,5,6,+1\n+1,7,8",
        "CHEXA,1,1,1,2,3,4,5,6,\n,7,8",
        "CHEXA,1,1,1,2,3,4,5,6,7,8",
        "CHEXA*  "
        + "\n*       ".join("".join(f"{n:<16}" for n in row) for row in ["1112", "3456", "78"]),
    ],
)
def test_nastran_continuations(tmp_path, card):
    mesh = read(
        tmp_path,
        "a.bdf",
        f"{grids(CUBE)}{grids(CUBE[:2])}{card}\n"
        "PLOAD4,3,1,1.,,,,2,7\nSET3,4,GRID,1,THRU,4\nENDDATA\n",
    )
    assert mesh.measures == pytest.approx([1])
    assert (middles(mesh, "PLOAD4 3"), middles(mesh, "SET 4")) == ([[1, 0.5, 0.5]], [[0.5, 0.5, 0]])


def test_nastran_lists_upright_edges_before_those_on_top(tmp_path):
    edges = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (0, 4),
        (1, 5),
        (2, 6),
        (3, 7),
        (4, 5),
        (5, 6),
        (6, 7),
        (7, 4),
    ]
    card = "CHEXA,1,1," + ",".join(map(str, range(1, 21)))
    mesh = read(tmp_path, "a.bdf", grids([*CUBE, *CUBE[edges].mean(axis=1)]) + card + "\nENDDATA\n")
    assert (
        mesh.points[mesh.blocks[0].nodes[0]].tolist()
        == CELL_TYPES["hexahedron20"].reference.tolist()
    )


def test_nastran_coordinate_systems(tmp_path):
    systems = "CORD2R,1,0,5.,0.,0.,5.,0.,1.\n,5.,1.,0.\nCORD2C,2,1,1.,0.,0.,1.,0.,1.\n,2.,0.,0.\n"
    mesh = read(
        tmp_path,
        "a.bdf",
        grids([[0, 0, 0], [1, 0, 0], [1, 90, 0]], 2) + systems + "CTRIA3,1,1,1,2,3\nENDDATA",
    )
    assert mesh.points == pytest.approx(np.array([[5, 1], [5, 2], [4, 1]]))


@pytest.mark.parametrize(
    "row",
    [
        "CQUAD4,1,7,1,2,12,11\n=,*1,=,*1,*1,*1,*1\n=2",
        "CQUAD4,1,7,1,2,12,11\n=(3),*(1),=,*(1),*(1),*(1),*(1)",
        "CQUAD4,4,7,4,5,15,14\nCQUAD4,*-1,=,*-1,*-1,*-1,*-1\n=\n=(1)",
        "".join(f"{field:8}" for field in ["CQUAD4", *["1", "7", "1", "2", "12", "11"]])
        + "\n"
        + "".join(f"{field:8}" for field in ["=", "*1", "=", "*1", "*1", "*1", "*1"])
        + "\n=2",
    ],
)
def test_nastran_replication(tmp_path, row):
    grids = "GRID,1,,0.,0.,0.\n=,*1,=,*5.-1,==\n=3\nGRID,11,,0.,2.,0.\n=,*(1),,*(.5),==\n=(3)\n"
    others = "SPC1,3,12,1\n=,=,=,*10\nDEQATN  1       F(A)=A*2\nPSHELL,7,1,.1\n=,*1,==\n"
    mesh = read(tmp_path, "a.bdf", f"BEGIN BULK\n{grids}{row}\n{others}ENDDATA\n")
    assert mesh.measures[mesh.select_cells(7)] == pytest.approx([1] * 4) and sorted(
        mesh.file_numbers
    ) == [1, 2, 3, 4]
    assert middles(mesh, "SPC 3") == [[0, 1]] and not mesh.warnings


def test_nastran_replication_that_cannot_be_followed_is_refused(tmp_path):
    for entry, cause in (
        ("CHEXA,1,1,1,2,3,4,5,6\n,7,8\n=,*1,==", "several lines"),
        ("=99999999999", "the limit"),
    ):
        assert cause in refusal(
            tmp_path, "a.bdf", f"BEGIN BULK\nGRID,1,,0.,0.,0.\n{entry}\nENDDATA\n"
        )
