"""Piles: reference values, closed forms, a simulation of the continuous field, and bad input."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal, special

from sfem import Exponential, LogNormal, Normal, RandomField
from sfem.basics.errors import InputError
from sfem.models.piles.layout import Layer, Pile
from sfem.models.piles.problem import Piles
from sfem.reliability.design_points.search import as_design_point, search
from sfem.report.figures import piles as figures
from sfem.report.style import as_png
from sfem.study.case import open_case
from sfem.study.design import design
from sfem.study.run import run

CASES = Path(__file__).parents[3] / "cases"
PILE, GROUP = CASES / "pile.toml", CASES / "pile_group.toml"
FIELDS = {
    "lognormal": {},
    "beta": {
        "fields.cu.distribution": "beta",
        "fields.cu.lower": 0,
        "fields.cu.upper": "2 * (10 + depth)",
    },
    "normal": {"fields.cu.distribution": "normal"},
}
LAYERED = {
    "layers.clay.adhesion": "alpha",
    "variables.alpha": {"distribution": "lognormal", "mean": 0.8, "cov": 0.1},
    "layers.stiff": {
        "top": 10,
        "bottom": 30,
        "cohesion": "stiff",
        "adhesion": "0.7 - 0.01 * depth",
    },
    "fields.stiff": {
        "distribution": "gamma",
        "mean": 60,
        "cov": 0.3,
        "correlation": "exponential",
        "length": 2,
    },
    "piles.shaft": {"diameter": 0.8, "length": 14.5, "tip_factor": 9},
    "loads.drag": {"pile": "shaft", "stress": "0.3 * cu", "bottom": 4},
    "limit_states.bearing.g": "shaft - drag - 2 * P",
}


def build(overrides, case=PILE):
    return open_case(case, overrides).checked().build()


def assert_sampled(result, beta, error):
    """Within 3.5 standard errors, and 0.15 at most; `error` is that of the reference index."""
    own = result.cov * result.pf * np.sqrt(2 * np.pi) * np.exp(beta**2 / 2)
    assert result.beta == pytest.approx(beta, abs=min(3.5 * np.hypot(own, error), 0.15))


@pytest.mark.parametrize(
    ("field", "length", "nu", "zeroth", "with_angle", "form", "true"),
    [
        ("lognormal", 0.1, 0.982, 4.418, 4.400, 4.402, 4.640),
        ("lognormal", 1.0, 1.173, 2.795, 2.604, 2.636, 2.919),
        ("lognormal", 5.0, 1.508, 1.898, 1.756, 1.775, 1.911),
        ("beta", 0.1, 0.989, 4.434, 4.433, 4.433, 4.516),
        ("beta", 1.0, 0.909, 2.191, 2.188, 2.188, 2.468),
        ("beta", 5.0, 0.874, 1.300, 1.299, 1.299, 1.442),
        ("normal", 0.1, 1.0, 4.496, 4.496, 4.496, 4.496),
        ("normal", 1.0, 1.0, 2.399, 2.399, 2.399, 2.399),
        ("normal", 5.0, 1.0, 1.462, 1.462, 1.462, 1.462),
    ],
)
def test_the_single_pile_meets_the_reference(field, length, nu, zeroth, with_angle, form, true):
    more = {
        "analyses.angle": {"method": "mcfm", "correction": "gradient"},
        "analyses.one": {"method": "mcfm", "order": 1},
    }
    found = run(PILE, overrides=FIELDS[field] | more | {"fields.cu.length.1": length})
    assert (found["mcfm"].nu, found["mcfm"].beta) == pytest.approx((nu, zeroth), abs=0.002)
    assert found["angle"].beta == pytest.approx(with_angle, abs=0.002)
    assert (found["form"].beta, found["one"].beta) == pytest.approx((form, form), abs=0.002)
    assert_sampled(found["sampling"], true, 0.002)


def test_without_variation_in_the_soil_only_the_load_is_left():
    assert build({"layers.clay.cohesion": "10 + depth"}).form().beta == pytest.approx(
        (150 * np.pi - 200) / 50
    )
    short = build({"fields.cu.length.1": 1e-4, "model.subdivisions": None})
    assert short.mcfm().beta == pytest.approx(5.425, abs=0.005)


@pytest.mark.parametrize(
    ("length", "expected"),
    [
        (0.1, {"translation": 2.196, "rotation": 12.85, "tilting": 1.203}),
        (1.0, {"translation": 1.443, "rotation": 6.98, "tilting": 0.628}),
    ],
)
def test_the_group_is_a_series_system(length, expected):
    result = build({"fields.cu.length.1": length}, GROUP).form()
    assert {point.name: point.beta for point in result.design_points} == pytest.approx(
        expected, abs=0.005
    )
    assert result.system.beta <= result.beta + 1e-6


def test_the_groups_true_index_in_translation():
    only = {"limit_states.rotation": None, "limit_states.tilting": None}
    assert_sampled(run(GROUP, overrides=only, only="sampling")["sampling"], 1.826, 0.002)


def test_zeroth_order_is_doubted_only_where_it_is_far_from_form():
    assert not build({}).mcfm().warnings + build({}).form(seed=0).warnings
    longer = build({"piles.shaft.length": 11.5, "layers.clay.bottom": 30})
    assert longer.mcfm().beta > longer.form().beta + 0.4
    assert "zeroth order is far off" in longer.mcfm().warnings[0]


def test_a_mode_without_a_fixed_point_is_named_and_the_others_are_kept():
    result = build({}, GROUP).mcfm()
    assert result.beta == pytest.approx(0.63, abs=0.005)
    assert not result.warnings
    assert "rotation has no design point here, but is too far away" in result.notes[1]
    weaker = build(
        {"limit_states.translation.g": "R1 + R2 + R3 - 0.55 * N", "limit_states.tilting": None},
        GROUP,
    ).mcfm()
    assert any(
        "rotation is left out" in text and "no fixed point" in text for text in weaker.warnings
    )
    alone = build({"limit_states.translation": None, "limit_states.tilting": None}, GROUP).mcfm()
    assert alone.beta is None
    assert "no fixed point" in alone.status


def test_the_idealised_design_point_is_the_regression_split():
    ideal = build({}).sub_integrals.idealised()
    found = search(ideal, None, np.zeros(ideal.dimension))
    assert found.converged
    point = as_design_point(ideal, found)
    marginal, areas = ideal.averages.marginals[0], ideal.cells[0].areas
    with_total = ideal.averages.correlation * np.outer(marginal.std, marginal.std) @ areas
    split = marginal.mean + with_total / (areas @ with_total) * (
        point.values["shaft"] - areas @ marginal.mean
    )
    np.testing.assert_allclose(ideal.stresses(point.u[None])[0][0], split, atol=1e-3)


@pytest.mark.parametrize(("cov", "adhesion"), [(1.0, "1"), (0.5, "2 / sqrt(cu)")])
def test_the_samplers_agree_with_a_simulation_point_by_point(cov, adhesion):
    count, depth = 60_000, (np.arange(100) + 0.5) / 10
    noise, keep = np.random.default_rng(0).standard_normal((count, 100)), np.exp(-0.1)
    noise[:, 1:] *= np.sqrt(1 - keep**2)
    spread = np.sqrt(np.log1p(cov**2))
    cohesion = (10 + depth) * np.exp(
        spread * signal.lfilter([1], [1, -keep], noise) - spread**2 / 2
    )
    capacity = np.pi * 0.1 * (cohesion if adhesion == "1" else 2 * np.sqrt(cohesion)).sum(axis=1)
    given = special.ndtr((200 - capacity) / 50)
    beta = -special.ndtri(given.mean())
    error = given.std() / np.sqrt(count) * np.sqrt(2 * np.pi) * np.exp(beta**2 / 2)
    overrides = {
        "fields.cu.cov": cov,
        "layers.clay.adhesion": adhesion,
        "analyses.sampling.target_cov": 0.005,
    }
    assert_sampled(run(PILE, overrides=overrides, only="sampling")["sampling"], beta, error)


def test_layers_adhesion_tip_and_drag_add_up():
    totals = build(LAYERED).mean_value().details["totals"]
    shaft = 0.8 * np.pi * (0.8 * 150 + 60 * 4.5 * (0.7 - 0.1225))
    assert totals == pytest.approx(
        {"shaft": shaft + 9 * 60 * np.pi * 0.16, "drag": 0.8 * np.pi * 0.3 * 48}
    )


def test_sampled_moments_are_those_of_the_integral():
    found = build({}).moments(samples=20_000, seed=0).responses
    assert found["shaft"].mean == pytest.approx(150 * np.pi, abs=4 * found["shaft"].standard_error)
    assert found["bearing"].std == pytest.approx(np.hypot(found["shaft"].std, 50), rel=0.02)


def test_the_gradient_is_exact():
    model = build(LAYERED | {"layers.stiff.adhesion": "min(1, 3 / sqrt(stiff))"}).sub_integrals
    u, step = (
        np.random.default_rng(3).standard_normal(model.dimension),
        1e-5 * np.eye(model.dimension),
    )
    np.testing.assert_allclose(
        model.gradient(u)[1][0], (model(u + step) - model(u - step)) / 2e-5, atol=1e-3
    )


def test_mcfm_serves_with_a_tip_and_an_adhesion_that_depends_on_the_cohesion():
    piles = build(
        {"piles.shaft.tip_factor": 9, "layers.clay.adhesion": "min(1, 0.5 * sqrt(40 / cu))"}
    )
    assert piles.mcfm().beta == pytest.approx(piles.form().beta, abs=0.02)
    assert "not linear" in piles.warnings[0]


def test_the_index_is_negative_where_the_mean_fails():
    piles = build(FIELDS["normal"] | {"variables.P.mean": 300 * np.pi - 200})
    assert (piles.form().beta, piles.mcfm().beta) == pytest.approx((-2.399, -2.399), abs=0.001)


@pytest.mark.parametrize(("length", "count"), [(0.01, 40), (0.5, 10), (1.0, 5), ("inf", 1)])
def test_the_subdivision_follows_the_correlation_length(length, count):
    result = build({"model.subdivisions": None, "fields.cu.length.1": length}).form()
    assert result.details["sub_integrals"] == count


@pytest.mark.parametrize(
    ("analysis", "tolerance"), [("mcfm", 0.002), ("form", 0.002), ("sampling", 0.02)]
)
def test_a_designed_length_gives_the_target_when_run_again(analysis, tolerance):
    deep = {"layers.clay.bottom": 30, "model.subdivisions": None}
    length = design(
        PILE, "piles.shaft.length", beta=3.8, between=(8, 16), overrides=deep, only=analysis
    ).value
    again = run(PILE, overrides=deep | {"piles.shaft.length": length}, only=analysis, seed=7)[
        analysis
    ]
    assert again.beta == pytest.approx(3.8, abs=tolerance)


@pytest.mark.parametrize(
    ("overrides", "key", "text"),
    [
        ({"piles.shaft.length": 12}, "piles.shaft.length", "below the last layer 'clay'"),
        (
            {"layers.b": {"top": 8, "bottom": 20, "cohesion": 30}},
            "layers.b.top",
            "overlap from depth 8 to 10",
        ),
        ({"layers.b": {"top": 11, "bottom": 20, "cohesion": 30}}, "layers.b.top", "leave a gap"),
        ({"layers.clay.cohesion": "cv"}, "layers.clay.cohesion", "unknown name"),
        ({"layers.clay.adhesion": -1}, "layers.clay", "negative"),
        ({"limit_states.bearing.g": "shaft - cu"}, "limit_states.bearing.g", "varies in space"),
        (
            {"loads.drag": {"pile": "shafts", "stress": 1}},
            "loads.drag.pile",
            "Did you mean 'shaft'",
        ),
        ({"fields.cu.modes": 5}, "fields.cu.modes", "leave it out"),
        ({"fields.cu.mean": "10 + z"}, "fields.cu.mean", "unknown name"),
        ({"fields.cu.length": [1, 2, 3]}, "fields.cu.length", "2 axes"),
    ],
)
def test_bad_input_gets_a_plain_statement(overrides, key, text):
    with pytest.raises(InputError, match=text) as caught:
        build(overrides)
    assert caught.value.key == key


def test_the_figures_show_the_soil_at_the_design_point():
    piles = build(LAYERED)
    result = piles.form()
    (picture,) = figures.pictures(piles, {"form": result})
    (curve,) = (
        line for line in picture.figure.axes[0].lines if line.get_label() == "at the design point"
    )
    stress, depth = curve.get_data()
    tip = piles.sub_integrals.stresses(result.design_points[0].u[None])[2][0, 0] * 9 * np.pi * 0.16
    assert 0.8 * np.pi * np.trapezoid(stress, depth) + tip == pytest.approx(
        result.design_points[0].values["shaft"]
    )
    assert as_png(figures.setup(piles).figure).startswith(b"\x89PNG")


def rare_load():
    """The search from the origin ends at a point where the soil is weak; the nearest one is in the
    load's tail.
    """
    variables = {"G": Normal(mean=4.5, cov=0.1), "A": LogNormal(mean=0.01, cov=3.0)}
    clay = Layer(
        top=0.0,
        bottom=10.0,
        cohesion=RandomField(LogNormal(mean=1.0, cov=0.3), Exponential(length=[50, 0.5])),
    )
    shaft = Pile(diameter=1 / np.pi, length=10.0)
    return Piles(
        piles={"shaft": shaft},
        layers={"clay": clay},
        limit_states={"g": "shaft - G - A"},
        variables=variables,
    )


@pytest.mark.parametrize("order", [0, 1])
def test_mcfm_finds_the_point_in_the_tail_of_a_rare_load(order):
    result = rare_load().mcfm(order=order)
    assert result.beta == pytest.approx(4.847, abs=0.003)
    assert result.design_points[0].name == "g, by A"
    assert not result.warnings
