import re

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh.mesh_files import ABAQUS, GMSH2, SAMPLES, middles, read, refusal
from mesh.unit_cells import for_meshio, refined_cell

from sfem.basics.errors import InputError
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.read import as_mesh, read_mesh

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
CLAY = {"a.inp": "argile é"}
LEFT = {
    "2.msh": 1,
    "4.msh": "left",
    "a.inp": "LEFT",
    "a.bdf": "SPC 7",
    "a.mesh": 5,
    "a.vtk": 5,
    "a.xdmf": 5,
}
LEFT |= {"a.vol": "left", "a.mdpa": "left"}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "CR": lambda text: text.replace("\n", "\r"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301"),
    "blank lines and trailing spaces": lambda text: "\n" + text.replace("\n", "  \n") + "\n\n",
    "no last line end": lambda text: text.rstrip("\n") if "LOOKUP" not in text else text,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.f3grid", "a.vol", "a.e", "a.mdpa"])
@pytest.mark.parametrize("kind", ["tetra", "wedge", "hexahedron"])
def test_solids_as_meshio_writes_them(tmp_path, name, kind):
    mesh = mesh_from_arrays(
        CELL_TYPES[kind].reference, {kind: [range(CELL_TYPES[kind].corners)]}
    ).refined()
    meshio.write(tmp_path / name, meshio.Mesh(mesh.points, [(kind, mesh.blocks[0].nodes)]))
    assert read_mesh(tmp_path / name).centroids == pytest.approx(mesh.centroids)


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


@pytest.mark.parametrize("name", SAMPLES)
def test_cells_and_groups(tmp_path, name):
    mesh = read(tmp_path, name, SAMPLES[name])
    summary = mesh.summary()
    assert (summary["cells"], summary["bounds"]) == ({"quad": 1, "triangle": 2}, [[0, 0], [2, 1]])
    assert sorted(mesh.measures) == pytest.approx([0.5, 0.5, 1])
    assert mesh.centroids[mesh.select_cells(CLAY.get(name, 1))] == pytest.approx(
        np.array([[0.5, 0.5]])
    )
    if name in LEFT:
        assert middles(mesh, LEFT[name]) == [[0, 0.5]]
        assert (summary["nodes"], mesh.warnings) == (6, ())


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("how", SAVED)
def test_the_way_a_file_is_saved_does_not_matter(tmp_path, name, how):
    clean = read(tmp_path, name, SAMPLES[name])
    saved = read(tmp_path, f"my mésh {name.upper()}", SAVED[how](SAMPLES[name]))
    assert (saved.hash, saved.warnings) == (clean.hash, clean.warnings)


@pytest.mark.parametrize(
    "name", ["2.msh", "4.msh", "a.inp", "a.bdf", "a.mesh", "a.vtk", "a.vol", "a.mdpa"]
)
@pytest.mark.parametrize("change", [str.upper, str.lower])
def test_keywords_in_any_case_and_under_any_suffix(tmp_path, name, change):
    clean, changed = (
        read(tmp_path, name, SAMPLES[name]),
        read(tmp_path, "mesh.txt", change(SAMPLES[name])),
    )
    assert [group.sizes() for group in changed.groups.values()] == [
        group.sizes() for group in clean.groups.values()
    ]
    assert changed.points.tolist() == clean.points.tolist()


@pytest.mark.parametrize("name", SAMPLES)
def test_a_decimal_comma_is_named(tmp_path, name):
    text = (
        re.sub(r'(?<!")(?<=\d)\.(?=0)', ",", SAMPLES[name])
        .replace('="1,0"', '="1.0"')
        .replace("D0", "")
    )
    assert "decimal comma" in refusal(tmp_path, name, text)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_cut_anywhere_never_gives_fewer_cells_in_silence(tmp_path, name):
    data, refused = SAMPLES[name].encode(), 0
    cuts = range(0, len(data), 1 + len(data) // 100)
    for length in cuts:
        try:
            mesh = read(tmp_path, name, data[:length])
        except InputError:
            refused += 1
        else:
            assert mesh.measures.sum() == pytest.approx(
                2
            ) or "no element of the mesh uses" in " ".join(mesh.warnings), length
    assert refused > 0.85 * len(cuts)


@pytest.mark.parametrize("name", SAMPLES)
@given(
    place=st.floats(0, 1),
    junk=st.sampled_from(["", "-", "9", "99999999999999999999", ",", "\n", "x", "nan", "*"]),
)
def test_damage_is_refused_or_harmless(tmp_path_factory, name, place, junk):
    text = SAMPLES[name]
    at = int(place * (len(text) - 1))
    try:
        mesh = read(tmp_path_factory.getbasetemp(), name, text[:at] + junk + text[at + 1 :])
    except InputError as error:
        assert error.file and len(error.message) < 300
    else:
        assert (mesh.measures > 0).all()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", "", "empty"),
        ("a.vtu", "\ufeff \n", "empty"),
        ("a.inp", "Dear colleague,\n", "no elements"),
        ("a.msh", "3 1 3\n0 0 1\n", "$MeshFormat"),
        ("a.docx", "PK", "known format"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.msh", GMSH2.replace("20 50 60\n$End", "20 50 61\n$End"), "node 61"),
        ("a.msh", GMSH2.replace("20 1.0", "10 1.0"), "node 10 is defined twice"),
        ("a.msh", GMSH2.replace("20 1.0", "20 nan"), "finite"),
        ("a.msh", GMSH2.replace("$Nodes\n6", "$Nodes\n6000000000000"), "damaged"),
        ("a.msh", GMSH2.replace("\n7\n", "\n6\n"), "damaged"),
        ("a.msh", GMSH2.replace("4 2 2 2", "4 21 2 2"), "type 21"),
    ],
)
def test_refusals(tmp_path, name, content, cause):
    assert cause in refusal(tmp_path, name, content)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_mesh(tmp_path / "none.msh")
    with pytest.raises(InputError, match="not a file"):
        read_mesh(tmp_path)
