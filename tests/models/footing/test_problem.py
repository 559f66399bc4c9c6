"""The footing: reference values, closed forms, other methods, extreme and bad input."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import sfem
from sfem.basics.errors import InputError
from sfem.fields.kernels import Exponential
from sfem.fields.random_field import RandomField
from sfem.models.footing.problem import Footing
from sfem.probability.marginals import LogNormal, Normal
from sfem.reliability.design_points.form import form
from sfem.reliability.sampling.importance_sampling import importance_sampling
from sfem.report.figures import footing as figures
from sfem.report.style import as_png
from sfem.study.case import open_case
from sfem.study.design import design

CASES = Path(__file__).parents[3] / "cases"
NORMAL, LOGNORMAL = CASES / "footing.toml", CASES / "footing_lognormal.toml"


def build(overrides=None, case=NORMAL):
    return open_case(case, overrides).checked().build()


def assert_admissible(footing):
    """The design point lies on the limit state, and the blocks can move there."""
    point, mechanism = footing.design_points[0], footing.slips[0].mechanism
    assert footing.limit_state.components(point.u)[0, 0] == pytest.approx(0, abs=1e-3)
    assert (
        mechanism.clearances(np.radians(point.details["friction"]))[: 3 * mechanism.blocks].min()
        > 0
    )


@pytest.fixture(scope="module")
def published():
    return build()


def test_the_published_footing(published):
    result = published.form()
    assert result.beta == pytest.approx(3.142, abs=0.001)
    assert result.details["deterministic_beta"] == pytest.approx(3.617, abs=0.001)
    assert result.system.beta == pytest.approx(2.990, abs=0.001)
    assert build({"model.surface": "deterministic"}).form().beta == pytest.approx(3.61, abs=0.015)
    assert result.importance["phi"] > 3 * result.importance["c"]
    assert_admissible(published)


def test_the_general_methods_agree_on_the_surface_found(published):
    assert form(published.limit_state).system.beta == pytest.approx(2.990, abs=0.001)
    assert importance_sampling(published.limit_state, target_cov=0.02).beta == pytest.approx(
        2.990, abs=0.025
    )


def test_lognormal_cohesion_and_beta_friction():
    details = build({"model.load": 1000}, LOGNORMAL).form().details
    assert details == pytest.approx(
        {"critical_beta": 3.165, "deterministic_beta": 3.658}, abs=0.001
    )


@pytest.mark.parametrize(
    ("scale", "correlation", "beta"),
    [
        (2, 0, 5.787),
        (100, 0, 3.274),
        ("inf", 0, 3.217),
        (2, -0.5, 7.445),
        (100, -0.5, 4.462),
        ("inf", -0.5, 4.395),
    ],
)
def test_isotropic_fields_at_a_safety_factor_of_three(scale, correlation, beta):
    overrides = {"fields.*.scale_of_fluctuation": scale, "correlations.strength.value": correlation}
    assert build(overrides | {"model.safety_factor": 3}).form().beta == pytest.approx(
        beta, abs=0.005
    )


@pytest.mark.parametrize("load", [1000.0, 4000.0])
def test_infinite_correlation_gives_the_two_variable_solution(load):
    soil = {"breadth": 2, "unit_weight": 18, "load": load}
    beta = (
        Footing(cohesion=Normal(mean=20, std=4), friction=Normal(mean=30, std=3), **soil)
        .form()
        .beta
    )
    assert build(
        {"fields.*.scale_of_fluctuation": "inf", "model.load": load}
    ).form().beta == pytest.approx(beta, abs=1e-3)

    def excess(angle):
        """Of the capacity over the load, on the circle of radius beta, with the best mechanism for
        each soil.
        """
        cohesion, friction = 20 - 4 * beta * np.cos(angle), 30 - 3 * beta * np.sin(angle)
        return np.sign(beta) * (
            Footing(cohesion=cohesion, friction=friction, **soil).capacity / load - 1
        )

    assert np.sign(beta) == np.sign(2143 - load)
    assert minimize_scalar(excess, bounds=(0.8, 1.5), options={"xatol": 0.01}).fun == pytest.approx(
        0, abs=2e-4
    )


def test_clay_under_a_random_load_meets_its_closed_form():
    clay = RandomField(LogNormal(mean=50, cov=0.3), Exponential(length=np.inf))
    footing = Footing(breadth=2, unit_weight=18, cohesion=clay, load=LogNormal(mean=200, cov=0.2))
    spreads = np.log1p([0.09, 0.04])
    expected = (np.log(footing.capacity / 200) - (spreads[0] - spreads[1]) / 2) / np.sqrt(
        spreads.sum()
    )
    assert footing.form().beta == pytest.approx(expected, abs=1e-4)


def test_the_breadth_for_the_target_index():
    assert build({"model.breadth": 2.227}).form().beta == pytest.approx(
        3.8, abs=0.002
    )  # to one side
    found = design(NORMAL, "model.breadth", beta=3.8, between=(1, 10), only="form")
    assert build({"model.breadth": found.value}).form().system.beta == pytest.approx(3.8, abs=0.002)


def test_the_units_do_not_matter():
    in_millimetres = {"model.breadth": 2000, "model.unit_weight": 18e-6, "fields.c.mean": 0.02}
    footing = build(in_millimetres | {"fields.*.scale_of_fluctuation": [10_000, 2000]})
    assert footing.form().beta == pytest.approx(3.142, abs=0.001)


@settings(max_examples=10)
@given(
    factor=st.floats(0.5, 8),
    friction=st.sampled_from([0, 8, 25, 42]),
    cohesion=st.sampled_from([0, 5, 80]),
    scale=st.floats(1, 20),
    surcharge=st.sampled_from([0, 3]),
)
def test_the_critical_surface_is_admissible_and_never_the_safer(
    factor, friction, cohesion, scale, surcharge
):
    def field(mean, cov):
        return mean and RandomField(
            LogNormal(mean=mean, cov=cov), Exponential(length=(5 * scale, scale))
        )

    strength = {
        "cohesion": field(cohesion if friction else 40, 0.3),
        "friction": field(friction, 0.12),
    }
    footing = Footing(
        breadth=3, unit_weight=18, surcharge=surcharge, safety_factor=factor, blocks=7, **strength
    )
    result = footing.form()
    assert result.beta <= result.details.get("deterministic_beta", np.inf) + 1e-4
    assert result.beta < 0 or factor > 1
    assert_admissible(footing)


def test_soil_that_is_weaker_to_the_left_slips_to_the_left():
    left, right = (
        build({"fields.c.mean": f"20 * exp({slope} * x)", "model.blocks": 6}).form()
        for slope in (0.1, -0.1)
    )
    assert (left.design_points[0].name, right.design_points[0].name) == (
        "slip to the left",
        "slip to the right",
    )
    assert (left.beta, left.system.beta) == pytest.approx((right.beta, right.system.beta), abs=1e-3)


def test_a_footing_that_the_surcharge_carries_cannot_fail():
    result = build(
        {"model.friction": 0, "model.surcharge": 600, "model.load": 1000, "model.blocks": 6},
        LOGNORMAL,
    ).form()
    assert (result.pf, result.beta) == (0, None)
    assert "holds in all soil" in result.notes[0]


@pytest.mark.parametrize("surface", ["deterministic", "critical"])
def test_a_strength_that_vanishes_at_the_design_point_is_reported(surface):
    footing = build({"model.load": 100, "model.surface": surface})
    assert "no soil has" in footing.form().warnings[0]
    assert_admissible(footing)


def test_soil_that_varies_within_the_breadth_is_doubted():
    assert not build().warnings
    assert "many surfaces" in build({"fields.*.scale_of_fluctuation.1": 0.5}).warnings[0]


def test_the_moments_of_a_capacity_that_is_linear_in_the_cohesion():
    footing = Footing(breadth=2, unit_weight=18, cohesion=LogNormal(mean=50, cov=0.2), load=200)
    found = footing.moments(samples=20_000).responses["capacity"]
    assert (found.mean, found.std) == pytest.approx(
        (footing.capacity, 0.2 * footing.capacity), rel=0.02
    )


@pytest.mark.parametrize(
    ("overrides", "key", "text"),
    [
        ({"model.load": None}, "model", "either 'load' or 'safety_factor'"),
        ({"model.load": -5}, "model.load", "positive"),
        ({"model.load": "c"}, "model.load", "varies in space"),
        ({"model.cohesion": 0, "model.friction": 0}, "model.cohesion", "carry nothing"),
        ({"model.cohesion": -1}, "model.cohesion", "not negative"),
        ({"fields.phi.mean": 80}, "model.friction", "at most 70"),
        ({"model.blocks": 1}, "model.blocks", "from 2 to"),
        ({"model.blocks": 2, "fields.phi.mean": 50}, "model.blocks", "use more"),
        (
            {"correlations.strength.value": -0.5, "fields.c.length": 1},
            "correlations",
            "same correlation",
        ),
    ],
)
def test_bad_input_gets_a_plain_statement(overrides, key, text):
    with pytest.raises(InputError, match=text) as caught:
        build(overrides)
    assert caught.value.key == key


def test_the_figures_show_both_mechanisms(published):
    both, strengths = figures.pictures(published, {"form": published.form()})
    reach = {line.get_label()[:8]: line.get_xdata()[-1] for line in both.figure.axes[0].lines}
    assert 1 < reach["critical"] < reach["determin"]
    assert all(
        as_png(picture.figure).startswith(b"\x89PNG")
        for picture in (strengths, figures.setup(published))
    )
    assert not list(figures.pictures(published, {"mean": published.mean_value()}))


def test_where_weight_carries_the_load_every_result_warns_of_the_upper_bound():
    sand = Footing(
        breadth=2.0, unit_weight=18.0, friction=sfem.LogNormal(mean=35.0, cov=0.06), load=531.0
    )
    for result in sand.mean_value(), sand.form(), sfem.monte_carlo(sand.limit_state, samples=1000):
        assert "weight gives 100% of the capacity" in result.warnings[0]


def test_where_weight_carries_a_part_that_is_a_note():
    result = sfem.run(Path(__file__).parents[3] / "cases" / "footing.toml", only="form")["form"]
    assert not result.warnings
    assert any("weight gives" in note for note in result.notes)
