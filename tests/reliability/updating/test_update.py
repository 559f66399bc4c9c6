import numpy as np
import pytest
from scipy import stats

import sfem
from sfem.basics.errors import AnalysisError, InputError
from sfem.reliability.sampling.run import NONE_FAILED
from sfem.reliability.updating.events import Evidence, Fixed, Joint, Observation, Term
from sfem.reliability.updating.transport import Transported, fitted_transport
from sfem.reliability.updating.update import update
from sfem.study.observations import ObservationTable

R_AND_S = {"R": sfem.Normal(mean=10, std=1.5), "S": sfem.Normal(mean=5, std=1)}
SETTLEMENT = f"p * ({' + '.join(f'0.5 / E{cell}' for cell in range(20))})"


def simple(text, **options):
    return sfem.Formula(text, R_AND_S, **options)


def bar(text):
    """20 cells of a lognormal field, with a scale of fluctuation of 2 m in its logarithm."""
    variables = {f"E{cell}": sfem.LogNormal(mean=20, cov=0.3) for cell in range(20)}
    pairs = {
        (f"E{i}", f"E{j}"): (1.09 ** np.exp((i - j) / 2) - 1) / 0.09
        for j in range(20)
        for i in range(j)
    }
    return sfem.Formula(
        text, variables | {"p": sfem.LogNormal(mean=0.1, cov=0.1)}, correlations=pairs
    )


def by_quadrature(likelihood):
    r = np.linspace(0, 20, 200_001)
    weights = stats.norm.pdf(r, 10, 1.5) * likelihood(r)
    return weights @ stats.norm.sf(r - 5) / weights.sum()


def assert_meets(result, exact, cov=0.05):
    assert result.answered and result.cov <= 1.1 * cov
    assert result.pf == pytest.approx(exact, rel=3.5 * cov)
    assert result.pf_interval[1] / result.pf_interval[0] == pytest.approx(
        np.exp(3.92 * result.cov), rel=0.05
    )


@pytest.mark.parametrize("method", [sfem.auto, sfem.importance_sampling, sfem.subset])
@pytest.mark.parametrize(
    ("observation", "exact"),
    [
        (Observation(simple("R"), measured=9, error=0.5), 1.0595e-4),
        (Observation(simple("R - S"), given={"S": 8}), 5.7432e-5),
    ],
)
def test_a_resistance_that_is_measured_or_proved(method, observation, exact):
    result = update(simple("R - S"), {"seen": observation}, method=method, target_cov=0.07)
    assert_meets(result, exact, 0.07)
    assert (
        result.details["prior"]["pf"] == pytest.approx(2.7728e-3, rel=0.25)
        and result.warnings == ()
    )


@pytest.mark.parametrize(
    ("seen", "exact"),
    [
        ({"measured": 0.032, "error": 0.002, "given": {"p": 0.05}}, 1.0319e-2),
        ({"measured": 0.025, "error": 0.002, "given": {"p": 0.05}}, 5.3536e-5),
        ({"given": {"p": 0.12}}, 1.5256e-3),
        (
            {"measured": 0.028, "error": 1e-6, "given": {"p": 0.05}},
            stats.lognorm.sf(1 / 7, np.log(1.01) ** 0.5, 0, 0.1 / 1.01**0.5),
        ),
    ],
)
def test_a_bar_whose_settlement_is_seen(seen, exact):
    margin = bar(f"0.08 - {SETTLEMENT}")
    result = update(
        margin, {"seen": Observation(bar(SETTLEMENT) if "error" in seen else margin, **seen)}
    )
    assert_meets(result, exact)
    assert result.details["prior"]["pf"] == pytest.approx(7.0833e-3, rel=0.18)
    assert (margin(result.failure_points) <= 0).all()


def test_a_precise_measurement_costs_no_more_than_a_rough_one():
    runs = [
        update(simple("R - S"), {"a": Observation(simple("R"), measured=9, error=error)}).model_runs
        for error in (0.5, 1e-4)
    ]
    assert runs[1] < 1.5 * runs[0] < 20_000


def test_a_measurement_with_two_branches_keeps_both():
    result = update(
        simple("R - S"), {"a": Observation(simple("abs(R - 9.8)"), measured=1.5, error=0.2)}
    )
    assert_meets(result, by_quadrature(lambda r: stats.norm.pdf(abs(r - 9.8), 1.5, 0.2)))


def test_a_measurement_and_a_condition_together_with_each_limit_states_own_pf():
    seen = {"a": Observation(simple("R"), measured=8, error=1), "b": Observation(simple("R - 7"))}
    result = update(
        simple({"breaks": "R - S", "large": "7.5 - S"}),
        seen,
        method=sfem.monte_carlo,
        samples=400_000,
    )
    exact = by_quadrature(lambda r: stats.norm.pdf(r, 8, 1) * (r > 7))
    assert result.limit_states["breaks"].pf == pytest.approx(exact, rel=0.12)
    assert result.limit_states["large"].pf == pytest.approx(stats.norm.sf(2.5), rel=0.12)


def test_a_condition_that_was_rare():
    result = update(simple("R - S"), {"a": Observation(simple("6 - R"))})
    assert_meets(result, by_quadrature(lambda r: r < 6))
    assert "very unlikely" in result.warnings[0]


@pytest.mark.parametrize(
    ("seen", "warning"),
    [
        ([("R", 4, 0.5)], "'0' is very unlikely under the model, which expects 7"),
        ([("R", 9, 0.1), ("R", 11, 0.1)], "contradict each other"),
        ([("3 + 0 * R", 3, 0.1)], "depends on nothing that is random"),
    ],
)
def test_warnings(seen, warning):
    observations = {
        str(n): Observation(simple(of), measured=value, error=sd)
        for n, (of, value, sd) in enumerate(seen)
    }
    assert warning in update(simple("R - S"), observations, target_cov=0.2).warnings[0]


def test_the_impossible_and_the_mismatched_are_refused():
    with pytest.raises(AnalysisError, match="impossible"):
        update(simple("R - S"), {"a": Observation(simple("-1 - R**2"))}, max_runs=50_000)
    with pytest.raises(InputError, match=r"observations\.a: must have the variables"):
        update(simple("R - S"), {"a": Observation(bar("p"))})
    with pytest.raises(InputError, match="needs its error"):
        Observation(simple("R"), measured=9)


def test_max_runs_covers_every_stage():
    result = update(
        simple("R - S"), {"a": Observation(simple("R"), measured=9, error=0.5)}, max_runs=2000
    )
    assert result.model_runs <= 2000 and result.pf_interval[0] < 1.0595e-4 < result.pf_interval[1]


def test_fixing_a_variable_leaves_those_correlated_with_it_alone():
    u, pair = np.random.default_rng(0).standard_normal((5, 2)), {"correlations": {("R", "S"): 0.7}}
    assert Fixed(simple("S + 100 * R", **pair), {"R": 8})(u) == pytest.approx(
        simple("S + 800", **pair)(u)
    )


def test_a_rare_branch_of_the_posterior_that_holds_all_of_pf():
    seen = Observation(simple("abs(R - 7.5)"), measured=3, error=0.1)
    exact = by_quadrature(lambda r: stats.norm.pdf(np.abs(r - 7.5), 3, 0.1))
    assert_meets(update(simple("R - S"), {"size": seen}, target_cov=0.1), exact, 0.1)


def test_a_gauge_that_is_rarely_faulty():
    variables = R_AND_S | {"U": sfem.Uniform(lower=0.0, upper=1.0)}
    seen = Observation(sfem.Formula("R + where(U < 1e-3, 5, 0)", variables), measured=11, error=0.3)
    exact = by_quadrature(
        lambda r: 0.999 * stats.norm.pdf(r, 11, 0.3) + 1e-3 * stats.norm.pdf(r, 6, 0.3)
    )
    result = update(sfem.Formula("R - S", variables), {"gauge": seen}, target_cov=0.1)
    assert result.answered and result.pf == pytest.approx(exact, rel=0.35)


def test_gradients():
    margin, seen = bar(f"0.08 - {SETTLEMENT}"), Fixed(bar(SETTLEMENT), {"p": 0.05})
    terms, rng = [Term(seen, 0.03, 1e-4), Term(bar("E3 - 18"), None, 5.0)], np.random.default_rng(0)
    transport = fitted_transport(terms[:1], 2 * rng.standard_normal((40, 21)))
    for state, error in (
        (Joint(margin, Evidence(margin, terms, 30.0), 0.01), 1e-6),
        (Transported(margin, transport), 0.05),
    ):
        u, along = rng.standard_normal((2, 30, state.dimension))
        slopes = (state(u + 1e-6 * along) - state(u - 1e-6 * along)) / 2e-6
        assert (state.gradient(u)[1] * along).sum(axis=1) == pytest.approx(
            slopes, abs=error * np.abs(slopes).max()
        )


@pytest.mark.parametrize(
    "condition", ["R > S", "S <= R < 11", "not (R < 9 or S >= 6)", "R > 9 and (S < 5 or R - S > 4)"]
)
def test_a_condition_becomes_a_margin(condition):
    u = np.random.default_rng(0).standard_normal((200, 2))
    assert (
        (simple(ObservationTable(holds=condition).quantity())(u) > 0) == simple(condition)(u)
    ).all()


def test_a_bound_is_replaced_by_its_code_and_not_by_its_words():
    model = simple("R + 100")
    lookalike = str(NONE_FAILED(high=0.5))
    model.warnings = (lookalike,)
    result = update(
        model, {"held": Observation(simple("R - S"))}, method=sfem.monte_carlo, samples=200
    )
    bounds = [warning for warning in result.warnings if NONE_FAILED.matches(warning)]
    assert [bound.figures["high"] for bound in bounds] == [result.pf_interval[1]]
    assert lookalike in result.warnings
