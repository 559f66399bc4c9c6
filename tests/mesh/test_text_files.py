"""Every text format, as people save it and as it gets damaged."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import GMSH2, GMSH4, SAMPLES, middles, read, refusal

from sfem.basics.errors import InputError
from sfem.mesh import capacity
from sfem.mesh.read import read_mesh
from sfem.runtime import memory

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


def test_a_gmsh_surface_that_was_not_saved_is_named(tmp_path):
    text = GMSH4.replace("0 2 2 0", "0 2 3 0").replace(
        "$EndEntities", "9 2 0 0 3 1 0 0 0\n$EndEntities"
    )
    assert "surface 9" in read(tmp_path, "a.msh", text).warnings[0]


def test_gmsh_names_without_a_dimension(tmp_path):
    assert (
        len(read(tmp_path, "a.msh", GMSH2.replace('2 3 "all"', '3 "all"')).select_cells("all")) == 3
    )


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_mesh(tmp_path / "none.msh")
    with pytest.raises(InputError, match="not a file"):
        read_mesh(tmp_path)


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
