import math

import numpy as np
import pytest
import shapely
from mesh.measures import angles, area, length, nodes_at, segments

from sfem.basics.errors import InputError
from sfem.mesh import validation
from sfem.mesh.box import box_mesh
from sfem.mesh.build import mesh_from_arrays
from sfem.mesh.entities import Facets
from sfem.mesh.section import section_mesh
from sfem.mesh.triangles import fanned, refined_at, second_order, split_edges, triangulated

SLOPE = [[0, 10], [12, 10], [32, 0], [52, 0]]


def assert_same_body(fine, coarse, parents):
    assert fine.measures.min() > 0 and not validation.connections(fine, np.arange(fine.cell_count))
    assert np.bincount(parents, fine.measures) == pytest.approx(coarse.measures)
    assert coarse.pull_back(parents, fine.centroids)[1].max() < 0
    assert length(fine) == pytest.approx(length(coarse))
    for name, group in coarse.groups.items():
        assert area(fine, name) == pytest.approx(area(coarse, name))
        if len(group.facets):
            old, new = (
                shapely.MultiLineString(list(segments(mesh, mesh.groups[name].facets)))
                for mesh in (coarse, fine)
            )
            assert new.length == pytest.approx(old.length) and new.hausdorff_distance(old) < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_local_refinement_conforms_and_keeps_groups_and_angles(seed):
    rng = np.random.default_rng(seed)
    mesh = first = section_mesh(SLOPE, -5, regions={"rock": {"below": -2}}, order=1, cells=40)
    for _ in range(5):
        marked = rng.choice(mesh.cell_count, mesh.cell_count // 10, replace=False)
        fine, parents = refined_at(mesh, marked, bisect=bool(seed % 2))
        assert_same_body(fine, mesh, parents)
        assert np.bincount(parents)[marked].min() >= (2 if seed % 2 else 4)
        assert np.array_equal(fine.points[: len(mesh.points)], mesh.points)
        mesh = fine
    assert angles(mesh).min() > angles(first).min() / 2
    assert refined_at(mesh, [])[0].hash == mesh.hash
    fine, parents = split_edges(mesh, Facets(mesh.neighbours[::3, 1]), at=0.3)
    assert_same_body(fine, mesh, parents)


def test_a_fan_has_no_wide_cell():
    mesh = section_mesh(SLOPE, -5, order=1, cells=60)
    fine, parents = fanned(mesh, [[32, 0], [12, 10]], angle=6)
    assert_same_body(fine, mesh, parents)
    for point, opening in (
        ([32, 0], 180 + math.degrees(math.atan(0.5))),
        ([12, 10], 180 - math.degrees(math.atan(0.5))),
    ):
        own = angles(fine)[fine.blocks[0].nodes == nodes_at(fine, point)]
        assert own.sum() == pytest.approx(opening) and 3 < own.min() <= own.max() <= 6 + 1e-4
    with pytest.raises(InputError, match="needs a node at"):
        fanned(mesh, [[5.123, 3.21]])


@pytest.mark.parametrize("crossed", [False, True])
def test_any_plane_mesh_becomes_straight_triangles(crossed):
    points = [[0, 0], [2, 0], [0.9, 0.9], [0, 2], [2, 2], [4, 0], [4, 2]]
    mixed = mesh_from_arrays(
        points, {"quad": [[0, 1, 2, 3], [1, 5, 6, 4]], "triangle": [[1, 4, 2], [2, 4, 3]]}
    )
    assert (
        triangulated(mixed, crossed)[0].measures.min() > 0
    )  # the first quadrilateral is not convex
    for mesh in (box_mesh([3, 2], [3, 4]), section_mesh(SLOPE, -5, cells=30)):
        fine, parents = triangulated(mesh, crossed)
        assert_same_body(fine, mesh, parents)
        assert_same_body(second_order(fine), mesh, parents)
    assert triangulated(box_mesh([3, 2], [3, 4]), crossed)[0].cell_count == (48 if crossed else 24)
