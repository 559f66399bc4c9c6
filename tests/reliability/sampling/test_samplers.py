import pickle
import tracemalloc

import numpy as np
import pytest
from hard_problems import NAMES, assert_near, black_box, hard, tail, total
from known_problems import PUBLIC, standard
from scipy import stats

from sfem.basics.errors import AnalysisError, InputError, Interrupted
from sfem.models.formula import Formula
from sfem.probability.marginals import LogNormal, Normal
from sfem.reliability.sampling.auto import auto
from sfem.reliability.sampling.directional import directional
from sfem.reliability.sampling.importance_sampling import importance_sampling
from sfem.reliability.sampling.line_sampling import line_sampling
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.reliability.sampling.subset import subset
from sfem.runtime.parallel import workers

SAMPLERS = [monte_carlo, importance_sampling, subset, line_sampling, directional, auto]
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


pytestmark = pytest.mark.usefixtures("one_worker")


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "ParaboloidShell"])
def test_auto_on_the_public_problems(name):
    problem = PUBLIC[name]
    result = auto(problem.limit_state)
    assert_near(result, problem.pf, problem.error)
    assert result.cov <= 0.05
    assert result.model_runs < 150_000
    assert not result.warnings
    assert result.details["chosen"].replace("_", " ") in result.notes[0].lower()


def test_auto_on_a_thin_shell():
    problem = PUBLIC["ParaboloidShell"]
    assert_near(auto(problem.limit_state, target_cov=0.12), problem.pf)


@pytest.mark.parametrize("name", NAMES)
def test_auto_on_the_hard_problems(name):
    limit_state, pf = hard(name)
    assert_near(auto(limit_state, target_cov=0.1), pf)


@pytest.mark.parametrize("sampler", SAMPLERS[1:5])
@pytest.mark.parametrize("name", ["islands", "slab", "plateau", "gumbel", "product"])
def test_the_other_samplers_on_hard_problems(sampler, name):
    limit_state, pf = hard(name)
    assert_near(sampler(limit_state, target_cov=0.13), pf)


@pytest.mark.parametrize("sampler", [importance_sampling, line_sampling])
def test_regions_that_were_never_found_still_count(sampler):
    limit_state, pf = hard("any of 50")
    assert_near(sampler(limit_state, target_cov=0.07), pf)


@every_sampler
def test_intervals_cover(sampler):
    limit_state = standard("2.2 - abs(x1 + 0.1 * x2**2)", 2)
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    pf = (tail(2.2 - 0.1 * x**2) + tail(2.2 + 0.1 * x**2)) @ weights / weights.sum()
    intervals = [sampler(limit_state, samples=500, seed=seed).pf_interval for seed in range(100)]
    assert (
        sum(low <= pf <= high for low, high in intervals) >= 89
    )  # 95% gives fewer once in 200 times
    assert np.median([high / low for low, high in intervals]) < 4  # counting 15 failures gives 3


def test_the_error_of_subset_simulation_is_the_scatter_of_its_answers():
    results = [subset(standard("4 - x1", 3), samples=1000, seed=seed) for seed in range(60)]
    errors = np.array([result.pf for result in results]) - tail(4)
    assert errors.std() == pytest.approx(
        np.sqrt(np.mean([(result.pf * result.cov) ** 2 for result in results])), rel=0.25
    )
    assert abs(errors.mean()) < 3 * errors.std() / 60**0.5


@every_sampler
def test_a_failing_origin(sampler):
    result = sampler(standard("-1 - x1", 2), samples=2000)
    assert_near(result, tail(-1))
    assert result.beta == pytest.approx(-1, abs=0.12)


def test_a_target_holds_for_the_chance_of_survival_too():
    assert auto(standard("-2.5 - x1", 1)).beta == pytest.approx(-2.5, abs=0.06)


@every_sampler
def test_every_sample_fails(sampler):
    result = sampler(standard("-1 - x1**2", 2))
    assert (result.pf, result.beta, result.answered) == (1, None, True)
    assert 0.98 < result.pf_interval[0] < result.pf_interval[1] == 1
    assert "Every sample failed" in result.warnings[-1]


@every_sampler
@pytest.mark.parametrize("g", ["1 + x1**2", "1 + 0 * x1", "exp(x1)"])
def test_impossible_failure_gives_a_bound(sampler, g):
    result = sampler(standard(g, 2), samples=2000)
    assert (result.pf, result.beta, result.cov) == (0, None, None)
    assert result.pf_interval == pytest.approx((0, 1 - 0.025 ** (1 / 2000)))
    assert "No sample failed" in result.warnings[-1]
    assert result.model_runs < 60_000


def test_impossible_failure_ends_without_a_cap():
    result = auto(standard("1 + x1**2", 1))
    assert not result.answered
    assert result.model_runs < 1.1e6
    assert result.pf_interval[1] < 1e-5


@every_sampler
def test_points_with_no_answer(sampler):
    def run(on_error):
        return sampler(standard("2 - x1 + 0 * sqrt(1.6 - x2)", 2, on_error=on_error), samples=6000)

    safe, fail = tail(2) * tail(-1.6), 1 - tail(-2) * tail(-1.6)
    assert_near(run("safe"), safe)
    assert_near(run("fail"), fail)
    both = run("bracket")
    assert_near(both, fail, answered=False)  # 70% of it comes from those points
    assert 0.6 * safe < both.pf_interval[0] < 1.05 * safe
    assert (
        f"{both.invalid_samples:,} of 6,000 samples give the formula no value" in both.warnings[-1]
    )
    share = float(both.warnings[-1].split("make up ")[1].split("%")[0]) / 100
    assert share == pytest.approx(1 - safe / fail, abs=0.1)
    with pytest.raises(AnalysisError, match="no value"):
        run("raise")


@pytest.mark.parametrize("sampler", [line_sampling, directional])
def test_a_thin_failure_before_points_with_no_answer(sampler):
    result = sampler(standard("sqrt(3 - x1) - 0.4 + 0 * x2", 2), samples=2000)
    assert_near(result, tail(2.84), answered=False)
    assert result.details["unsolved_share"] == pytest.approx(tail(3) / tail(2.84), abs=0.05)
    assert result.pf_interval[0] == pytest.approx(tail(2.84) - tail(3), rel=0.2)


@every_sampler
def test_scales_signs_and_idle_variables(sampler):
    variables = {
        "big": Normal(mean=-2e11, cov=0.1),
        "small": LogNormal(mean=1e-7, cov=0.1),
        "idle": Normal(mean=0.0, std=1.0),
    }
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    pf = tail((2e11 - 1.4e4 / variables["small"].from_normal(x)) / 2e10) @ weights / weights.sum()
    result = sampler(Formula("-big * small - 1.4e4", variables))
    assert_near(result, pf)
    assert result.importance == pytest.approx({"big": 0.6, "small": 0.4, "idle": 0}, abs=0.07)


def test_importance_without_design_points_sees_both_sides():
    assert monte_carlo(standard("2.5 - abs(x2)", 3)).importance == pytest.approx(
        {"x1": 0, "x2": 1, "x3": 0}, abs=0.02
    )


@every_sampler
def test_one_answer_on_any_workers_and_after_pickling(sampler):
    limit_state = standard("2.5 - abs(x1) + 0.1 * x2**2", 2)
    one = sampler(limit_state, target_cov=0.04, seed=3)
    with workers(3):
        three = sampler(pickle.loads(pickle.dumps(limit_state)), target_cov=0.04, seed=3)
    assert (one.pf, one.history, one.model_runs) == (three.pf, three.history, three.model_runs)
    assert one.history[-1] == (one.samples, one.pf, *one.pf_interval)
    assert (limit_state(one.failure_points) <= 0).all()
    assert sampler(limit_state, target_cov=0.04, seed=4).pf != one.pf


def test_samples_are_common_to_models_whatever_their_batches():
    small = standard("2 - x1", 3)
    small.batch_size = 37
    assert (
        monte_carlo(small, samples=5001).pf == monte_carlo(standard("2 - x1", 3), samples=5001).pf
    )
    ratios = [
        importance_sampling(standard(f"{b} - x1", 3), samples=2000).pf / tail(b)
        for b in (3, 3.01, 3.02)
    ]
    assert np.ptp(ratios) < 0.02  # the cov of each is 0.045


@every_sampler
def test_runs_are_counted_and_warnings_repeated(sampler):
    calls = []
    limit_state = black_box(lambda u: calls.append(len(u)) or 2.5 - u[:, 0], 2)
    limit_state.warnings = ("The mesh is coarse.",)
    result = sampler(limit_state, target_cov=0.1)
    assert result.model_runs == sum(calls)
    assert result.warnings == limit_state.warnings


def test_samples_cap_a_target():
    result = monte_carlo(standard("2 - x1", 1), samples=1000, target_cov=0.01)
    assert (result.samples, result.answered) == (1000, False)
    failures = round(result.pf * 1000)
    assert result.pf_interval == pytest.approx(stats.binomtest(failures, 1000).proportion_ci())


def test_failure_points_follow_the_probability():
    points = importance_sampling(
        standard("min(3 - x1, 3.4 + x1)", 2), samples=20_000
    ).failure_points
    assert np.mean(points[:, 0] > 0) == pytest.approx(tail(3) / (tail(3) + tail(3.4)), abs=0.08)
    assert np.abs(points[points[:, 0] > 0, 0]).mean() == pytest.approx(
        stats.norm.pdf(3) / tail(3), abs=0.07
    )


@every_sampler
@pytest.mark.parametrize("allowed", [0, 12_000])
def test_ctrl_c_gives_what_is_known(sampler, allowed):
    calls = []

    def margin(u):
        calls.append(len(u))
        if sum(calls) > allowed:
            raise KeyboardInterrupt
        return 2 - u[:, 0]

    with pytest.raises(Interrupted) as stop:
        sampler(black_box(margin, 2), samples=100_000)
    assert stop.value.result.status == "interrupted"
    assert stop.value.result.pf == (pytest.approx(tail(2), rel=0.3) if allowed else None)


def test_memory_does_not_grow():
    def peak(samples):
        tracemalloc.start()
        monte_carlo(standard(f"1 - {total(1, 4)}", 4), samples=samples)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(600_000) < 1.3 * peak(60_000)


@pytest.mark.parametrize(
    "options", [{"samples": 0}, {"samples": 2.5}, {"target_cov": 5}, {"seed": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        auto(standard("3 - x1", 1), **options)


@every_sampler
def test_a_single_sample_claims_next_to_nothing(sampler):
    low, high = sampler(standard("1 - x1 + 0.3 * x2**2", 2), samples=1).pf_interval
    assert low < 0.11 < high
