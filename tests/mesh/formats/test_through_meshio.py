import meshio
import pytest
from mesh.mesh_files import read, refusal
from mesh.unit_cells import for_meshio, refined_cell

from sfem.basics.errors import InputError
from sfem.mesh.box import box_mesh
from sfem.mesh.read import read_mesh

OTHERS = {"a.msh": "ansys", "a.meshb": "medit"} | dict.fromkeys(
    f"a.{suffix}"
    for suffix in ["avs", "vol", "off", "obj", "ply", "stl", "dat", "mdpa", "wkt", "h5m", "med"]
)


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
