"""Exodus, FLAC3D, Kratos and Netgen, and the rarer syntax of the other formats."""

import gzip
import struct
import sys

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from mesh_files import ABAQUS, GMSH2, SAMPLES, VTK, middles, read, refusal

from sfem.basics.errors import InputError
from sfem.mesh.box import box_mesh
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.formats.vtu import read_vtu
from sfem.mesh.read import read_mesh
from sfem.mesh.write import write_mesh

CUBE = "000 100 110 010 001 101 111 011"
# Each format's own nodes: the corners, then the means of some of them, counted from 1. Then Exodus's sides.
EXODUS = {
    "EDGE3": ("0 1", "12", "1 2"),
    "TRI6": ("00 10 01", "12 23 31", "12 23 31"),
    "QUAD9": ("00 10 11 01", "12 23 34 41 1234", "12 23 34 41"),
    "TETRA10": ("000 100 010 001", "12 23 31 14 24 34", "124 234 143 132"),
    "WEDGE": ("000 100 010 001 101 011", "", "1254 2365 1463 132 456"),
    "HEX20": (CUBE, "12 23 34 41 15 26 37 48 56 67 78 85", "1265 2376 3487 1584 1432 5678"),
    "HEX27": (
        CUBE,
        "12 23 34 41 15 26 37 48 56 67 78 85 17 13 57 18 27 16 47",
        "1265 2376 3487 1584 1432 5678",
    ),
}
KRATOS = {
    "SmallDisplacementElement2D6N": ("00 10 01", "12 23 31"),
    "UPwSmallStrainElement2D8N": ("00 10 11 01", "12 23 34 41"),
    "LinearSolidElement3D4N": ("000 100 010 001", ""),
    "ShellThinElement3D4N": ("00 10 11 01", ""),
    "Element3D6N": ("000 100 010 001 101 011", ""),
    "Element3D20N": (CUBE, "12 23 34 41 15 26 37 48 56 67 78 85"),
    "Element3D27N": (CUBE, "12 23 34 41 15 26 37 48 56 67 78 85 13 16 27 47 18 57 17"),
    "FractionalStep2D": ("00 10 01", ""),
}
NETGEN = [
    ("00 10 01", "23 13 12"),
    ("00 10 11 01", "12 34 41 23"),
    ("000 100 010 001", "12 13 14 23 24 34"),
    (CUBE, "12 34 41 23 56 78 85 67 15 26 37 48"),
]


def nodes_of(corners, between):
    points = np.array([[float(digit) for digit in corner] for corner in corners.split()])
    return np.array([*points, *(mean_of(points, each) for each in between.split())])


def mean_of(points, digits):
    return points[[int(digit) - 1 for digit in digits]].mean(axis=0)


def assert_is_the_unit_cell(mesh):
    assert mesh.points[mesh.blocks[0].nodes[0]] == pytest.approx(mesh.blocks[0].cell_type.reference)


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), kind="NETCDF3_64BIT_OFFSET"):
    """Blocks are (name, number, type, nodes), side sets (name, number, elements, sides), and all count from 1."""
    with netCDF4.Dataset(path, "w", format=kind) as file:

        def add(name, values, dimensions, dtype="i4"):
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            file.createVariable(name, dtype, dimensions)[:] = values
            return file[name]

        file.setncatts(
            {
                "api_version": np.float32(5),
                "version": np.float32(5),
                "title": "",
                "file_size": np.int32(1),
            }
        )
        file.floating_point_word_size = np.int32(8)
        sizes = {
            "num_dim": len(points[0]),
            "num_elem": sum(len(each[3]) for each in blocks),
            "time_step": None,
        }
        for name, size in sizes.items():
            file.createDimension(name, size)
        for axis, values in zip("xyz", np.transpose(points), strict=False):
            add(f"coord{axis}", values, ["num_nodes"], "f8")
        for short, count, each in (
            ("eb", "el_blk", blocks),
            ("ss", "side_sets", side_sets),
            ("ns", "node_sets", node_sets),
        ):
            if each:
                add(f"{short}_prop1", [one[1] for one in each], [f"num_{count}"]).setncattr(
                    "name", "ID"
                )
                add(f"{short}_status", [1] * len(each), [f"num_{count}"])
                names = (
                    np.array([one[0].encode() for one in each], "S33").view("S1").reshape(-1, 33)
                )
                add(f"{short}_names", names, [f"num_{count}", "len_name"], "S1")
        for n, (_, _, name, nodes) in enumerate(blocks, 1):
            add(f"connect{n}", nodes, [f"num_el_in_blk{n}", f"num_nod_per_el{n}"]).elem_type = name
        for n, (_, _, elements, sides) in enumerate(side_sets, 1):
            add(f"elem_ss{n}", elements, [f"num_side_ss{n}"])
            add(f"side_ss{n}", sides, [f"num_side_ss{n}"])
        for n, (_, _, nodes) in enumerate(node_sets, 1):
            add(f"node_ns{n}", nodes, [f"num_nod_ns{n}"])
    return path


@pytest.mark.parametrize("name", EXODUS)
def test_exodus_nodes_and_sides(tmp_path, name):
    points, sides = nodes_of(*EXODUS[name][:2]), EXODUS[name][2].split()
    side_sets = [(f"side {n}", 10 + n, [1], [n]) for n in range(1, len(sides) + 1)]
    mesh = read_mesh(
        write_exodus(
            tmp_path / "a.e", points, [("", 1, name, [np.arange(len(points)) + 1])], side_sets
        )
    )
    assert_is_the_unit_cell(mesh)
    for number, side in enumerate(sides, 1):
        assert (
            middles(mesh, f"side {number}")
            == middles(mesh, 10 + number)
            == [mean_of(points, side).round(9).tolist()]
        )


STRIP = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
LAYERS = [("argile é", 10, "quad4", [[1, 2, 5, 4]]), ("", 20, "TRI3", [[2, 3, 6], [2, 6, 5]])]


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_exodus_groups_in_every_kind_of_netcdf_under_any_suffix(tmp_path, monkeypatch, kind):
    path = write_exodus(
        tmp_path / "a.out", STRIP, LAYERS, [("top", 1, [1, 3], [3, 2])], [("", 1, [1, 4])], kind
    )
    mesh = read_mesh(path)
    assert (mesh.select_cells("argile é").tolist(), mesh.select_cells(20).tolist()) == ([0], [1, 2])
    assert (middles(mesh, "top"), mesh.groups["1"].nodes.tolist()) == ([[0.5, 1], [1.5, 1]], [0, 3])
    assert not mesh.warnings
    data = path.read_bytes()
    for share in (0.3, 0.6, 0.97):
        assert (
            "cut off" in refusal(tmp_path, "b.e", data[: int(share * len(data))])
            or kind == "NETCDF3_64BIT_DATA"
        )
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    if kind in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        assert read_mesh(path).hash == mesh.hash
    else:
        assert "sfem[netcdf]" in refusal(tmp_path, "b.e", data)


@pytest.mark.parametrize(
    ("name", "cell", "side", "middle"),
    [
        ("SHELL4", 1, 5, [0.5, 1]),
        ("QUAD4", 1, 3, [0.5, 1]),
        ("TRI3", 2, 4, [2, 0.5]),
        ("TRI3", 2, 2, [2, 0.5]),
        ("TRI3", 2, 3, [1.5, 0]),
    ],
)
def test_exodus_edges_of_a_plane_mesh_in_space_count_from_1_or_from_3(
    tmp_path, name, cell, side, middle
):
    blocks = [("a", 1, name if cell == 1 else "QUAD", LAYERS[0][3]), LAYERS[1]]
    path = write_exodus(
        tmp_path / "a.g", np.pad(STRIP, ((0, 0), (0, 1))), blocks, [("edge", 1, [cell], [side])]
    )
    assert middles(read_mesh(path), "edge") == [middle]


def test_exodus_refusals(tmp_path):
    for blocks, side_sets, cause in (
        ([("", 1, "NSIDED", [[1, 2, 3]])], [], "type NSIDED"),
        ([("", 1, "QUAD5", [[1, 2, 5, 4, 3]])], [], "1 quad5"),
        (LAYERS, [("", 1, [2], [4])], "side 4 of a TRI3"),
        (LAYERS, [("", 1, [9], [1])], "does not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            read_mesh(write_exodus(tmp_path / "a.e", STRIP, blocks, side_sets))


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


def test_exodus_variables_of_whole_numbers_are_groups(tmp_path):
    path = write_exodus(tmp_path / "a.e", STRIP, LAYERS, node_sets=[("", 7, [1, 4])])
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("one", 1)
        for kind, name in ("elem", b"material"), ("nod", b"marker"):
            file.createVariable(f"name_{kind}_var", "S1", ["one", "len_name"])[:] = np.array(
                [name], "S33"
            ).view("S1")
        for key, size, values in (
            ("elem_var1eb1", "num_el_in_blk1", [3]),
            ("elem_var1eb2", "num_el_in_blk2", [3, 20]),
            ("nod_var1", "num_nodes", [0, 0, 1, 0, 0, 1]),
        ):
            file.createVariable(f"vals_{key}", "f8", ["time_step", size])[0] = values
    mesh = read_mesh(path)
    assert [mesh.select_cells(on).tolist() for on in (3, 20, 10, "block 20")] == [
        [0, 1],
        [2],
        [0],
        [1, 2],
    ]
    assert [mesh.select_nodes(on).tolist() for on in ("marker=1", "None")] == [[2, 5], [0, 3]]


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.f3grid", "a.vol", "a.e", "a.mdpa"])
@pytest.mark.parametrize("kind", ["tetra", "wedge", "hexahedron"])
def test_solids_as_meshio_writes_them(tmp_path, name, kind):
    mesh = mesh_from_arrays(
        CELL_TYPES[kind].reference, {kind: [range(CELL_TYPES[kind].corners)]}
    ).refined()
    meshio.write(tmp_path / name, meshio.Mesh(mesh.points, [(kind, mesh.blocks[0].nodes)]))
    assert read_mesh(tmp_path / name).centroids == pytest.approx(mesh.centroids)


def lines_of(points, labelled):
    rows = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).tolist()
    return "".join(f"{n if labelled else ''} {x} {y} {z}\n" for n, (x, y, z) in enumerate(rows, 1))


@pytest.mark.parametrize("name", KRATOS)
def test_kratos_elements_by_their_names(tmp_path, name):
    points = nodes_of(*KRATOS[name])
    row = " ".join(map(str, range(1, len(points) + 1)))
    text = f"Begin Nodes\n{lines_of(points, True)}End Nodes\nBegin Elements {name}// a note\n1 0 {row}\nEnd Elements\n"
    assert_is_the_unit_cell(read(tmp_path, "a.mdpa", text))


def test_kratos_parts_within_parts_and_geometries(tmp_path):
    text = f"""Begin Nodes\n{lines_of(nodes_of(CUBE, ""), True)}End Nodes
Begin Geometries Hexahedra3D8\n4 1 2 3 4 5 6 7 8\nEnd Geometries
Begin Geometries Quadrilateral3D4\n5 1 2 3 4\nEnd Geometries
Begin Conditions SurfaceLoadCondition3D4N\n4 0 5 6 7 8\nEnd Conditions
Begin Conditions LineLoadCondition3D2N\n5 0 5 6\nEnd Conditions
Begin SubModelPart skin
  Begin SubModelPart base\nBegin SubModelPartGeometries\n5\nEnd SubModelPartGeometries\nEnd SubModelPart
  Begin SubModelPart top\nBegin SubModelPartConditions\n4\nEnd SubModelPartConditions\nEnd SubModelPart
End SubModelPart
"""
    mesh = read(tmp_path, "a.mdpa", text)
    assert (middles(mesh, "skin.base"), middles(mesh, "skin.top")) == (
        [[0.5, 0.5, 0]],
        [[0.5, 0.5, 1]],
    )
    assert len(mesh.select_facets("skin")) == 2 and not mesh.warnings
    joint = (
        text
        + "Begin Elements UPwSmallStrainInterfaceElement3D8N\n1 1 1 2 3 4 5 6 7 8\nEnd Elements\n"
    )
    assert "interface elements" in refusal(tmp_path, "a.mdpa", joint)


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
    for each in (text, older.replace("3 6 -1 -1 0 1 1", "2 0 3 6 -1 -1 1 0 2 0 2 1")):
        mesh = read(tmp_path, "a.vol.gz", gzip.compress(each.encode()))
        assert len(mesh.select_cells("argile é")) == 3 and middles(mesh, "left") == [
            [0, 0.5],
            [2, 0.5],
        ]
        assert [
            mesh.centroids[mesh.select_cells(tag), 0].mean() for tag in (1, 2)
        ] == pytest.approx([0.5, 1.5])
    assert "cut off" in refusal(tmp_path, "a.vol.gz", gzip.compress(text.encode())[:-20])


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


ROW_OF_NODES = "*NODE, NSET=all\n" + "".join(f"{n + 1}, {n // 2}., {n % 2}.\n" for n in range(12))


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


@pytest.mark.parametrize(
    "row",
    [
        "CQUAD4,1,7,1,2,12,11\n=,*1,=,*1,*1,*1,*1\n=2",
        "CQUAD4,1,7,1,2,12,11\n=(3),*(1),=,*(1),*(1),*(1),*(1)",
        "CQUAD4,4,7,4,5,15,14\nCQUAD4,*-1,=,*-1,*-1,*-1,*-1\n=\n=(1)",
        "".join(f"{each:8}" for each in ["CQUAD4", *["1", "7", "1", "2", "12", "11"]])
        + "\n"
        + "".join(f"{each:8}" for each in ["=", "*1", "=", "*1", "*1", "*1", "*1"])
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


def test_a_gmsh_name_ends_at_its_quote(tmp_path):
    assert (
        len(read(tmp_path, "a.msh", GMSH2.replace('"all"', '"all" a "note"')).select_cells("all"))
        == 3
    )


def test_binary_vtk_with_strings_and_bits(tmp_path):
    data = b"# vtk DataFile Version 4.2\n\nBINARY\nDATASET POLYDATA\nFIELD f 2\nNULL_ARRAY\nnotes 1 3 string\n"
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


def test_a_written_wedge_has_its_first_triangle_facing_its_second(tmp_path):
    write_mesh(
        tmp_path / "a.vtu", mesh_from_arrays(CELL_TYPES["wedge"].reference, {"wedge": [range(6)]})
    )
    assert read_vtu((tmp_path / "a.vtu").read_bytes()).blocks[0].nodes.tolist() == [
        [0, 1, 2, 3, 4, 5]
    ]


@pytest.mark.filterwarnings("ignore")
def test_a_format_left_to_meshio_says_so_under_any_suffix(tmp_path):
    box = box_mesh([1, 1, 1], [2, 1, 1])
    meshio.write(
        tmp_path / "a.ucd", meshio.Mesh(box.points, [("hexahedron", box.blocks[0].nodes)]), "avsucd"
    )
    for name in ("a.ucd", "a.inp", "a.txt"):
        mesh = read(tmp_path, name, (tmp_path / "a.ucd").read_bytes())
        assert (
            mesh.measures.sum() == pytest.approx(1) and "groups may be missing" in mesh.warnings[0]
        )


@pytest.mark.parametrize("name", SAMPLES)
def test_only_a_file_that_is_cut_off_is_said_to_be(tmp_path, name):
    text, said = SAMPLES[name], []
    for at in range(0, len(text) - 25, 1 + len(text) // 60):
        for content, is_cut in (
            (text[:at] + "x" + text[at + 1 :], False),
            (text[: at + 1].rstrip(), True),
        ):
            try:
                message = " ".join(read(tmp_path, name, content).warnings)
            except InputError as error:
                message = error.message
                said += ["cut off" in message] if is_cut and at > len(text) / 3 else []
            assert is_cut or "cut off" not in message, (at, message)
    assert np.mean(said) > 0.8
    assert "cut off" not in " ".join(read(tmp_path, "a.inp", ABAQUS.rstrip()).warnings)
