"""Binary formats and other libraries' meshes, against meshio and scikit-fem as independent writers."""

import base64
import struct
import sys
import zlib

import h5py
import meshio
import numpy as np
import pytest
import skfem
from mesh_files import GMSH2, VTK, middles, read, refusal

from sfem.basics.errors import InputError
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.read import as_mesh, read_mesh
from sfem.mesh.write import write_mesh

EVERY_TYPE = [name for name in CELL_TYPES if name != "vertex"]
WRITERS = [
    ("a.msh", "gmsh22", {"binary": True}),
    ("a.msh", "gmsh", {"binary": True}),
    ("a.vtk", "vtk42", {"binary": True}),
    ("a.vtk", "vtk", {"binary": True}),
    ("a.vtk", "vtk", {"binary": False}),
    ("a.vtu", "vtu", {}),
    ("a.vtu", "vtu", {"compression": None}),
    ("a.vtu", "vtu", {"compression": "lzma", "header_type": "UInt64"}),
    ("a.xdmf", "xdmf", {}),
]
OTHERS = {"a.msh": "ansys", "a.meshb": "medit"} | dict.fromkeys(
    f"a.{suffix}"
    for suffix in ["avs", "vol", "off", "obj", "ply", "stl", "dat", "mdpa", "wkt", "h5m", "med"]
)


def refined_cell(kind):
    return mesh_from_arrays(
        CELL_TYPES[kind].reference, {kind: [range(len(CELL_TYPES[kind].reference))]}
    ).refined()


def for_meshio(mesh, **data):
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    return meshio.Mesh(points, [(block.type, block.nodes) for block in mesh.blocks], **data)


@pytest.mark.parametrize(("name", "kind", "options"), WRITERS)
def test_every_type_of_cell_keeps_its_nodes(tmp_path, name, kind, options):
    for cell_type in EVERY_TYPE:
        mesh = refined_cell(cell_type)
        meshio.write(tmp_path / name, for_meshio(mesh), kind, **options)
        found = read_mesh(tmp_path / name)
        assert found.points.tolist() == mesh.points.tolist()
        assert np.sort(found.blocks[0].nodes).tolist() == np.sort(mesh.blocks[0].nodes).tolist()
        assert found.centroids == pytest.approx(mesh.centroids)
    data = (tmp_path / name).read_bytes()
    for length in range(0, len(data) - 40, len(data) // 25):
        assert refusal(tmp_path, name, data[:length])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "kind"), OTHERS.items())
def test_other_formats_neither_print_nor_hang(tmp_path, capsys, name, kind):
    mesh = refined_cell("triangle").refined()
    meshio.write(tmp_path / name, for_meshio(mesh), kind)
    capsys.readouterr()
    assert read_mesh(tmp_path / name).measures == pytest.approx(mesh.measures)
    data = (tmp_path / name).read_bytes()
    for length in range(0, len(data) // 2, len(data) // 15):
        try:
            assert read(tmp_path, name, data[:length]).warnings
        except InputError as error:
            assert error.file
    assert capsys.readouterr() == ("", "")


def test_tetgen_needs_both_its_files(tmp_path):
    meshio.write(tmp_path / "a.node", for_meshio(refined_cell("tetra")))
    assert {file.name for file in read_mesh(tmp_path / "a.node").files} == {"a.node", "a.ele"}
    assert "cut off" in refusal(tmp_path, "a.ele", "# nothing\n")


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_in_either_byte_order_with_a_latin_name(tmp_path, order):
    nodes = b"".join(
        struct.pack(f"{order}i3d", n, x, y, 0)
        for n, (x, y) in enumerate([(0, 0), (1, 0), (0, 1)], 1)
    )
    data = b"$MeshFormat\n2.2 1 8\n" + struct.pack(f"{order}i", 1) + b"\n$EndMeshFormat\n"
    data += (
        b'$PhysicalNames\n1\n2 7 "b\xe9ton"\n$EndPhysicalNames\n$Nodes\n3\n'
        + nodes
        + b"\n$EndNodes\n$Elements\n1\n"
    )
    data += struct.pack(f"{order}9i", 2, 1, 2, 1, 7, 1, 1, 2, 3) + b"\n$EndElements\n"
    assert read(tmp_path, "a.msh", data).select_cells("béton").tolist() == [0]


@pytest.mark.parametrize("encoding", ["raw", "base64"])
@pytest.mark.parametrize("compressed", [False, True])
def test_appended_data_as_paraview_writes_it(tmp_path, encoding, compressed):
    arrays = {
        "points": np.eye(3, k=-1),
        "connectivity": np.arange(3),
        "offsets": np.array([3]),
        "types": np.array([5]),
    }
    tags, appended = [], b""
    for name, array in arrays.items():
        tags.append(
            f'<DataArray type="{array.dtype.name.title()}" Name="{name}" format="appended" offset=" {len(appended)}"/>'
        )
        body = zlib.compress(array.tobytes()) if compressed else array.tobytes()
        head = np.array([1, 32768, array.nbytes] * compressed + [len(body)], "<u8").tobytes()
        appended += (
            head + body if encoding == "raw" else base64.b64encode(head) + base64.b64encode(body)
        )
    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    text = (
        f'<VTKFile type="UnstructuredGrid" header_type="UInt64" {compressor}><UnstructuredGrid>'
        f'<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{tags[0]}</Points><Cells>{"".join(tags[1:])}</Cells>'
        f'</Piece></UnstructuredGrid><AppendedData encoding="{encoding}">\n _'
    )
    assert read(
        tmp_path, "a.vtu", text.encode() + appended + b"\n</AppendedData></VTKFile>"
    ).measures == [0.5]


def test_vtk_polygons_grids_and_further_arrays(tmp_path):
    more = "FIELD f 2\nzone%20b 1 4 int\n1 1 1 2\nE 1 4 float\n1 2 3 4\nPOINT_DATA 6\nSCALARS fix int\n1 0 0 1 0 0\n"
    mesh = read(tmp_path, "a.vtk", VTK + more)
    assert sorted(mesh.groups) == ["1", "2", "5", "fix=1", "zone b=1", "zone b=2"]
    assert middles(mesh, "fix=1") == [[0, 0.5]]
    head = "# vtk DataFile Version 2.0\n\nASCII\nDATASET "
    square = head + "POLYDATA\nPOINTS 5 float\n0 0 0 1 0 0 1 1 0 0 1 0 -1 .5 0\nPOLYGONS "
    assert read(
        tmp_path, "a.vtk", square + "2 9\n4 0 1 2 3\n3 0 3 4\n"
    ).measures.sum() == pytest.approx(1.5)
    assert "1 polygons with 5 nodes" in refusal(tmp_path, "a.vtk", square + "1 6\n5 0 1 2 3 4\n")
    grid = head + "STRUCTURED_POINTS\nDIMENSIONS 3 3 3\nORIGIN 0 0 0\nSPACING 1 1 2\n"
    assert read(tmp_path, "a.vtk", grid).measures == pytest.approx([2] * 8)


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


def test_hdf5_without_h5py_names_the_extra(tmp_path, monkeypatch):
    for name in ("a.med", "a.xdmf", "a.h5m"):
        meshio.write(tmp_path / name, for_meshio(refined_cell("tetra")))
    assert [file.name for file in read_mesh(tmp_path / "a.xdmf").files] == ["a.xdmf", "a.h5"]
    monkeypatch.setitem(sys.modules, "h5py", None)
    for name in ("a.med", "a.xdmf", "a.h5m"):
        with pytest.raises(InputError, match=r"sfem\[hdf5\]"):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["Line1", "Tri1", "Tri2", "Quad1", "Quad2", "Tet1", "Tet2", "Hex1", "Hex2"]
)
def test_scikit_fem_meshes_keep_their_names(name):
    theirs = (
        getattr(skfem, f"Mesh{name}")().refined(2).with_boundaries({"left": lambda x: x[0] < 1e-9})
    )
    mesh = as_mesh(theirs.with_subdomains({"half": lambda x: x[0] < 0.5}))
    assert (mesh.measures.sum(), mesh.measures[mesh.select_cells("half")].sum()) == pytest.approx(
        (1, 0.5)
    )
    assert (
        mesh.select_facets("left").numbers.tolist()
        == mesh.select_facets(where="x == 0").numbers.tolist()
    )


def test_meshio_meshes_paths_and_other_things(tmp_path):
    mesh = read(tmp_path, "a.msh", GMSH2)
    assert as_mesh(mesh) is mesh
    assert as_mesh(str(tmp_path / "a.msh")).hash == mesh.hash
    theirs = for_meshio(mesh, cell_sets={"sand": [None, [0, 1]]}, point_sets={"left": [0, 3]})
    assert (as_mesh(theirs).select_cells("sand").tolist(), middles(as_mesh(theirs), "left")) == (
        [1, 2],
        [[0, 0.5]],
    )
    with pytest.raises(InputError, match="not list"):
        as_mesh([1, 2])


def test_written_arrays_keep_any_name(tmp_path):
    mesh, name = read(tmp_path, "a.msh", GMSH2), '<a> & "σ"'
    write_mesh(tmp_path / "out.vtu", mesh, {name: mesh.points}, {"line\nbreak": mesh.measures})
    found = meshio.read(tmp_path / "out.vtu")
    assert found.point_data[name].tolist() == found.points.tolist()
    assert np.concatenate(found.cell_data["line break"]).tolist() == mesh.measures.tolist()
    with pytest.raises(InputError, match="each of 3 cells"):
        write_mesh(tmp_path / "out.vtu", mesh, cell_data={"short": [1.0]})
