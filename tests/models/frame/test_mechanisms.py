"""The rigid-plastic mechanisms that the program finds."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models.frame.slow_frame import irregular_layout, static_collapse
from scipy import special

from sfem.models.frame.layout import rectangular_layout
from sfem.models.frame.problem import Frame
from sfem.probability.marginals import Normal

SECTION = {
    "span": 5.0,
    "storey_height": 3.0,
    "bending_stiffness": 7.749,
    "softening_rotation": 0.06,
    "column_strength": Normal(mean=0.1, cov=0.1),
    "beam_strength": Normal(mean=0.2, cov=0.1),
}


def test_the_portal_has_its_ten_mechanisms():
    """The rotations of the seven hinges, and the work of the two loads over the height and over
    half the span.
    """
    expected = {
        (1, 0, 0, 2, 0, 2, 1, 1, 1),
        (1, 0, 0, 2, 2, 0, 1, 1, 1),
        (0, 1, 0, 2, 0, 1, 0, 0, 1),
        (0, 1, 0, 2, 1, 0, 0, 0, 1),
        (0, 0, 1, 2, 0, 1, 0, 0, 1),
        (0, 0, 1, 2, 1, 0, 0, 0, 1),
        (1, 1, 0, 0, 0, 1, 1, 1, 0),
        (1, 1, 0, 0, 1, 0, 1, 1, 0),
        (1, 0, 1, 0, 0, 1, 1, 1, 0),
        (1, 0, 1, 0, 1, 0, 1, 1, 0),
    }
    frame = Frame(
        rectangular_layout(**SECTION, horizontal_load=0.065, vertical_load=0.165),
        member_correlation=0.9,
    )
    rows = [
        np.r_[np.abs(mechanism.rotation), mechanism.work / [3.0, 2.5]]
        for mechanism in frame.collapse.mechanisms
    ]
    assert len(rows) == 10
    assert {tuple(np.round(row / row[-2:].max(), 8)) for row in rows} == expected


def test_a_load_of_either_sign_gives_a_sway_to_either_side():
    layout = rectangular_layout(**SECTION, horizontal_load=Normal(mean=0.0, std=0.04))
    result = Frame(layout).mcfm(order=1)
    loads = sorted(point.values["horizontal load A1"] for point in result.design_points)
    assert loads == pytest.approx([-loads[1], loads[1]], rel=1e-3)
    assert result.system.pf == pytest.approx(2 * result.pf, rel=1e-3)


def test_every_beam_of_a_large_frame_has_a_start():
    layout = rectangular_layout(
        **SECTION, storeys=6, bays=3, horizontal_load=0.02, vertical_load=0.15
    )
    alone = [
        mechanism.work
        for mechanism in Frame(layout).collapse.mechanisms
        if np.count_nonzero(mechanism.work) == 1
    ]
    assert {layout.loads[work.argmax()].node for work in alone} >= {
        x.node for x in layout.loads if x.direction == "y"
    }


def test_a_tapered_frame_has_a_design_point_in_every_storey():
    """Each storey's six hinges carry its shear with the same index, and the storeys are
    independent.
    """
    storeys, options = 10, SECTION | {"softening_rotation": 1e6, "beam_strength": 50.0}
    layout = rectangular_layout(**options, storeys=storeys, bays=2, horizontal_load=0.17)
    members = {
        name: replace(m, strength=Normal(mean=0.1 * (storeys + 1 - int(name[8:])), cov=0.1))
        if "column" in name
        else m
        for name, m in layout.members.items()
    }
    frame, beta = Frame(replace(layout, members=members)), (0.6 - 3 * 0.17) / (0.01 * np.sqrt(6))
    for result in frame.mcfm(order=1), frame.form(seed=0):
        assert [point.beta for point in result.design_points] == pytest.approx(
            [beta] * storeys, abs=1e-3
        )
        assert result.system.pf == pytest.approx(1 - special.ndtr(beta) ** storeys, rel=0.01)


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_mechanisms_hold_the_weakest_one_of_typical_samples(seed):
    rng = np.random.default_rng(seed)
    layout = irregular_layout(rng, 0.05)
    members = {
        name: replace(m, strength=Normal(mean=m.strength, cov=0.05))
        for name, m in layout.members.items()
    }
    collapse = Frame(replace(layout, members=members)).collapse
    for strengths, loads in zip(
        *collapse.values(rng.standard_normal((4, collapse.dimension))), strict=True
    ):
        upper = [
            np.abs(m.rotation) @ strengths / (m.work @ loads)
            for m in collapse.mechanisms
            if m.work @ loads > 0
        ]
        assert min(upper) == pytest.approx(
            static_collapse(collapse.structure, strengths, loads), rel=1e-6
        )
