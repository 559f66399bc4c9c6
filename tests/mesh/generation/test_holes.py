import numpy as np
import pytest

import sfem

TOP = [[0, 4], [10, 4]]


def test_holes_are_empty_and_their_edges_are_groups():
    holes = {"round": {"circle": [3, 2, 1]}, "notch": {"polygon": [[7, 3], [8, 3], [8, 5], [7, 5]]}}
    drawing = {
        "regions": {"lower": {"below": 2}},
        "stretches": {"road": [6, 9]},
        "walls": {"cut": [[5, 4], [5, 3]]},
    }
    mesh = sfem.section_mesh(TOP, 0, size=0.7, holes=holes, **drawing)
    assert mesh.measures.sum() == pytest.approx(39 - np.pi, rel=2e-4)
    assert mesh.measures[mesh.select_cells("lower")].sum() == pytest.approx(
        20 - np.pi / 2, rel=2e-4
    )
    assert np.linalg.norm(
        mesh.points[mesh.select_nodes("round")] - [3, 2], axis=1
    ) == pytest.approx(1.0)
    assert mesh.points[mesh.select_nodes(["ground", "road"]), 1] == pytest.approx(4.0)
    assert np.ptp(mesh.points[mesh.select_nodes("notch")], axis=0) == pytest.approx([1, 1])
    assert mesh.points[mesh.select_nodes("cut"), 0] == pytest.approx(5.0)


def test_a_hole_in_a_wide_plate_triples_the_stress():
    case = {
        "model": {
            "type": "plane_stress",
            "mesh": {
                "ground": [[0, 50], [50, 50]],
                "base": 0,
                "size": 10,
                "holes": {"hole": {"circle": [0, 0, 1]}},
            },
        },
        "materials": {"steel": {"young": 1e3, "poisson": 0.3}},
        "supports": {"x": {"on": "left", "fix": ["x"]}, "y": {"on": "base", "fix": ["y"]}},
        "loads": {"pull": {"on": "right", "traction": [1.0, 0.0]}},
        "limit_states": {"peak": {"response": "stress_xx", "on": "hole", "max": 9.0}},
        "analyses": {"mean": {"method": "mean_value"}},
    }
    assert sfem.run(case)["mean"].responses["peak"] == pytest.approx(3.0, rel=0.01)


@pytest.mark.parametrize(
    ("drawing", "message"),
    [
        ({"holes": {"all": {"below": 9}}}, "nothing of the section is left"),
        ({"holes": {"far": {"circle": [50, 50, 1]}}}, "holes.far"),
        ({"holes": {"left": {"circle": [3, 2, 1]}}}, "already has a group"),
        (
            {"holes": {"a": {"circle": [3, 2, 1]}}, "regions": {"b": {"circle": [3, 2, 0.5]}}},
            "holes or later regions",
        ),
    ],
)
def test_a_hole_that_cannot_be_is_refused(drawing, message):
    with pytest.raises(sfem.InputError, match=message):
        sfem.section_mesh(TOP, 0, size=2.0, **drawing)


SLOPE = [[0, 10], [12, 10], [32, 0], [52, 0]]
TUNNEL = {"tunnel": {"circle": [40, -2.5, 1]}}


def test_a_hole_that_parts_the_section_or_holds_a_fan_is_named():
    trench = {"trench": {"polygon": [[40, 1], [41, 1], [41, -6], [40, -6]]}}
    (parted,) = sfem.section_mesh(SLOPE, -5, holes=trench, cells=50).warnings
    assert "'trench' cuts the section into 2 parts" in parted
    (left_out,) = sfem.section_mesh(
        SLOPE, -5, holes=TUNNEL, fans=[[40, -2.5], [32, 0]], cells=50
    ).warnings
    assert "(40, -2.5) lies in the hole 'tunnel'" in left_out


@pytest.mark.parametrize(
    "line", [[[40, 0], [40, -4.5]], [[38, -4], [40, -4], [40, 0]], [[40, -2], [40, -3]]]
)
def test_a_wall_through_a_hole_is_refused_by_name(line):
    with pytest.raises(sfem.InputError, match="hole 'tunnel'"):
        sfem.section_mesh(SLOPE, -5, holes=TUNNEL, walls={"wall": line}, cells=50)


def test_a_wall_ends_at_the_edge_of_a_hole():
    mesh = sfem.section_mesh(SLOPE, -5, holes=TUNNEL, walls={"wall": [[40, 0], [40, -2]]}, cells=50)
    levels = mesh.points[mesh.select_nodes("wall"), 1]
    assert (levels.min(), levels.max()) == pytest.approx((-1.5, 0))
