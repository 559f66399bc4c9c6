"""The model correction factor method on pairs of models whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from sfem.basics.errors import InputError
from sfem.models.function import Function
from sfem.models.idealised import idealised
from sfem.probability.marginals import LogNormal, Normal, Uniform
from sfem.reliability.design_points.form import form
from sfem.reliability.mcfm.method import mcfm

VARIABLES = {
    "A": Normal(mean=10, std=1),
    "B": Normal(mean=10, std=2),
    "S": Normal(mean=10, std=1.5),
}


def pair(elaborate, simple, variables=VARIABLES, resistances=("A", "B")):
    modes = idealised(simple, variables, resistances=resistances, vectorized=True)
    return Function(elaborate, variables, vectorized=True), modes


def summed(A, B, S):
    return A + B - S


def plane(a, b):
    """The index and unit normal of ``a * A + b * B - S``."""
    normal = np.array([-a, -2 * b, 1.5])
    return (10 * a + 10 * b - 10) / np.linalg.norm(normal), normal / np.linalg.norm(normal)


@given(st.floats(0.3, 3), st.floats(-6, 6), st.sampled_from([0, 1]))
def test_a_model_that_differs_by_a_constant_factor_is_met_exactly_in_any_units(
    factor, exponent, order
):
    result = mcfm(*pair(lambda A, B, S: 10**exponent * (factor * (A + B) - S), summed), order=order)
    assert result.nu == pytest.approx(factor, rel=1e-3)
    assert result.beta == pytest.approx(plane(factor, factor)[0], abs=1e-3)
    assert result.pf == pytest.approx(special.ndtr(-result.beta))


def test_each_order_on_a_tilted_plane():
    beta, alpha = plane(1.3, 0.4)
    nu = optimize.brentq(lambda nu: plane(nu, nu)[0] * plane(nu, nu)[1] @ alpha - beta, 0.6, 2)
    models = pair(lambda A, B, S: 1.3 * A + 0.4 * B - S, summed)
    zeroth, corrected, first = (
        mcfm(*models),
        mcfm(*models, correction="gradient"),
        mcfm(*models, order=1),
    )
    assert (zeroth.nu, zeroth.beta) == pytest.approx((nu, plane(nu, nu)[0]), abs=3e-4)
    assert zeroth.beta > beta + 0.3
    assert "farther out than FORM's" in zeroth.notes[-1]
    angle = np.degrees(np.arccos(plane(nu, nu)[1] @ alpha))
    assert corrected.design_points[0].details["angle"] == pytest.approx(angle, abs=0.01)
    for result in corrected, first:
        assert result.beta == pytest.approx(beta, abs=3e-4)
        assert result.design_points[0].alpha == pytest.approx(alpha, abs=2e-3)
        assert not result.warnings


def test_only_runs_of_the_elaborate_model_are_counted_and_zeroth_order_needs_few():
    calls = []

    def elaborate(A, B, S):
        calls.append(len(A))
        return np.sqrt(A * B) * 1.7 - S

    assert mcfm(*pair(elaborate, summed)).model_runs == sum(calls) <= 6


def test_first_order_is_form_when_the_distributions_are_idealised():
    real = {
        name: LogNormal(mean=marginal.mean, std=2 * marginal.std)
        for name, marginal in VARIABLES.items()
    }
    normal = {name: Normal(mean=marginal.mean, std=marginal.std) for name, marginal in real.items()}
    elaborate = Function(summed, real, vectorized=True)
    result = mcfm(elaborate, idealised(summed, normal, resistances=["A", "B"]), order=1)
    assert result.beta == pytest.approx(form(elaborate).beta, abs=1e-4)


def test_starts_that_meet_are_merged_and_the_rest_form_a_series_system():
    def simple(A, B, S):
        return np.column_stack(
            [1.5 * A - S, 1.4 * A + 0.1 * B - S, 2 * B - S, 0.3 * A + 1.8 * B - S]
        )

    result = mcfm(*pair(lambda A, B, S: np.minimum(1.6 * A, 2.4 * B) - S, simple), order=1)
    assert [point.beta for point in result.design_points] == pytest.approx(
        [plane(1.6, 0)[0], plane(0, 2.4)[0]], abs=1e-3
    )
    a, b = np.random.default_rng(0).normal(10, [[1], [2]], (2, 2_000_000))
    exact = special.ndtr((10 - np.minimum(1.6 * a, 2.4 * b)) / 1.5).mean()
    assert result.system.pf_bounds == pytest.approx((exact, exact), rel=0.03)
    assert (
        sum("leads to the point of" in start["outcome"] for start in result.details["starts"]) == 2
    )


@pytest.mark.parametrize("correction", ["none", "cone"])
def test_zeroth_order_counts_each_face_of_the_surface_once(correction):
    def simple(A, B, S):
        return np.column_stack(
            [1.5 * A - S, 1.4 * A + 0.2 * B - S, 2 * B - S, 0.6 * A + 1.5 * B - S]
        )

    result = mcfm(
        *pair(lambda A, B, S: np.minimum(1.6 * A, 2.4 * B) - S, simple), correction=correction
    )
    assert [point.beta for point in result.design_points] == pytest.approx(
        [plane(1.6, 0)[0], plane(0, 2.4)[0]], abs=2e-3
    )
    assert not result.warnings


def test_a_start_far_above_the_smallest_index_is_abandoned():
    result = mcfm(
        *pair(
            lambda A, B, S: np.minimum(1.3 * A, 50 * B) - S,
            lambda A, B, S: np.c_[A - S, 40 * B - S],
        )
    )
    assert result.beta == pytest.approx(plane(1.3, 0)[0], abs=1e-3)
    assert len(result.design_points) == 1
    assert "far beyond" in result.details["starts"][1]["outcome"]


def test_no_fixed_point_is_said_plainly():
    """The normal resistance reaches zero at 5σ, where the lognormal one still carries the load."""
    load = {"S": Normal(mean=1, std=0.1)}
    elaborate = Function(lambda R, S: R - S, {"R": LogNormal(mean=10, cov=0.2)} | load)
    modes = idealised(lambda R, S: R - S, {"R": Normal(mean=10, cov=0.2)} | load, resistances=["R"])
    result = mcfm(elaborate, modes)
    assert "no fixed point" in result.status
    assert (result.beta, result.pf, result.nu) == (None, None, None)
    assert mcfm(elaborate, modes, order=1).beta == pytest.approx(form(elaborate).beta, abs=1e-3)


@pytest.mark.parametrize("order", [0, 1])
def test_a_start_that_fails_is_named_and_the_others_are_kept(order):
    def elaborate(A, B, S):
        return np.where(B < 9.9, np.nan, 1.6 * A - S)

    result = mcfm(*pair(elaborate, lambda A, B, S: np.c_[1.5 * A - S, 2 * B - S]), order=order)
    assert result.beta == pytest.approx(plane(1.6, 0)[0], abs=1e-3)
    assert result.details["starts"][1]["outcome"].startswith("failed")
    assert result.warnings[0].startswith("mode 2 is left out, so Pf may be too low")


def test_a_start_is_found_where_only_the_elaborate_model_can_fail():
    bounded = {"A": Uniform(lower=9, upper=11), "S": Uniform(lower=6, upper=8.5)}
    elaborate, modes = pair(lambda A, S: 0.85 * A - S, lambda A, S: A - S, bounded, ["A"])
    result = mcfm(elaborate, modes)
    assert (result.nu, result.beta) == pytest.approx((0.85, form(elaborate).beta), abs=1e-3)


def test_first_order_settles_in_a_corner_and_says_so():
    variables = {"A": Normal(mean=10, std=1), "B": Normal(mean=10, std=1)}
    result = mcfm(
        *pair(lambda A, B: np.maximum(A, 1.1 * B) - 8, lambda A, B: A + B - 16, variables), order=1
    )
    assert result.beta == pytest.approx(np.hypot(2, 10 - 8 / 1.1), abs=0.005)
    assert "kink" in result.warnings[0]


def test_first_order_never_reports_a_farther_point_than_one_it_has_seen_fail():
    def elaborate(A, B, S):
        return np.where(B < 7, -1.0, 2 * A - S)  # a jump, which no gradient points to

    result = mcfm(*pair(elaborate, lambda A, B, S: np.c_[2 * A - S, B - 6 + 0 * S]), order=1)
    assert result.beta == pytest.approx(1.5, abs=2e-3)
    assert "mode 2 keeps its zeroth-order point" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"order": 2}, "order"),
        ({"correction": "angle"}, "correction"),
        ({"order": 1, "correction": "cone"}, "correction"),
        ({"samples": 10}, "samples"),
        ({"correction": "cone", "samples": 1}, "samples"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, key):
    with pytest.raises(InputError) as caught:
        mcfm(*pair(summed, summed), **options)
    assert caught.value.key == key


def test_models_that_do_not_fit_are_refused():
    elaborate, modes = pair(summed, summed)
    with pytest.raises(InputError, match="unknown variable 'C'"):
        idealised(summed, VARIABLES, resistances=["C"])
    with pytest.raises(InputError, match="give both the same"):
        mcfm(Function(lambda A: A, {"A": VARIABLES["A"]}), modes)
    for wrong in elaborate, [summed]:
        with pytest.raises(InputError, match=r"sfem\.idealised"):
            mcfm(elaborate, wrong)
