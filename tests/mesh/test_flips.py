from dataclasses import replace

import numpy as np
import pytest

from sfem.mesh.box import box_mesh
from sfem.mesh.flips import without_slivers
from sfem.mesh.section import section_mesh
from sfem.mesh.triangles import fanned, triangulated
from sfem.models.collapse.elements import Triangles


@pytest.fixture(scope="module")
def fanned_section():
    ground = [[0, 10], [12, 10], [30, 0], [45, 0]]
    mesh = section_mesh(
        ground, -6, order=1, cells=60, regions={"clay": {"below": 0}}, stretches={"road": [2, 9]}
    )
    return fanned(mesh, ground[1:3], 5)[0]


def lengths(mesh, name):
    facets = mesh.groups[name].facets
    return np.hypot(*Triangles(mesh).normals[facets.cells, facets.sides].T).sum()


def test_flips_undo_a_shear():
    """Shearing a square grid by whole cells leaves the same nodes, with other diagonals."""
    square = triangulated(box_mesh([8, 2], [8, 2]))[0]
    sheared = replace(square, points=square.points @ [[1, 0], [2, 1]])
    after = without_slivers(sheared, 30, np.full(len(square.points), 180.0), [])
    assert np.median(Triangles(sheared).angles.min(axis=1)) < 20
    assert np.median(Triangles(after).angles.min(axis=1)) == pytest.approx(45)


def test_flips_keep_every_group(fanned_section):
    before = fanned_section
    after = without_slivers(before, 20, np.full(len(before.points), 180.0), [])
    assert not np.array_equal(after.blocks[0].nodes, before.blocks[0].nodes)
    assert Triangles(after).areas.min() > 0
    assert np.array_equal(
        np.sort(after.boundary.numbers),
        np.sort(
            np.concatenate(
                [after.groups[name].facets.numbers for name in ("ground", "base", "left", "right")]
            )
        ),
    )
    for name in "soil", "clay":
        assert after.measures[after.groups[name].cells].sum() == pytest.approx(
            before.measures[before.groups[name].cells].sum()
        )
    assert after.centroids[after.groups["clay"].cells, 1].max() < 0
    assert lengths(after, "road") == pytest.approx(7)


def test_a_fan_and_a_line_can_be_kept(fanned_section):
    before = fanned_section
    crest = np.linalg.norm(before.points - [12, 10], axis=1).argmin()
    widest = np.where(np.arange(len(before.points)) == crest, 0.0, 180.0)
    after = without_slivers(before, 20, widest, [])
    assert Triangles(after).angles[after.blocks[0].nodes == crest].max() <= 5 + 1e-6
    kept = without_slivers(before, 20, widest, [np.ones(len(before.points), dtype=bool)])
    assert np.array_equal(kept.blocks[0].nodes, before.blocks[0].nodes)
