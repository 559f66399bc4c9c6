"""Cells, their checks, and places on a mesh."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import GMSH2, middles, read
from scipy.spatial.transform import Rotation

from sfem.basics.errors import InputError
from sfem.mesh import geometry
from sfem.mesh.box import box_mesh
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.cell_types import CELL_TYPES

EVERY_TYPE = [name for name in CELL_TYPES if name != "vertex"]
SQUARE, CUBE = CELL_TYPES["quad"].reference, CELL_TYPES["hexahedron"].reference
SHEAR = np.array([[2, 0.3, 0.1], [0.2, 1.5, 0.4], [-0.3, 0.1, 1]])


def unit_measure(kind):
    return {"triangle": 1 / 2, "wedge": 1 / 2, "tetra": 1 / 6}.get(kind.linear, 1)


@pytest.mark.parametrize("name", EVERY_TYPE)
def test_quadrature_is_exact(name):
    kind = CELL_TYPES[name]
    at, weights = kind.quadrature(3)
    simplex = {"triangle": 2, "wedge": 2, "tetra": 3}.get(kind.linear, 1)
    for powers in (each for each in product(range(4), repeat=kind.dimension) if sum(each) <= 3):
        exact = np.prod([factorial(p) for p in powers[:simplex]]) / factorial(
            sum(powers[:simplex]) + simplex
        )
        assert weights @ np.prod(at**powers, axis=1) == pytest.approx(
            exact / np.prod(np.add(powers[simplex:], 1))
        )


@pytest.mark.parametrize("name", EVERY_TYPE)
@pytest.mark.parametrize("sign", [1, -1])
def test_measure_normals_and_location_at_survey_coordinates(name, sign):
    kind = CELL_TYPES[name]
    matrix = SHEAR[: kind.dimension, : kind.dimension] * np.r_[sign, np.ones(kind.dimension - 1)]
    mesh = mesh_from_arrays(
        kind.reference @ matrix + 5e6, {name: [range(len(kind.reference))]}
    ).refined()
    measure = abs(np.linalg.det(matrix)) * unit_measure(kind)
    assert mesh.measures == pytest.approx(np.full(2**kind.dimension, measure / 2**kind.dimension))
    assert mesh_from_arrays(mesh.points, {name: mesh.blocks[0].nodes}).warnings == ()
    assert mesh.locate(mesh.centroids[1])[0].tolist() == [1]
    if kind.dimension > 1:  # the divergence theorem
        flux = 0
        for part in mesh.facet_blocks(mesh.boundary):
            at, weights = part.block.cell_type.quadrature(2)
            places = part.block.cell_type.values(at) @ (mesh.points - 5e6)[part.block.nodes]
            flux += np.einsum(
                "fpx,fpx,p->", places, geometry.normals(mesh.points, part.block, at), weights
            )
        assert flux == pytest.approx(kind.dimension * measure)


@pytest.mark.parametrize(
    ("name", "nodes", "simple"),
    [
        ("quad", [0, 1, 2, 2], "triangle"),
        ("quad", [0, 0, 1, 2], "triangle"),
        ("hexahedron", [0, 1, 2, 2, 3, 4, 5, 5], "wedge"),
        ("hexahedron", [0, 3, 4, 1, 2, 5, 5, 2], "wedge"),
        ("hexahedron", [0, 1, 2, 2, 3, 3, 3, 3], "tetra"),
        ("quad8", [0, 1, 2, 2, 3, 4, 2, 5], "triangle6"),
        ("hexahedron20", [0, 1, 2, 2, 3, 3, 3, 3, 4, 5, 2, 6, 3, 3, 3, 3, 7, 8, 9, 9], "tetra10"),
    ],
)
def test_collapsed_cells_are_read_as_what_they_are(name, nodes, simple):
    mesh = mesh_from_arrays(CELL_TYPES[simple].reference, {name: [nodes]})
    assert (mesh.blocks[0].type, mesh.measures[0]) == (
        simple,
        pytest.approx(unit_measure(CELL_TYPES[simple])),
    )


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "inverted"),
        (CUBE, {"hexahedron": [[0, 1, 2, 3, 5, 4, 6, 7]]}, "inverted"),
        (CUBE, {"hexahedron": [[0, 1, 2, 3, 4, 4, 4, 4]]}, "collapsed"),
        (CUBE, {"tetra": [[0, 1, 2, 3]]}, "flat elements, of no volume: element 1"),
        (
            [*SQUARE, [2, 0]],
            {"triangle": [[0, 1, 2], [0, 1, 4]]},
            "flat elements, of no area: element 2",
        ),
        (
            [*SQUARE, [1.2, 0.5]],
            {"triangle": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]},
            "inverted",
        ),
        ([[0], [2], [1], [3]], {"line": [[0, 1], [1, 2], [2, 3]]}, "overlap"),
        (
            [*CELL_TYPES["triangle6"].reference, [1, 1]],
            {"triangle6": [range(6)], "triangle": [[1, 6, 2]]},
            "one order",
        ),
        (CUBE, {"quad": [[0, 1, 2, 3], [0, 1, 5, 4]]}, "shells"),
        (SQUARE, {"line": [[0, 1], [1, 2]]}, "straight line"),
        (SQUARE, {"vertex": [[0]]}, "no elements"),
        (SQUARE, {"triangle": [[0, 1, 4]]}, "not defined"),
        (CUBE, {"pyramid": [range(5)], "tetra": [[0, 1, 2, 6]]}, "1 pyramid"),
    ],
)
def test_bad_cells_are_refused(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        mesh_from_arrays(points, cells)


@pytest.mark.parametrize(
    ("points", "cells", "doubt"),
    [
        ([*SQUARE, [9, 9]], {"quad": [range(4)]}, "1 of its 5 nodes"),
        (SQUARE, {"quad": [[0, 1, 2, 3], [3, 2, 1, 0]]}, "more than once"),
        (
            [*SQUARE, *SQUARE + np.array([1, 0])],
            {"quad": [range(4), range(4, 8)]},
            "without sharing nodes",
        ),
        ([*SQUARE, *SQUARE / 2 + 0.2], {"quad": [range(4), range(4, 8)]}, "without sharing nodes"),
        (
            [*SQUARE, [1, 0.5], [2, 0.5]],
            {"quad": [range(4)], "triangle": [[1, 5, 4], [4, 5, 2]]},
            "without sharing",
        ),
        ([*SQUARE, [2, 2]], {"quad": [range(4)], "line": [[2, 4]]}, "do not lie on facets"),
        ([[0, 0], [1, 0], [0.45, 0.45], [0, 1]], {"quad": [range(4)]}, "points inward"),
        (CUBE, {"quad": [[0, 1, 5, 4]]}, "its z is called y"),
    ],
)
def test_doubts_are_named(points, cells, doubt):
    assert doubt in " ".join(mesh_from_arrays(points, cells).warnings)


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.sampled_from([1, 2]))
def test_a_flat_mesh_may_lie_anywhere_in_space(turn, dimension):
    flat = box_mesh([3.0, 1.0][:dimension], [3, 2][:dimension])
    points = (
        Rotation.from_rotvec(turn).apply(np.pad(flat.points, ((0, 0), (0, 3 - dimension)))) + 4e6
    )
    mesh = mesh_from_arrays(points, {flat.blocks[0].type: flat.blocks[0].nodes})
    assert mesh.measures == pytest.approx(flat.measures)


def test_an_upright_section_keeps_its_heights():
    mesh = mesh_from_arrays(
        [[5e5 + 3 * x, 6e6 + 4 * x, 80 + y] for x, y in SQUARE], {"quad": [range(4)]}
    )
    assert mesh.bounds == pytest.approx(np.array([[0, 80], [5, 81]]))


def test_one_tag_in_several_dimensions(tmp_path):
    unnamed = GMSH2[: GMSH2.index("$Phys")] + GMSH2[GMSH2.index("$Nodes") :]
    mesh = read(tmp_path, "a.msh", unnamed.replace("\n7\n", "\n8\n8 15 2 1 1 60\n"))
    assert (mesh.select_cells(1).tolist(), middles(mesh, 1)) == ([0], [[0, 0.5]])
    assert mesh.points[mesh.select_nodes(1)].tolist() == [[0, 0], [0, 1]]
    assert mesh.points[mesh.select_nodes("point 1")].tolist() == [[2, 1]]


def test_places(tmp_path):
    mesh = read(tmp_path, "a.msh", GMSH2)
    assert (
        mesh.select_cells(["ARGILE É", 2]).tolist()
        == mesh.select_cells("all").tolist()
        == [0, 1, 2]
    )
    assert (
        len(mesh.select_facets(where="y == 1 and x < 1"))
        == len(mesh.select_facets(2, "y == 0"))
        == 1
    )
    for select, cause in [
        (lambda: mesh.select_cells("lft"), "Did you mean 'left'.*all"),
        (lambda: mesh.select_cells("left"), "holds facets"),
        (lambda: mesh.select_facets("all"), "holds elements"),
        (lambda: mesh.select_nodes(where="x > 5"), "selects nothing.*x from 0 to 2"),
        (lambda: mesh.locate([3, 0]), "outside"),
    ]:
        with pytest.raises(InputError, match=cause):
            select()


def test_a_box_and_its_refinement_name_the_same_sides():
    coarse, fine = box_mesh([3.0, 2.0, 1.0], [3, 2, 1]), box_mesh([3.0, 2.0, 1.0], [6, 4, 2])
    for name, (axis, end) in {"left": (0, 0), "back": (1, 2), "top": (2, 1)}.items():
        assert {middle[axis] for middle in middles(coarse, name)} == {end}
        assert middles(coarse.refined(), name) == middles(fine, name)
    with pytest.raises(InputError, match="limit"):
        box_mesh([1.0] * 3, [1000] * 3)


@pytest.mark.parametrize(
    ("where", "columns"),
    [
        ("x < 1e-9", [0]),
        ("abs(x - 0.3) < 1e-12", [3]),
        ("x < 1E-6 or x > 1 - 1E-6", [0, 10]),
        ("x < 1e-9 or x == 0.3", [0, 3]),
        ("x > 0.999999", [10]),
        ("x >= 0.900000001", [10]),
        ("not x > 0.30000000000000004", [0, 1, 2, 3]),
        ("0.1 < x < 0.3", [2]),
    ],
)
def test_a_condition_may_bring_its_own_margin(where, columns):
    mesh = box_mesh([1.0], [10])
    assert mesh.select_nodes(where=where).tolist() == columns
