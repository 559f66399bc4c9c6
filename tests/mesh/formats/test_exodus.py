import sys

import netCDF4
import numpy as np
import pytest
from mesh.mesh_files import middles, refusal
from mesh.unit_cells import assert_is_the_unit_cell, mean_of, nodes_of

from sfem.basics.errors import InputError
from sfem.mesh.read import read_mesh

CUBE = "000 100 110 010 001 101 111 011"
# Each format's own nodes: the corners, then the means of some of them, counted from 1.
# Then Exodus's sides.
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
STRIP = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
LAYERS = [("argile é", 10, "quad4", [[1, 2, 5, 4]]), ("", 20, "TRI3", [[2, 3, 6], [2, 6, 5]])]


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), kind="NETCDF3_64BIT_OFFSET"):
    """Write an Exodus file, in which everything counts from 1.

    Blocks are (name, number, type, nodes), and side sets (name, number, elements, sides).
    """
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
            "num_elem": sum(len(block[3]) for block in blocks),
            "time_step": None,
        }
        for name, size in sizes.items():
            file.createDimension(name, size)
        for axis, values in zip("xyz", np.transpose(points), strict=False):
            add(f"coord{axis}", values, ["num_nodes"], "f8")
        for short, count, entities in (
            ("eb", "el_blk", blocks),
            ("ss", "side_sets", side_sets),
            ("ns", "node_sets", node_sets),
        ):
            if entities:
                add(f"{short}_prop1", [one[1] for one in entities], [f"num_{count}"]).setncattr(
                    "name", "ID"
                )
                add(f"{short}_status", [1] * len(entities), [f"num_{count}"])
                names = (
                    np.array([one[0].encode() for one in entities], "S33")
                    .view("S1")
                    .reshape(-1, 33)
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
