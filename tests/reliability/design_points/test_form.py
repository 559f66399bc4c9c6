import numpy as np
import openturns as ot
import openturns_peer
import pytest
from hard_problems import Quadratic, black_box, hard, tail, total
from hypothesis import given
from hypothesis import strategies as st
from known_problems import PUBLIC, standard

from sfem.models.formula import Formula
from sfem.probability.marginals import LogNormal, Normal
from sfem.reliability.design_points.form import form
from sfem.reliability.design_points.search import search
from sfem.reliability.design_points.sorm import sorm


def betas(result):
    return [point.beta for point in result.design_points]


@pytest.mark.parametrize(
    "name", ["RP8", "RP22", "RP38", "RP54", "RP107", "CantileverBeam2D", "UndampedOscillator"]
)
def test_form_and_sorm_agree_with_openturns(name):
    failure, means = openturns_peer.event(PUBLIC[name])
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(means)
    theirs = ot.SORM(solver, failure)
    theirs.run()
    theirs, first, second = (
        theirs.getResult(),
        form(PUBLIC[name].limit_state),
        sorm(PUBLIC[name].limit_state),
    )
    assert first.beta == pytest.approx(theirs.getHasoferReliabilityIndex(), abs=1e-4)
    assert list(first.importance.values()) == pytest.approx(
        np.square(theirs.getStandardSpaceDesignPoint()) / first.beta**2, abs=1e-3
    )
    assert second.pf == pytest.approx(theirs.getEventProbabilityHohenbichler(), rel=1e-3)
    assert second.details["pf_breitung"] == pytest.approx(
        theirs.getEventProbabilityBreitung(), rel=1e-3
    )
    if name != "RP54":  # there Tvedt's formula gives a negative number, which OpenTURNS refuses
        assert second.details["pf_tvedt"] == pytest.approx(
            theirs.getEventProbabilityTvedt(), rel=1e-3
        )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("RP33", [3, 3]),
        (
            "RP89",
            [7.75**0.5, 7.75**0.5, 6 / 1.04**0.5],
        ),  # the search from the origin ends on a saddle at 8
        ("RP111", [5, 5, 5, 5]),  # the gradient at the origin is zero
        ("FourBranch", [3, 3, 3.5, 3.5]),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_every_design_point_is_found(name, expected, seed):
    limit_state = PUBLIC[name].limit_state
    assert betas(form(limit_state, seed=seed)) == pytest.approx(expected, abs=1e-5)
    blind = form(
        black_box(limit_state, limit_state.dimension), seed=seed
    )  # no gradient, no components
    assert betas(blind) == pytest.approx([beta for beta in expected if beta < 5.5], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        ("gumbel", 10),
        ("weibull", 10),
        ("decoy", 3.8),
        ("decoy in 100", 4),
        ("plateau", 5 / 2**0.5),
        ("beta 15", 15),
    ],
)
def test_far_tails_decoys_and_plateaus(name, beta):
    result = form(hard(name)[0])
    assert result.beta == pytest.approx(beta, abs=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(
    ("limit_state", "beta", "tolerance"),
    [
        (standard("max(3 - x1, 2 - x2)", 2), 13**0.5, 1e-4),
        (PUBLIC["RP77"].limit_state, 21**0.5, 1e-2),
        (hard("yes or no")[0], 4, 1e-2),
        (hard("noisy")[0], 3.3, 5e-2),
    ],
)
def test_kinks_jumps_and_noise_give_the_nearest_point_with_a_warning(limit_state, beta, tolerance):
    result = form(limit_state)
    assert result.beta == pytest.approx(beta, abs=tolerance)
    assert "kink" in result.warnings[0]
    assert sorm(limit_state).pf is None


@pytest.mark.parametrize(
    "limit_state", [PUBLIC["RP63"].limit_state, hard("shell in 20")[0], hard("concave in 30")[0]]
)
def test_a_probability_that_is_orders_off_carries_a_warning(limit_state):
    assert "auto" in form(limit_state).warnings[0]


def test_a_failing_origin_has_a_negative_index():
    limit_state = standard("-1.5 - x1 - 0.1 * x2**2", 2)
    first, second = form(limit_state), sorm(limit_state)
    assert (first.beta, first.pf) == pytest.approx((-1.5, tail(-1.5)))
    assert first.design_points[0].u == pytest.approx([-1.5, 0], abs=1e-3)
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    assert 1 - second.pf == pytest.approx(
        tail(1.5 + 0.1 * x**2) @ weights / weights.sum(), rel=0.01
    )


@pytest.mark.parametrize(
    "g", ["1 + x1**2 + x2**2", "exp(x1)", "2 + sin(x1)", "1 + 0 * x1", "sqrt(-1 - x1**2)"]
)
def test_impossible_failure_gives_no_probability_for_a_bounded_effort(g):
    for method in form, sorm:
        result = method(standard(g, 2))
        assert (result.pf, result.beta, result.answered) == (None, None, False)
        assert result.model_runs < 3000
    assert not search(standard(g, 2), None, np.zeros(2)).converged


def test_a_trial_step_may_be_nan():
    assert form(standard("sqrt(3 - x1) - 0.1", 1)).beta == pytest.approx(2.99, abs=1e-5)


def test_scales_signs_and_idle_variables_do_not_matter():
    variables = {
        "big": LogNormal(mean=2e11, cov=0.1),
        "small": LogNormal(mean=1e-7, cov=0.2),
        "idle": Normal(mean=1.0, std=1.0),
    }
    variances = np.log1p([0.01, 0.04])
    exact = (np.log(2) - variances.sum() / 2) / variances.sum() ** 0.5
    for g in "big * small - 1e4", "1e-30 * (big * small - 1e4)", "log(big * small / 1e4)":
        result = form(Formula(g, variables))
        assert result.beta == pytest.approx(exact, abs=1e-6)
        assert list(result.importance.values()) == pytest.approx(
            [*variances / variances.sum(), 0], abs=1e-4
        )
    assert form(Formula("-4 - x", {"x": Normal(mean=-10.0, cov=0.2)})).beta == pytest.approx(3)


def test_the_cost_does_not_grow_with_the_dimension():
    results = [form(Quadratic(np.array([3.0]), np.eye(1, size), 0.1 / size)) for size in (40, 4000)]
    assert results[1].model_runs <= results[0].model_runs < 200
    assert results[1].importance == pytest.approx({"first": 1, "field": 0}, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_two_ends_among_hundreds_of_components(seed):
    along = np.linspace(-1, 1, 301)
    slopes = np.column_stack([np.ones(301), along, np.zeros((301, 48))])
    slopes[100:200] = 0  # as at clamped nodes
    result = form(Quadratic(np.full(301, 5.0), slopes), seed=seed)
    assert {point.component for point in result.design_points} == {0, 300}
    assert result.system.pf == pytest.approx(1 - (1 - tail(5 / 2**0.5)) ** 2)
    assert result.model_runs < 250


def test_more_regions_than_are_searched_carry_a_warning():
    assert "more places" in form(Quadratic(np.full(60, 4.0), np.eye(60))).warnings[0]


def test_sorm_in_many_dimensions():
    bends = np.append(0, 0.15 * np.cos(np.arange(1999)) / np.arange(1, 2000) ** 0.7 + 2e-4)
    result = sorm(Quadratic(np.array([3.0]), np.eye(1, 2000), bends))
    assert result.details["pf_breitung"] == pytest.approx(
        tail(3) / np.sqrt(np.prod(1 + 3 * bends)), rel=0.05
    )
    assert result.model_runs < 350


def test_sorm_by_differences_matches_sorm_by_gradients():
    limit_state = standard(f"3 - x1 + 0.05 * {total(2, 6, 'x{}**2')} - 0.04 * x2 * x3", 6)
    assert sorm(black_box(limit_state, 6)).pf == pytest.approx(sorm(limit_state).pf, rel=1e-3)


@given(st.floats(-6, 12), st.integers(1, 30), st.floats(-20, 20), st.booleans())
def test_any_plane_under_any_rising_function(beta, size, magnitude, warped):
    alpha = np.cos(np.arange(size))
    alpha /= np.linalg.norm(alpha)
    warp = np.expm1 if warped else np.positive
    point = search(
        black_box(lambda u: 10**magnitude * warp(beta - u @ alpha), size), None, np.zeros(size)
    )
    assert point.converged
    assert point.beta == pytest.approx(beta, abs=1e-4)
    assert point.alpha == pytest.approx(alpha, abs=1e-3)
