"""Frames, piles and footings that are built in Python."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sfem
from sfem.models.footing.problem import Footing
from sfem.models.frame.layout import Member, NodeLoad
from sfem.models.frame.problem import Frame
from sfem.models.piles.layout import Layer, Pile, ShaftLoad
from sfem.models.piles.problem import Piles
from sfem.report.figures import frame as figures
from sfem.study.case import open_case

SECTION = {"bending_stiffness": 9000.0, "softening_rotation": 1e6}
PROPPED = {
    "nodes": {"wall": (0, 0), "middle": (3, 0), "prop": (6, 0)},
    "members": {"beam": Member(nodes=["wall", "middle", "prop"], strength=120.0, **SECTION)},
    "supports": {"wall": ["x", "y", "rotation"], "prop": "y"},
    "loads": {"machine": NodeLoad(on="middle", force=(0, stats.norm(-60, 20)))},
}
PORTAL = {
    "span": 4.0,
    "storey_height": 3.0,
    "column_strength": 50.0,
    "beam_strength": 90.0,
    "horizontal_load": 20.0,
}
PILES = {
    "piles": {"R": Pile(diameter=1.0, length=10.0)},
    "layers": {"clay": Layer(top=0, bottom=10, cohesion=sfem.Normal(mean=20, std=2))},
    "limit_states": {"bearing": "R - 400"},
}
FOOTING = {
    "breadth": 2.0,
    "unit_weight": 18.0,
    "cohesion": sfem.Normal(mean=50, std=5),
    "load": 300.0,
}


def test_a_propped_beam_collapses_at_six_moments_over_its_span():
    assert Frame.from_members(**PROPPED).form().beta == pytest.approx(
        (6 * 120 / 6 - 60) / 20, abs=1e-3
    )


def test_a_rectangular_frame_is_that_of_the_case():
    case = open_case(Path(__file__).parents[2] / "cases" / "portal_frame.toml")
    keys = {key: value for key, value in case.tables["model"].items() if key != "type"}
    for key, table in keys.items():
        if isinstance(table, dict):
            keys[key] = sfem.Normal(
                **{name: value for name, value in table.items() if name != "distribution"}
            )
    assert Frame.rectangular(**keys).form().beta == pytest.approx(
        case.checked().build().form().beta
    )


def test_the_names_of_the_hinges_are_on_the_drawing():
    frame = Frame.from_members(**PROPPED)
    texts = {text.get_text() for text in figures.setup(frame).figure.axes[0].texts}
    assert {part for name in frame.structure.names for part in name.split(" at ")} <= texts


@pytest.mark.parametrize(
    ("build", "arguments"), [(Frame.from_members, PROPPED), (Piles, PILES), (Footing, FOOTING)]
)
def test_a_result_knows_its_model_but_a_worker_gets_the_limit_state_alone(build, arguments):
    model = build(**arguments)
    assert model.form()._limit_state._problem() is model
    assert pickle.loads(pickle.dumps(model.limit_state))._problem() is None
    assert "capacity" in model.failure_event() or "peak" in model.failure_event()


@pytest.mark.parametrize(
    ("build", "arguments", "key"),
    [
        (Frame.from_members, PROPPED | {"nodes": [(0, 0)]}, "nodes"),
        (Frame.from_members, PROPPED | {"nodes": PROPPED["nodes"] | {"prop": 6}}, "nodes.prop"),
        (Frame.from_members, PROPPED | {"members": {"beam": ("wall", "prop")}}, "members.beam"),
        (Frame.from_members, PROPPED | {"supports": {"wall": "fixed"}}, "supports.wall"),
        (
            Frame.from_members,
            PROPPED | {"loads": {"P": NodeLoad(on="middle", force=5)}},
            "loads.P.force",
        ),
        (
            Frame.from_members,
            PROPPED | {"loads": {"P": NodeLoad(on="mid", moment=5)}},
            "loads.P.on",
        ),
        (Frame.from_members, PROPPED | {"variables": [1]}, "variables"),
        (Frame.rectangular, PORTAL, "bending_stiffness"),
        (Frame.rectangular, PORTAL | SECTION | {"beam_strength": [1, 2]}, "model.beam_strength"),
        (
            Frame.rectangular,
            PORTAL | SECTION | {"member_correlation": "high"},
            "model.member_correlation",
        ),
        (Frame, {"layout": PORTAL}, "layout"),
        (Piles, PILES | {"piles": [Pile(diameter=1, length=10)]}, "piles"),
        (Piles, PILES | {"piles": {"R": Pile(diameter="1", length=10)}}, "piles.R.diameter"),
        (
            Piles,
            PILES | {"layers": {"clay": Layer(top=0, bottom=None, cohesion=20)}},
            "layers.clay.bottom",
        ),
        (
            Piles,
            PILES | {"layers": {"clay": Layer(top=0, bottom=10, cohesion=[20])}},
            "layers.clay.cohesion",
        ),
        (
            Piles,
            PILES | {"loads": {"drag": ShaftLoad(pile="R", stress=1, top="0")}},
            "loads.drag.top",
        ),
        (Piles, PILES | {"limit_states": "R - 400"}, "limit_states"),
        (Footing, FOOTING | {"breadth": "2"}, "model.breadth"),
        (Footing, FOOTING | {"fields": {"c": sfem.Normal(mean=1, std=1)}}, "fields.c"),
        (Footing, FOOTING | {"correlations": [("c", "phi", 0.5)]}, "correlations"),
    ],
)
def test_a_wrong_argument_is_named(build, arguments, key):
    with pytest.raises(sfem.InputError) as caught:
        build(**arguments)
    assert caught.value.key == key


def test_an_observation_may_name_a_capacity_or_the_load_factor():
    piles, footing, frame = Piles(**PILES), Footing(**FOOTING), Frame.from_members(**PROPPED)
    assert piles.quantity("R / 10")([[1.0]]) == pytest.approx(22 * np.pi)
    assert piles.quantity("bearing")([[1.0]]) == pytest.approx(220 * np.pi - 400)
    assert footing.quantity("capacity")([[1.0]]) == pytest.approx(1.1 * footing.capacity, rel=1e-4)
    assert frame.quantity("2 * load_factor")([[0.0]]) == pytest.approx(4, rel=1e-4)
