import numpy as np
import pytest
from mesh.mesh_files import ABAQUS, NASTRAN, middles, read, refusal
from mesh.unit_cells import grids

from sfem.basics.errors import InputError
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.entities import AXISYMMETRIC_ELEMENTS

CUBE = CELL_TYPES["hexahedron"].reference
ROW_OF_NODES = "*NODE, NSET=all\n" + "".join(f"{n + 1}, {n // 2}., {n % 2}.\n" for n in range(12))


def abaqus_cell(name, nodes):
    rows = "".join(
        f"{number}, {', '.join(map(str, row))}\n" for number, row in enumerate(nodes.tolist(), 1)
    )
    labels = ", ".join(map(str, range(1, len(nodes) + 1)))
    return f"*Node\n{rows}*Element, type={name}, elset=cell\n1, {labels}\n"


@pytest.mark.parametrize(
    ("names", "kind", "measure"),
    [
        ("CPE3 CPS3 DC2D3 S3R STRI3", "triangle", 0.5),
        ("CPE4 CPE4RH CPS4I CPE4P CAX4 S4R5 M3D4", "quad", 1),
        ("CPE6MH CPS6 STRI65", "triangle6", 0.5),
        ("CPE8RP CPS8 DC2D8 S8R", "quad8", 1),
        ("C3D4 DC3D4", "tetra", 1 / 6),
        ("C3D10M c3d10hs", "tetra10", 1 / 6),
        ("C3D6", "wedge", 0.5),
        ("C3D8R C3D8P SC8R", "hexahedron", 1),
        ("C3D20RH", "hexahedron20", 1),
        ("T2D2 DC1D2 B21", "line", 1),
    ],
)
def test_abaqus_types(tmp_path, names, kind, measure):
    for name in names.split():
        mesh = read(tmp_path, "a.inp", abaqus_cell(name, CELL_TYPES[kind].reference))
        assert (mesh.blocks[0].type, mesh.measures[0]) == (kind, pytest.approx(measure))
        assert any("axisymmetric" in warning for warning in mesh.warnings) == (name == "CAX4")


def test_abaqus_lists_the_middle_of_a_line_second(tmp_path):
    mesh = read(tmp_path, "a.inp", abaqus_cell("T2D3", np.array([[0.0], [1], [2]])))
    assert mesh.points[mesh.blocks[0].nodes[0], 0].tolist() == [0, 2, 1]


@pytest.mark.parametrize("nodes", [CUBE, CUBE * [1, 1, -1] + [0, 0, 1]])
def test_abaqus_faces_in_either_orientation(tmp_path, nodes):
    surfaces = "".join(f"*Surface, name=f{face}\ncell, S{face}\n" for face in range(1, 7))
    mesh = read(
        tmp_path, "a.inp", abaqus_cell("C3D8", nodes) + surfaces + "*Surface, name=skin\n1,\n"
    )
    expected = [
        [0.5, 0.5, nodes[0, 2]],
        [0.5, 0.5, nodes[4, 2]],
        [0.5, 0, 0.5],
        [1, 0.5, 0.5],
        [0.5, 1, 0.5],
        [0, 0.5, 0.5],
    ]
    assert [middles(mesh, f"f{face}")[0] for face in range(1, 7)] == expected
    assert middles(mesh, "skin") == sorted(expected)


def test_abaqus_instances_are_moved_then_turned(tmp_path):
    second = (
        "*Instance, name=b, part=ground\n10., 0., 0.\n"
        "10., 0., 0., 10., 0., 1., 90.\n*End Instance\n"
    )
    sets = "*Nset, nset=bottom\nb.10\n*Elset, elset=both\nb.all, ground-1.3\n"
    mesh = read(tmp_path, "a.inp", ABAQUS.replace("*End Assembly", second + sets + "*End Assembly"))
    assert mesh.centroids[mesh.select_cells("b.argile é")] == pytest.approx(np.array([[9.5, 0.5]]))
    assert [len(mesh.select_cells(name)) for name in ("argile é", "all", "both")] == [2, 6, 4]
    assert mesh.points[mesh.select_nodes("bottom")].tolist() == [[10, 0]]
    assert len(mesh.select_nodes("ground-1.bottom")) == 3
    assert mesh.warnings == ("the mesh is made of 2 separate bodies",)


def test_abaqus_coordinate_systems(tmp_path):
    polar = abaqus_cell("CPS3", np.array([[0.0, 0], [1, 0], [1, 90]])).replace(
        "*Node", "*Node, system=C"
    )
    mesh = read(tmp_path, "a.inp", "*System\n5., 0., 0., 5., 1., 0.\n" + polar)
    assert mesh.points == pytest.approx(np.array([[5, 0], [5, 1], [4, 0]]))


def test_includes_in_other_folders_and_letter_case(tmp_path):
    (tmp_path / "Sub dir").mkdir()
    (tmp_path / "Sub dir" / "Nodes.txt").write_text(
        "1, 0., 0.\n2, 1., 0.\n3, 0., 1.", encoding="utf-16"
    )
    (tmp_path / "Sub dir" / "mesh.inp").write_text(
        "*Node, input=nodes.TXT, nset=n\n*Element, type=CPS3\n1, 1, 2, 3\n"
    )
    mesh = read(tmp_path, "a.inp", '*INCLUDE, INPUT="sub dir\\mesh.inp"\n')
    assert [file.name for file in mesh.files] == ["a.inp", "mesh.inp", "Nodes.txt"]
    assert len(mesh.select_nodes("n")) == 3
    (tmp_path / "grids.dat").write_text(grids(CUBE[:3]))
    assert (
        read(
            tmp_path, "a.bdf", "BEGIN BULK\nINCLUDE 'gri\n   ds.dat'\nCTRIA3,1,1,1,2,3\nENDDATA\n"
        ).cell_count
        == 1
    )


def test_what_is_left_aside_is_named(tmp_path):
    extra = (
        "*Element, type=SPRING1, elset=all\n9, 10\n*Element, type=B21\n8, 10, 20\n"
        "*Nset, nset=n\n10, 99\n*End Part"
    )
    extra += "\n*Part, name=spare\n*Node\n1, 0., 0.\n*End Part"
    text = (
        ABAQUS.replace("*End Part", extra)
        + "*Surface, name=rigid, type=SEGMENTS\nSTART, 0., 0.\n*Tie, name=t\n"
    )
    mesh = read(tmp_path, "a.inp", text)
    for named in ("1 SPRING1", "no stiffness", "*TIE", "spare", "'rigid'", "does not define: n"):
        assert named in " ".join(mesh.warnings)
    with pytest.raises(InputError, match="cannot be used"):
        mesh.select_facets("rigid")
    assert (
        "1 RBE2"
        in read(
            tmp_path, "a.bdf", NASTRAN.replace("ENDDATA", "RBE2,1,10,123,20\nENDDATA")
        ).warnings[0]
    )


def test_a_deck_that_stops_among_its_elements(tmp_path):
    nodes = "".join(f"{2 * i + j + 1}, {i}., {j}.\n" for i in range(12) for j in range(2))
    cells = [f"{i + 1}, {2 * i + 1}, {2 * i + 3}, {2 * i + 4}, {2 * i + 2}\n" for i in range(11)]
    head = f"*Node\n{nodes}*Element, type=CPE4\n"
    assert read(tmp_path, "a.inp", head + "".join(cells)).warnings == ()
    assert "cut off" in read(tmp_path, "a.inp", head + "".join(cells[:-1])).warnings[0]
    assert "cut off" in refusal(tmp_path, "a.inp", head + "".join(cells[:5]))
    assert read(tmp_path, "a.inp", head + "".join(cells[:5]) + "**\n").cell_count == 5
    assert "cut off" in refusal(tmp_path, "a.inp", head + "".join(cells[:5]).replace("\n", ", 1\n"))
    springs = "*Element, type=SPRINGA\n" + "".join(
        f"{i + 20}, {2 * i + 1}, {2 * i + 2}\n" for i in range(6, 12)
    )
    midside = "*Node\n" + "".join(f"{i + 30}, {i}.5, 0.\n" for i in range(11))
    for whole, count in (
        (head + "".join(cells[:5]) + springs, 5),
        (midside + head + "".join(cells), 11),
    ):
        mesh = read(tmp_path, "a.inp", whole)
        assert mesh.cell_count == count and "cut off" not in " ".join(mesh.warnings)
    assert "cut off" not in refusal(
        tmp_path, "a.inp", f"*Node\n{nodes}{springs}*Nset, nset=a\n1, 2,\n"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ABAQUS.replace("CPE4R", "COH2D4"), "COH2D4"),
        (abaqus_cell("C3D5", CUBE[:5]), "1 pyramid"),
        (ABAQUS.replace("*End Part", "*Ngen\n10, 30\n*End Part"), "*NGEN"),
        (ABAQUS.replace("instance=ground-1", "instance=other"), "'other'"),
        (ABAQUS.replace("part=GROUND", "part=rock"), "'rock'"),
        (NASTRAN.replace("20      30", "20 30").replace("10      20", "10 20     "), "two numbers"),
        ("*Include, input=a.txt\n", "includes itself"),
        ("*Include, input=lost.inp\n", "lost.inp"),
        (grids(CUBE) + "CHEXA,1,1,1,2,3,4,5,6\nENDDATA\n", "CHEXA 1 has 6 nodes"),
        (grids(CUBE) + "CTRIAX6,1,1,1,2,3,4,5,6\nENDDATA\n", "CTRIAX6"),
        (grids(CUBE, 4) + "CTRIA3,1,1,1,2,3\nENDDATA\n", "coordinate system 4"),
    ],
)
def test_refusals(tmp_path, content, cause):
    assert cause in refusal(tmp_path, "a.txt", content)


def test_calculix_ignores_surplus_nodes_and_takes_a_nodes_later_place(tmp_path):
    # Five lines of six numbers could pass for six elements.
    cells = "*ELEMENT, TYPE=CPE4\n" + "".join(
        f"{n}, {2 * n - 1}, {2 * n + 1}, {2 * n + 2}, {2 * n}, 1\n" for n in range(1, 6)
    )
    mesh = read(
        tmp_path, "a.inp", ROW_OF_NODES + "*NODE, NSET=end\n11, 7., 0.\n12, 5., 1.\n" + cells
    )
    assert mesh.measures == pytest.approx([1, 1, 1, 1, 2]) and middles(mesh, "end") == [[6, 0.5]]
    assert "5 CPE4" in mesh.warnings[1] and mesh.warnings[0].endswith("later one: 11")
    assert "fewer than its 4 nodes" in refusal(
        tmp_path, "a.inp", ROW_OF_NODES + cells.replace(", 6, 4, 1\n", ", 6\n")
    )


def test_whole_coordinates_in_columns_are_no_decimal_commas(tmp_path):
    text = "*NODE\n 1, 0, 0\n 2,10, 0\n 3, 0,10\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n"
    assert read(tmp_path, "a.inp", text).measures == pytest.approx([50])


def test_axisymmetric_elements_get_one_warning_with_its_code(tmp_path):
    nodes = "*NODE\n1,0.,0.\n2,1.,0.\n3,0.,1.\n4,1.,1.\n"
    elements = "*ELEMENT,TYPE=CAX3\n1,1,2,3\n*ELEMENT,TYPE=CAX3\n2,2,4,3\n"
    (warning,) = read(tmp_path, "a.inp", nodes + elements).warnings
    assert AXISYMMETRIC_ELEMENTS.matches(warning)
