import math

import numpy as np
import pytest
import shapely
from mesh.measures import angles, area, length, nodes_at
from pydantic import TypeAdapter
from scipy.special import ellipk

import sfem
from sfem.basics.errors import InputError
from sfem.mesh import validation
from sfem.mesh.section import section_mesh
from sfem.study.mesh_table import MeshKey

SLOPE = [[0, 10], [12, 10], [32, 0], [52, 0]]
FLAT = [[0, 0], [40, 0]]


def drawn_at_random(seed):
    """Draw benches and vertical faces, with layers and a lens, at any scale and position."""
    rng = np.random.default_rng(seed)
    scale, origin = 10 ** rng.uniform(-2, 2), rng.choice([0, 1e4], 2)
    steps = rng.uniform(2, 15, rng.integers(1, 7))
    steps[1:-1:2] *= rng.random(len(steps[1:-1:2])) < 0.5
    ground = np.column_stack([np.r_[0, np.cumsum(steps)], rng.uniform(4, 12, len(steps) + 1)])
    width = ground[-1, 0]
    upper = np.array(
        [[0, rng.uniform(2, 12)], [width / 2, rng.uniform(2, 12)], [width, rng.uniform(2, 12)]]
    )
    lower = upper - [0, 10 ** rng.uniform(-1.5, 0)]
    lens = [width / 2, 1] + np.array([[-1, 0], [0, -1], [1, 0], [0, 1]]) * rng.uniform(
        0.1, 0.4, (4, 2)
    ) * [width, 5]
    ground, upper, lower, lens = ((line + origin) * scale for line in (ground, upper, lower, lens))
    regions = {"seam": {"below": upper}, "rock": {"below": lower}, "lens": {"polygon": lens}}
    return ground, origin[1] * scale, regions


def under(line, level):
    return shapely.Polygon([*line, (line[-1][0], level), (line[0][0], level)])


@pytest.mark.parametrize("seed", range(40))
def test_any_section_has_the_areas_and_lengths_of_its_drawing(seed):
    ground, base, regions = drawn_at_random(seed)
    body = under(ground, base)
    shapes = {"soil": body} | {
        name: body & under(regions[name]["below"], base) for name in ("seam", "rock")
    }
    shapes["lens"] = body & shapely.Polygon(regions["lens"]["polygon"])
    exposed = {
        name: shape - shapely.union_all(list(shapes.values())[i + 1 :])
        for i, (name, shape) in enumerate(shapes.items())
    }
    regions = {
        name: table for name, table in regions.items() if exposed[name].area > 1e-6 * body.area
    }
    mesh = section_mesh(ground, base, regions=regions, cells=150, order=1 + seed % 2)
    assert mesh.measures.min() > 0 and mesh.measures.sum() == pytest.approx(body.area, rel=1e-9)
    assert not validation.connections(mesh, np.arange(mesh.cell_count))
    for name, shape in exposed.items():
        assert area(mesh, name) == pytest.approx(shape.area, abs=1e-4 * body.area)
    assert length(mesh) == pytest.approx(body.length)
    assert length(mesh, "ground") == pytest.approx(shapely.LineString(ground).length)
    assert length(mesh, "base") == pytest.approx(np.ptp(ground[:, 0]))
    assert [length(mesh, "left"), length(mesh, "right")] == pytest.approx(ground[[0, -1], 1] - base)
    assert all((mesh.points == point).all(axis=1).any() for point in ground)
    assert mesh.cell_count < 3000


@pytest.mark.parametrize("seed", range(10))
def test_a_section_without_seams_has_round_cells_of_its_size(seed):
    rng = np.random.default_rng(seed)
    ground = np.column_stack([np.arange(5) * 10, rng.uniform(5, 10, 5)])
    size = rng.uniform(0.7, 2.5)
    mesh = section_mesh(ground, 0, size=size)
    assert angles(mesh).min() >= 25 - 1e-6
    assert mesh.diameters.max() < 2 * size and np.median(mesh.diameters) == pytest.approx(
        size, rel=0.2
    )
    assert section_mesh(ground, 0, size=size).hash == mesh.hash


def test_the_default_is_about_a_thousand_second_order_triangles():
    mesh = section_mesh(SLOPE, -5)
    assert mesh.blocks[0].type == "triangle6" and 850 < mesh.cell_count < 1300 and not mesh.warnings
    assert list(mesh.groups) == ["soil", "ground", "base", "left", "right"]


def test_a_thin_seam_takes_few_cells_and_no_flat_angles():
    seam = {"below": [[0, -1], [52, -3]]}, {"below": [[0, -1.02], [52, -3.02]]}
    mesh = section_mesh(SLOPE, -5, size=2, regions=dict(zip(("seam", "rock"), seam, strict=True)))
    assert area(mesh, "seam") == pytest.approx(52 * 0.02)
    assert (
        mesh.cell_count < 900 and angles(mesh).max() < 130
    )  # equilateral cells in the seam alone would be 6,000


def test_local_sizes_grow_by_the_grading():
    refine = {"toe": {"at": [32, 0], "size": 0.05}}
    mesh = section_mesh(
        SLOPE, -5, size=3, refine=refine, grading=0.2, regions={"rock": {"below": -3, "size": 0.5}}
    )
    assert (
        mesh.diameters < 2 * (0.05 + 0.2 * np.linalg.norm(mesh.centroids - [32, 0], axis=1))
    ).all()
    assert mesh.diameters[mesh.groups["rock"].cells].max() < 1 and mesh.diameters.max() > 2
    by_function = section_mesh(FLAT, -10, size=lambda points: 0.3 + points[:, 0] / 20)
    assert np.median(
        by_function.diameters / (0.3 + by_function.centroids[:, 0] / 20)
    ) == pytest.approx(1, abs=0.25)


def test_lines_become_edges_and_points_nodes():
    water = [
        [-5, 7],
        [12, 7],
        [26, 3],
        [32, 0],
        [40, 0],
        [60, 4],
    ]  # in the soil, along the ground, and above it
    mesh = section_mesh(SLOPE, -5, size=2, lines=[water], points=[[3.3, 10], [7.7, 1.1]], order=1)
    heights = mesh.points[:, 1] - np.interp(mesh.points[:, 0], *np.transpose(water))
    above = heights[mesh.blocks[0].nodes]
    assert not ((above.max(axis=1) > 1e-9) & (above.min(axis=1) < -1e-9)).any()
    assert len(nodes_at(mesh, [3.3, 10])) == len(nodes_at(mesh, [7.7, 1.1])) == 1


def test_a_layer_whose_end_was_rounded_in_typing_ends_on_the_face():
    exact, rounded = (
        section_mesh(
            [[0, 3], [5, 3], [15, 0], [20, 0]],
            -2,
            regions={"top": {"polygon": [[0, 3], [5, 3], [x, 2], [0, 2]]}},
        )
        for x in (25 / 3, 8.333)
    )
    assert rounded.measures.sum() == pytest.approx(exact.measures.sum(), rel=1e-12)
    assert rounded.cell_count < 1.05 * exact.cell_count and angles(rounded).min() > 16


def test_stretches_name_parts_of_the_outline():
    stretches = {
        "crest": [2, 5],
        "face": [[5, 10], [5, 4]],
        "floor": [9, 5],
        "drain": [[10, 1], [8, 0]],
    }
    mesh = section_mesh([[0, 10], [5, 10], [5, 4], [10, 4]], 0, stretches=stretches, cells=100)
    assert [length(mesh, name) for name in stretches] == pytest.approx([3, 6, 4, 3])
    assert length(mesh, "ground") == pytest.approx(16)


@pytest.mark.parametrize("order", [1, 2])
def test_a_wall_is_a_slit_that_closes_at_its_tip(order):
    walls = {"pile": [[20, 2], [20, -5]], "anchor": [[5, -4], [8, -4], [9, -6]]}
    mesh = section_mesh(
        FLAT, -10, walls=walls, regions={"clay": {"below": -3}}, order=order, cells=200
    )
    assert [len(nodes_at(mesh, at)) for at in ([20, 0], [20, -3], [20, -5], [5, -4], [8, -4])] == [
        2,
        2,
        1,
        1,
        2,
    ]
    assert length(mesh, "pile") == pytest.approx(10) and length(mesh, "ground") == pytest.approx(40)
    assert length(mesh) == pytest.approx(100 + 10 + 2 * (3 + math.sqrt(5)))
    left, right = (mesh.groups[f"pile_{side}"].facets for side in ("left", "right"))
    assert mesh.centroids[left.cells, 0].max() < 20 < mesh.centroids[right.cells, 0].min()
    assert len(np.intersect1d(mesh.nodes_of(left), mesh.nodes_of(right))) == 1
    assert length(mesh.refined(), "pile") == pytest.approx(10)
    assert (
        section_mesh(FLAT, -10, walls={"cutoff": [[20, 0], [20, -10]]}, cells=50).bodies().max()
        == 1
    )


@pytest.mark.parametrize("depth", [2.5, 5, 7.5])
def test_the_default_mesh_gives_the_flow_under_a_sheet_pile(depth):
    mesh = section_mesh(
        [[-50, 0], [50, 0]], -10, walls={"pile": [[0, 0], [0, -depth]]}, stretches={"pit": [0, 50]}
    )
    heads = [sfem.Prescribed("ground", 1.0, where="x <= 0"), sfem.Prescribed("pit", 0.0)]
    model = sfem.Diffusion(mesh, conductivity=1.0, supports=heads)
    flow = 10 - model.exceeds("flow", 10.0, on="pit")(np.zeros(0))
    m = math.sin(math.pi * depth / 20) ** 2  # by conformal mapping, for a layer without ends
    assert abs(flow) == pytest.approx(ellipk(1 - m) / (2 * ellipk(m)), rel=5e-3)


def test_a_condition_takes_the_top_of_a_wall_on_its_own_side():
    mesh = section_mesh(FLAT, -10, walls={"pile": [[20, 0], [20, -5]]}, cells=50)
    left, right = (mesh.select_nodes("ground", where) for where in ("x <= 20", "x >= 20"))
    assert np.array_equal(left, mesh.nodes_of(mesh.select_facets("ground", "x <= 20")))
    assert np.array_equal(np.sort(np.r_[left, right]), mesh.select_nodes(where="y == 0"))
    assert np.isin(mesh.select_nodes("pile"), mesh.select_nodes(where="x == 20")).all()


@pytest.mark.parametrize("seed", range(12))
def test_lines_that_almost_follow_the_outline_do_not_move_it(seed):
    rng = np.random.default_rng(seed)
    ground = np.array([[0, 6], [3, 2], [4, 5], [4, 3], [12, 0]], dtype=float)
    lines = [
        ground + rng.normal(size=ground.shape) * 10 ** rng.uniform(-4.5, -2.5) for _ in range(2)
    ]
    mesh = section_mesh(ground, 0, lines=lines, cells=50, order=1)
    assert mesh.measures.min() > 0 and mesh.measures.sum() == pytest.approx(27.5, rel=1e-9)
    assert all(len(nodes_at(mesh, point)) == 1 for point in ground)


def test_a_drawing_is_completed_where_its_meaning_is_plain():
    dam = section_mesh([[52, 0], [32, 0], [12, 10], [0, 10]], 0, cells=50)
    assert (
        dam.measures.sum() == pytest.approx(220)
        and "right" not in dam.groups
        and "0 to 32" in dam.warnings[0]
    )
    short = section_mesh(
        SLOPE, [[0, -5], [52, -7]], regions={"clay": {"below": [[10, -1], [20, -1]]}}, cells=50
    )
    assert area(short, "clay") == pytest.approx(52 * 5) and "continued level" in short.warnings[0]
    tunnel = section_mesh(FLAT, -10, regions={"tunnel": {"circle": [20, -5, 2]}}, cells=50)
    assert area(tunnel, "tunnel") == pytest.approx(4 * math.pi, rel=2e-3)


@pytest.mark.parametrize(
    ("changed", "key", "cause"),
    [
        (
            {"ground": [[0, 10], [20, 0], [20, 10], [9, -1], [30, -1]]},
            "ground",
            r"crosses itself at \(13.3333, 3.33333\)",
        ),
        ({"ground": [[0, 10], [20, 10], [15, 0], [30, 0]]}, "ground", "runs back"),
        ({"ground": [[0, 10], [10, 10], [10, 0], [10, 5], [30, 5]]}, "ground", "crosses itself"),
        ({"ground": [[0, 10], [0, 5], [30, 5]]}, "ground", "meets the section's side"),
        ({"ground": [[0, 10], [10, -5], [30, 5]]}, "ground", "cuts the section in two"),
        ({"ground": [[0, 10], [0, 10]]}, "ground", "at least 2 different points"),
        ({"ground": [[0, 10], [5]]}, "ground", r"each \[x, y\]"),
        ({"ground": [[0, 10], [5, math.nan]]}, "ground", "finite"),
        ({"base": 2}, "ground", r"crosses the base: \(32, 0\)"),
        ({"ground": FLAT, "base": 0}, "base", "no soil"),
        ({"size": 0}, "size", "positive"),
        ({"size": 1e-3}, "size", "over 1,000,000 elements"),
        ({"size": lambda points: -points[:, 0]}, "size", "positive"),
        ({"order": 3}, "order", "1 or 2"),
        ({"regions": {"a": {"below": -9}}}, "regions.a.below", "outside the section"),
        (
            {"regions": {"a": {"polygon": [[40, 5], [50, 5], [45, 0]]}}},
            "regions.a.polygon",
            "outside the section",
        ),
        (
            {"regions": {"a": {"polygon": [[0, 0], [4, 4], [4, 0], [0, 4]]}}},
            "regions.a.polygon",
            r"itself at \(2, 2\)",
        ),
        ({"regions": {"a": {"below": 0}, "b": {"below": 2}}}, "regions.a", "later regions cover"),
        ({"regions": {"a": {"below": -1}, "b": {"below": -1.001}}}, "regions.a", "too thin.*0.003"),
        ({"regions": {"a": {"below": 0, "circle": [1, 1, 1]}}}, "regions.a", "exactly one"),
        ({"regions": {"a": {"under": 0}}}, "regions.a.under", "unknown key"),
        ({"regions": {"Base": {"below": 0}}}, "regions.Base", "already has a group"),
        ({"walls": {"w": [[40, 1], [40, 5]]}}, "walls.w", "outside the section"),
        ({"walls": {"w": [[35, 0], [40, 0]]}}, "walls.w", "soil on both sides"),
        ({"stretches": {"s": [50, 60]}}, "stretches.s", "beyond the ground"),
        ({"stretches": {"s": [[0, 10], [20, 10]]}}, "stretches.s", "not on the outline"),
        ({"points": [[40, 3]]}, "points", "outside the section"),
        ({"refine": {"r": {"at": [5, 5]}}}, "refine.r.size", "missing"),
    ],
)
def test_a_bad_drawing_gets_its_cause(changed, key, cause):
    with pytest.raises(InputError, match=cause) as caught:
        section_mesh(**{"ground": SLOPE, "base": -5, "cells": 50} | changed)
    assert caught.value.key == key


def test_one_table_builds_a_file_a_box_and_a_section(tmp_path):
    def built(given, **options):
        return TypeAdapter(MeshKey).validate_python(given).build(tmp_path.joinpath, **options)

    (tmp_path / "one.inp").write_text("*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n")
    assert built("one.inp").measures.sum() == pytest.approx(0.5)
    assert built({"box": [2, 4], "cells": [2, 2]}).measures.sum() == pytest.approx(8)
    section = {
        "ground": [[0, 4], [8, 0]],
        "base": -1,
        "regions": {"a": {"below": 0}},
        "points": [[1, 1]],
    }
    mesh = built(section, order=1, cells=50)
    assert area(mesh, "soil") == pytest.approx(16) and mesh.blocks[0].type == "triangle"
    assert len(nodes_at(mesh, [1, 1])) == 1
    assert built(section | {"order": 2}, order=1, cells=50).blocks[0].type == "triangle6"
    with pytest.raises(ValueError, match="cells: belongs to a box, and this mesh is a section"):
        built(section | {"cells": [2, 2]})


def test_sizes_that_hardly_grow_are_refused_before_any_meshing(monkeypatch):
    monkeypatch.setattr("sfem.mesh.section.noded", lambda *_: pytest.fail("the meshing began"))
    with pytest.raises(InputError, match="1,000,000 elements"):
        section_mesh(
            [[0, 10], [50, 10]], 0, refine={"point": {"at": [5, 5], "size": 0.01}}, grading=1e-6
        )


def test_a_small_local_size_is_met_in_a_large_section():
    refine = {"edge": {"at": [201, 0], "size": 0.05}}
    mesh = section_mesh(
        [[0, 0], [400, 0]], -400, cells=200, stretches={"footing": [199, 201]}, refine=refine
    )
    assert (
        mesh.diameters[mesh.locate([201, 0])[0]].max() < 2 * 0.05
    )  # graded cells are up to 1.8 times the size
    assert mesh.measures.sum() == pytest.approx(400 * 400)
