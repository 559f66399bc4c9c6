"""The first load peak and its gradient, against references, closed forms and a second method."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models.frame.slow_frame import irregular_layout, slow_peak, static_collapse

from sfem.fem.beam import unit_end_stiffness
from sfem.models.frame.layout import FEET, Layout, LoadComponent, Member, rectangular_layout
from sfem.models.frame.problem import Frame
from sfem.probability.marginals import Gumbel, LogNormal, Normal

PORTAL = {
    "span": 5.0,
    "storey_height": 3.0,
    "bending_stiffness": 7.749,
    "column_strength": 0.1,
    "beam_strength": 0.2,
}
seeds = st.integers(0, 10**6)


def peak(layout):
    return Frame(layout).mean_value().load_factor


def at_the_means(frame):
    return frame.structure, frame.collapse.mean_strengths, frame.collapse.mean_loads


def test_the_beam_element_has_the_slope_deflection_stiffness():
    assert unit_end_stiffness() == pytest.approx(np.array([[4, 2], [2, 4]]))


@pytest.mark.parametrize(
    ("ratio", "softening_rotation", "expected"),
    [
        (0.394, 0.02, 5.87610),
        (0.394, 0.06, 6.42599),
        (0.394, 1e6, 6.58404),
        (0.667, 0.02, 4.20812),
        (0.667, 0.06, 4.97440),
        (0.667, 1e6, 5.38601),
    ],
)
def test_peaks_of_the_portal(ratio, softening_rotation, expected):
    loads = {"vertical_load": 0.033, "horizontal_load": 0.033 * ratio}
    layout = rectangular_layout(**PORTAL, **loads, softening_rotation=softening_rotation)
    assert peak(layout) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("left", "softening_rotation", "expected"),
    [("pinned", 0.05, 4), ("fixed", 1e7, 6), ("fixed", 1e-9, 16 / 3)],
    ids=["simply supported", "propped, ductile", "propped, brittle"],
)
def test_a_beam_under_a_central_load_has_the_textbook_peak(left, softening_rotation, expected):
    """A propped cantilever whose first hinge sheds its moment at once fails at that hinge's elastic
    limit.
    """
    beam = Member(
        nodes=("a", "m", "b"),
        strength=3.0,
        bending_stiffness=50.0,
        softening_rotation=softening_rotation,
    )
    nodes = {"a": (0, 0), "m": (2, 0), "b": (4, 0)}
    layout = Layout(
        nodes,
        {"beam": beam},
        {"a": FEET[left], "b": ("y",)},
        (LoadComponent("P", "loads", "m", "y", -1.0),),
    )
    assert peak(layout) == pytest.approx(expected * 3.0 / 4, rel=1e-5)


@given(seeds, st.floats(-2.5, 0))
def test_irregular_frames_peak_where_small_load_steps_stop(seed, exponent):
    frame = Frame(irregular_layout(np.random.default_rng(seed), 10**exponent))
    assert frame.mean_value().load_factor == pytest.approx(
        slow_peak(*at_the_means(frame)), rel=1e-5
    )


@given(
    st.integers(1, 3),
    st.integers(1, 3),
    st.sampled_from([0.005, 0.05]),
    st.sampled_from([0.0, 0.03]),
    st.sampled_from([0.1, 0.2]),
    st.sampled_from(list(FEET)),
)
def test_hinges_that_form_at_the_same_load_are_taken_in_turn(
    storeys, bays, rotation, wind, beam, feet
):
    options = {
        "storeys": storeys,
        "bays": bays,
        "softening_rotation": rotation,
        "beam_strength": beam,
        "feet": feet,
    }
    frame = Frame(rectangular_layout(**PORTAL | options, horizontal_load=wind, vertical_load=0.1))
    assert frame.mean_value().load_factor == pytest.approx(
        slow_peak(*at_the_means(frame)), rel=1e-5
    )


@given(seeds)
def test_without_softening_the_peak_is_the_collapse_load(seed):
    """Unless the mechanism turns a formed hinge backwards: the load dips there, so the first peak
    comes sooner.
    """
    frame = Frame(irregular_layout(np.random.default_rng(seed), 1e6))
    result, collapse, at = (
        frame.mean_value(),
        static_collapse(*at_the_means(frame)),
        frame.collapse.mean_peak,
    )
    assert result.details["rigid_plastic_load_factor"] == pytest.approx(collapse, rel=1e-6)
    if (at.mode * at.rotation).min() < -1e-9:
        assert result.load_factor <= collapse * (1 + 1e-6)
    else:
        assert result.load_factor == pytest.approx(collapse, rel=1e-6)


@given(seeds, st.floats(-6, 9), st.floats(-3, 3))
def test_the_peak_does_not_depend_on_the_units(seed, force_exponent, length_exponent):
    layout, force, length = (
        irregular_layout(np.random.default_rng(seed), 0.04),
        10**force_exponent,
        10**length_exponent,
    )
    scaled = Layout(
        {name: (x * length, y * length) for name, (x, y) in layout.nodes.items()},
        {
            name: replace(
                m,
                strength=m.strength * force * length,
                bending_stiffness=m.bending_stiffness * force * length**2,
            )
            for name, m in layout.members.items()
        },
        layout.supports,
        tuple(
            replace(x, size=x.size * force * (length if x.direction == "rotation" else 1))
            for x in layout.loads
        ),
    )
    assert peak(scaled) == pytest.approx(peak(layout), rel=1e-6)


@given(seeds, st.floats(-2.3, -0.5))
def test_the_gradient_is_that_of_differences(seed, exponent):
    rng = np.random.default_rng(seed)
    layout = irregular_layout(rng, 10**exponent)
    members = {
        name: replace(m, strength=LogNormal(mean=m.strength, cov=0.15))
        for name, m in layout.members.items()
    }
    loads = [
        replace(x, size=f"{x.size} * w" if x.direction == "x" else Normal(mean=x.size, cov=0.2))
        for x in layout.loads
    ]
    layout = replace(layout, members=members, loads=tuple(loads))
    margin = Frame(
        layout, variables={"w": Gumbel(mean=1, cov=0.3)}, member_correlation=0.6
    ).limit_state
    u, direction = rng.standard_normal((2, margin.dimension))
    # Each side on its own: the peak has kinks, where the last hinge changes, and one may lie within
    # a step.
    behind, ahead = np.diff(margin([u - 1e-5 * direction, u, u + 1e-5 * direction])) / 1e-5
    assert pytest.approx(margin.gradient(u)[1][0] @ direction, rel=1e-3, abs=1e-5) in (
        behind,
        ahead,
    )


def test_wild_samples_all_have_a_peak():
    strengths = {
        "column_strength": Normal(mean=0.1, cov=0.1),
        "beam_strength": Normal(mean=0.2, cov=0.1),
    }
    loads = {
        "horizontal_load": Normal(mean=0.02, cov=0.5),
        "vertical_load": Normal(mean=0.1, cov=0.3),
    }
    margin = Frame(
        rectangular_layout(
            **PORTAL | strengths, **loads, storeys=3, bays=2, softening_rotation=0.02
        )
    ).collapse
    g, gradient = margin.gradient(
        4 * np.random.default_rng(0).standard_normal((2000, margin.dimension))
    )
    assert (g > -1).all()
    assert np.isfinite(gradient).all()


def test_the_load_path_rises_from_the_elastic_sway_to_the_peak():
    frame = Frame(rectangular_layout(**PORTAL, softening_rotation=0.06, horizontal_load=0.1))
    factors, _, unknowns = frame.structure.path(*at_the_means(frame)[1:])
    ratio = 3.0 / 5.0  # of the beam's stiffness to a column's
    sway = 0.1 * 3.0**3 / (12 * 7.749) * (2 + 3 * ratio) / (1 + 6 * ratio)
    assert unknowns[1, 2 * list(frame.structure.layout.nodes).index("A1")] == pytest.approx(
        factors[1] * sway
    )
    assert (np.diff(factors) >= 0).all()
    assert factors[-1] == frame.mean_value().load_factor
