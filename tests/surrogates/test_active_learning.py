import numpy as np
import pytest
from known_problems import PUBLIC, standard
from scipy import special
from surrogates.small_models import plate

from sfem.basics.errors import AnalysisError, InputError, Interrupted
from sfem.models.formula import Formula
from sfem.models.function import Function
from sfem.probability.marginals import LogNormal, Normal
from sfem.runtime.parallel import journalled, workers
from sfem.study.run import run
from sfem.surrogates.active_learning import active_learning
from sfem.surrogates.population import Population

UNIT = Normal(mean=0.0, std=1.0)


def black_box(g, count, **options):
    """A function of standard normals, and the list of its calls."""
    calls = []
    return Function(lambda x: calls.append(x.copy()) or g(x), [UNIT] * count, **options), calls


def assert_right(result, pf, most=120):
    assert result.status == "converged" and result.model_runs <= most
    assert result.pf == pytest.approx(pf, rel=0.12) and result.cov <= 0.05
    assert not result.warnings


@pytest.mark.parametrize("name", ["FourBranch", "RP111", "RP107", "RP31"])
def test_public_problems_as_black_boxes_whose_output_has_six_digits(name):
    formula = PUBLIC[name].limit_state
    model, calls = black_box(
        lambda u: float(f"{formula._margins(u[None])[0]:.6g}"), formula.dimension
    )
    result = active_learning(model)
    assert_right(result, PUBLIC[name].pf)
    assert result.model_runs == len(calls) == result.samples


def test_limit_states_in_unlike_units_get_a_process_and_a_pf_each():
    result = active_learning(
        Formula({"sag": "1e-4 * (3.2 - a)", "yield": "1e6 * (3 - b)"}, dict.fromkeys("ab", UNIT))
    )
    sag, stress = special.ndtr([-3.2, -3.0])
    assert_right(result, sag + stress, 60)
    assert result.limit_states["sag"].pf == pytest.approx(sag, rel=0.12)
    assert result.importance["b"] == pytest.approx(stress / (sag + stress), abs=0.06)


def test_a_parallel_system_is_learnt_member_by_member():
    model = Formula({"left": "2 - a", "right": "1e3 * (2 - b)"}, dict.fromkeys("ab", UNIT))
    assert_right(active_learning(model, failure="left and right"), special.ndtr(-2) ** 2, 50)


def test_a_probe_finds_a_mode_that_the_margin_hides_until_it_fails():
    model, _ = black_box(lambda x: min(1e-3 * (4.5 - x[0]), 3.5 - x[1]), 2)
    result = active_learning(model, max_runs=80)
    assert result.pf_interval[0] < special.ndtr(-3.5) < result.pf_interval[1]
    assert result.pf > 20 * special.ndtr(-4.5)


@pytest.mark.parametrize(("depth", "converges"), [(1.0, True), (5.0, False)])
def test_a_wrong_forecast_fails_the_check_if_it_was_confident(depth, converges, monkeypatch):
    check_rows = Population.check_rows

    def with_a_wrong_forecast(population, count):
        rows = check_rows(population, count)
        deepest = rows[population.depth[rows].argmin()]
        population.depth[deepest] = depth  # this point fails, but is forecast as safe
        return rows

    monkeypatch.setattr(Population, "check_rows", with_a_wrong_forecast)
    result = active_learning(standard("3 - x1", 2), max_runs=45)
    assert result.pf == pytest.approx(special.ndtr(-3), rel=0.12)
    assert result.answered == converges
    assert ("before Pf could be checked" in result.status) != converges


@pytest.mark.parametrize("seed", range(2))
def test_a_probe_beside_the_limit_finds_a_load_too_small_to_fail_alone(seed):
    model, _ = black_box(
        lambda u: 5 - 0.8 * u[0] - 0.6 * u[1] - 2.2 * (u[2] < special.ndtri(1e-3)), 3
    )
    result = active_learning(model, target_cov=0.1, seed=seed)
    assert 1 / 1.6 < result.pf / (special.ndtr(-5) + 1e-3 * special.ndtr(-2.8)) < 1.6


def test_a_field_is_served_through_its_modes_or_refused_before_any_run():
    assert active_learning(plate()).pf == pytest.approx(2.741e-4, rel=0.12)
    with pytest.raises(InputError, match=r"stiffness has 144.*'modes'"):
        active_learning(plate(cells=12, modes=None, gaussian_modes=None, expansion=None))


@pytest.mark.parametrize("most", [1, 5, 14])
def test_max_runs_is_a_cap_and_the_status_says_when_it_bites(most):
    model, calls = black_box(lambda x: 4 - x[0] - x[1] ** 2 / 5 + np.sin(x[2]), 3)
    result = active_learning(model, max_runs=most)
    assert len(calls) == result.model_runs <= most
    assert "max_runs" in result.status


def test_a_model_that_never_fails_gives_only_a_bound():
    result = active_learning(standard("30 - x1 - x2", 2))
    assert (
        "only an upper bound" in result.status
        and result.pf_interval[1] < 1e-12
        and result.model_runs < 50
    )


@pytest.mark.parametrize("on_error", ["bracket", "fail", "safe"])
def test_runs_with_no_answer_count_as_the_model_asks(on_error):
    model, _ = black_box(lambda x: 2.5 - x[0] if x[1] < 2.5 else 1 / 0, 2, on_error=on_error)
    result, one = active_learning(model, max_runs=100, target_cov=0.1), special.ndtr(-2.5)
    assert result.pf == pytest.approx(one if on_error == "safe" else 2 * one, rel=0.25)
    assert (result.pf_interval[0] < one) == (on_error != "fail")
    assert result.invalid_samples and "ZeroDivisionError" in result.warnings[0]


def test_a_model_that_always_crashes_is_given_up_at_once():
    model, calls = black_box(lambda x: 1 / 0, 2)
    result = active_learning(model)
    assert result.pf is None and "ZeroDivisionError" in result.status and len(calls) < 10
    with pytest.raises(AnalysisError):
        active_learning(black_box(lambda x: np.nan, 2, on_error="raise")[0])


class Journal(dict):
    recall, record = dict.get, dict.__setitem__

    def __bool__(self):
        return True


def test_a_resumed_analysis_repeats_no_run_and_gives_the_same_answer_on_other_workers():
    def margin(x):
        if len(calls) == stop:
            raise KeyboardInterrupt
        return 3 - x[0] + x[1] ** 2 / 4

    journal, stop = Journal(), 0
    model, calls = black_box(margin, 2, thread_safe=True)
    with workers(2):
        whole = active_learning(model, seed=3)
    calls.clear()
    model, calls = black_box(margin, 2)
    stop = 20
    with workers(1), journalled(journal), pytest.raises(Interrupted) as stopped:
        active_learning(model, seed=3)
    assert stopped.value.result.status == "interrupted" and stopped.value.result.pf
    stop = 0
    with workers(3), journalled(journal):
        resumed = active_learning(model, seed=3)
    assert (resumed.pf, resumed.model_runs) == (whole.pf, whole.model_runs)
    assert len(calls) == whole.model_runs + 1  # the one that was cut short


def test_a_case_names_it_with_its_options():
    variables = {
        name: {"distribution": "lognormal", "mean": mean, "cov": 0.1}
        for name, mean in (("R", 2), ("S", 1))
    }
    analyses = {"a": {"method": "active_learning", "max_runs": 70, "batch": 2}}
    case = {
        "model": {"type": "formula"},
        "variables": variables,
        "limit_states": {"g": {"g": "R - S"}},
    }
    result = run(case | {"analyses": analyses})["a"]
    assert_right(result, special.ndtr(-np.log(2) / np.sqrt(2 * np.log(1.01))), 70)
    assert result.details["batch"] == 2


@pytest.mark.parametrize(
    "options", [{"batch": 0}, {"batch": 1.5}, {"max_runs": -1}, {"target_cov": 5}, {"seed": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        active_learning(Formula("R - 1", {"R": LogNormal(mean=2.0, cov=0.1)}), **options)
