"""Probabilities of collapse, on meshes far smaller than the default ones."""

import math
import pickle

import meshio
import numpy as np
import pytest
from collapse_problems import LOW, RANDOM, STEEP, WITH_CUT, limit_state, random_slope, slope
from scipy import stats

import sfem
from sfem.models.collapse import auto as own_auto
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.learning import Learner
from sfem.reliability.streams import normals

SMALL = {"cells": 100, "max_cells": 450}


def sampled(result):
    return result.details["sampling_mesh"]


@pytest.fixture(scope="module")
def common():
    case = random_slope(LOW, 23)
    case["model"]["mesh"]["size"] = 4.0
    return limit_state(case, cells=50, max_cells=250)


def test_a_rare_failure_lies_within_the_references_mesh_bounds():
    known = RANDOM["undrained, 2e-6"]
    result = sfem.auto(limit_state(known.case, cells=400, max_cells=1300), target_cov=0.12)
    assert result.answered and result.model_runs <= 600 and result.cov <= 0.12
    assert result.pf_interval[0] < known.by_lower and result.pf_interval[1] > known.by_upper
    assert result.pf_mesh_bounds[0] < known.by_upper and known.by_lower < result.pf_mesh_bounds[1]
    shares = [row["share of Pf"] for row in result.details["tables"]["Mechanisms at failure"]]
    assert shares == sorted(shares, reverse=True) and 0.7 < sum(shares) < 1 + 1e-9


def test_with_one_variable_the_mesh_check_gives_the_closed_form():
    known = RANDOM["one variable"]
    state = limit_state(known.case, cells=100, max_cells=900)
    result = sfem.auto(state, target_cov=0.02)
    assert result.pf == pytest.approx((known.by_upper + known.by_lower) / 2, rel=3 * result.cov)
    # The index is linear in ln F, so the sampling mesh's own F says where the check should have taken it.
    spread, at_median = math.sqrt(math.log(1.25)), state(np.zeros(1))[0]
    moved = stats.norm.isf(result.pf) - stats.norm.isf(sampled(result)["pf"])
    assert 1.444 < math.exp(at_median + spread * moved + spread**2 / 2) < 1.46
    assert result.pf_mesh_bounds[0] < result.pf < result.pf_mesh_bounds[1]


def test_the_correction_is_unbiased_even_with_a_poor_library(common):
    plain = sfem.monte_carlo(common, samples=1500)
    good = sfem.auto(common, target_cov=0.06)
    poor_tuning = own_auto.Tuning(explored=1, rounds=1, per_round=1, least_solves=10)
    setup = own_auto.library_setup(common, 0, poor_tuning)
    scores = setup.scheme.scores(common, 0, 0, 12_000).high
    error = sampled(plain)["pf"] * sampled(plain)["cov"]
    assert abs(scores.mean() - sampled(plain)["pf"]) < 3 * math.hypot(
        error, scores.std() / math.sqrt(len(scores))
    )
    assert abs(sampled(good)["pf"] - sampled(plain)["pf"]) < 3 * math.hypot(error, 0.045 * good.pf)
    assert plain.pf_mesh_bounds[0] < plain.pf < plain.pf_mesh_bounds[1]
    assert plain.cov > sampled(plain)["cov"] and any("apart" in each for each in plain.warnings)


def test_a_small_cut_far_from_the_main_slope_is_found_on_every_seed():
    state = limit_state(random_slope(WITH_CUT, 40), cells=100)
    cut, (factor,) = state.mesh.centroids[:, 0] > 50, state.factors
    learner = Learner(state, np.random.default_rng(0), counted=False)
    at_median = learner.explore(0)[0]
    shear, slopes = at_median.solutions[factor].shear[0], learner.best.tangents[factor].slopes
    assert shear @ cut < 0.05 * shear.sum()
    assert (
        slopes @ cut > 0.9 * slopes.sum(axis=1)
    ).any()  # by strengthening the main slope, with no luck needed
    for seed in range(4):
        scheme = own_auto.library_setup(state, seed, own_auto.Tuning(rounds=1, pool=200)).scheme
        scores = scheme.scores(state, seed, 0, 500)
        in_cut = state.solve(scores.points[np.argsort(-scores.weights)[:8]]).solutions[factor].shear
        assert np.mean(in_cut @ cut > 0.5 * in_cut.sum(axis=1)) > 0.5


def test_one_seed_gives_one_answer_on_any_workers_and_a_cap_holds(common):
    found = []
    for count, state in (1, common), (2, pickle.loads(pickle.dumps(common))):
        with sfem.workers(count):
            found.append(sfem.auto(state, target_cov=0.2, seed=3, max_runs=300))
    assert found[0].pf == found[1].pf and found[0].pf_mesh_bounds == found[1].pf_mesh_bounds
    assert found[0].model_runs == found[1].model_runs <= 300


def test_a_solve_that_does_not_converge_is_counted_and_never_safe(common, monkeypatch):
    solve = Bounds.solve

    def failing(self, x, *rest):
        solution = solve(self, x, *rest)
        solution.bounds[x[:, 0] > 30, 0] = np.nan
        return solution

    u = normals(0, 0, 100, common.dimension)
    fails, unsolved = (
        common.rough(u) <= 0,
        common.properties_of(common.random.values(u), 100)[:, 0] > 30,
    )
    monkeypatch.setattr(Bounds, "solve", failing)
    spoilt = sfem.monte_carlo(common, samples=100)
    assert spoilt.invalid_samples > 0
    assert spoilt.pf == pytest.approx(np.mean(fails | unsolved))
    assert (unsolved & ~fails).sum() > fails.sum() and not spoilt.answered
    assert any("could not be solved" in each for each in spoilt.warnings)


def test_form_says_what_it_leaves_out_and_no_failure_still_has_its_check(common):
    result = sfem.form(common)
    assert 1 < result.beta < 2.5 and any("Use auto" in each for each in result.warnings)
    none = sfem.monte_carlo(limit_state(random_slope(LOW, 60), **SMALL), samples=16)
    assert none.pf == 0 and none.pf_mesh_bounds[1] > none.pf_interval[1] > 0.1


def test_auto_ends_soon_on_a_body_that_cannot_fail_or_cannot_stand():
    variables = {"phi": {"distribution": "lognormal", "mean": 30, "cov": 0.1}}
    level, cut = ([[0, 0], [10, 0]], -5), ([[0, 2], [4, 2], [4, 0], [8, 0]], -2)
    for section, pf, text in (level, 0, "cannot fail"), (cut, 1, "No factor of safety"):
        case = slope(section, 0, "phi", variables=variables)
        case["model"]["mesh"]["size"] = 2.0
        result = sfem.auto(limit_state(case, cells=1, max_cells=1), samples=8)
        assert result.pf == pf and any(text in each for each in result.warnings)


def test_a_load_factor_alone_warns_that_the_slope_may_fall_by_itself():
    case = random_slope(LOW, 30) | {
        "loads": {"crane": {"on": "ground", "where": "x >= 20", "pressure": 10}}
    }
    bearing = {"bearing": {"response": "load_factor", "min": 1}}
    (warning,) = limit_state(case | {"limit_states": bearing}, cells=1).warnings
    assert "add a limit on safety_factor" in warning
    assert not limit_state(
        case | {"limit_states": bearing | case["limit_states"]}, cells=1
    ).warnings


def test_cells_that_are_coarse_for_a_field_are_reported():
    case = random_slope(LOW, 20)
    case["fields"]["c"]["length"] = 0.2
    assert any(
        "coarse" in each
        for each in sfem.monte_carlo(limit_state(case, **SMALL), samples=8).warnings
    )


def test_formulas_systems_and_observed_quantities():
    variables = {
        "c": {"distribution": "lognormal", "mean": 23, "cov": 0.2},
        "M": {"distribution": "lognormal", "mean": 1, "cov": 0.1},
        "h": {"distribution": "normal", "mean": 0, "std": 1},
    }
    case = slope(
        LOW,
        "c",
        0,
        model=SMALL,
        variables=variables,
        responses={"FS": {"response": "safety_factor"}},
    )
    case["limit_states"] = {"sliding": {"g": "M*FS - 1"}, "flood": {"g": "-h"}}
    case["analyses"] |= {"auto": {"target_cov": 0.02}}
    results = sfem.run(case)
    mean, either = results.analyses.values()
    assert mean.responses["sliding"] == pytest.approx(mean.responses["FS"] - 1)
    spread = math.sqrt(math.log(1.04) + math.log(1.01))
    sliding, flood = stats.norm.cdf(spread / 2 - math.log(1.333) / spread), 0.5
    assert either.pf == pytest.approx(sliding + flood - sliding * flood, rel=0.06)
    assert either.limit_states["sliding"].pf == pytest.approx(sliding, rel=0.25)

    state = either._limit_state
    both = sfem.monte_carlo(state, failure="sliding and flood", samples=400)
    assert both.pf == pytest.approx(sliding * flood, rel=3 * both.cov) and both.pf_mesh_bounds
    u = np.array([0.3, -0.5, 0.1])
    assert state.quantity("M*safety_factor - 1 - sliding + flood")(u) == pytest.approx(-0.1)


def test_seepage_with_random_conductivity_has_an_exact_gradient_and_still_water_is_a_table():
    case = slope(STEEP, 25, 25, model={"cells": 50, "max_cells": 50})
    case["materials"]["soil"]["conductivity"] = 1.0
    sides = {"back": {"on": "left", "level": 4}, "front": {"on": "ground", "level": 4}}
    still = limit_state(case | {"water": {"boundaries": sides}}).mean_value().responses["F"]
    table = (
        limit_state(slope(STEEP, 25, 25, model={"max_cells": 50}, water={"table": 4}))
        .mean_value()
        .responses["F"]
    )
    assert still == pytest.approx(table, rel=0.02)

    case["materials"]["soil"]["conductivity"] = "k"
    case["fields"] = {
        "k": {
            "distribution": "lognormal",
            "mean": 1,
            "cov": 1,
            "correlation": "gaussian",
            "length": 6,
        }
    }
    sides["back"]["level"], sides["front"]["level"] = 9, 1
    state = limit_state(case | {"water": {"boundaries": sides}})
    u = np.random.default_rng(0).standard_normal(state.dimension)
    g, (gradient,) = state.gradient(u)
    way = gradient / np.linalg.norm(gradient)
    up, down = state([u + 0.05 * way, u - 0.05 * way])
    assert gradient @ way == pytest.approx((up - down) / 0.1, rel=0.03)
    assert g[0] < math.log(table)

    case["materials"]["soil"]["cohesion"] = "20 + k"
    with pytest.raises(sfem.InputError, match="field of the seepage"):
        limit_state(case | {"water": {"boundaries": sides}})


def test_a_run_is_reported_and_resumed(tmp_path, command):
    from cases import written

    case = random_slope(STEEP, 10, 30, model=SMALL) | {"analyses": {"auto": {"target_cov": 0.2}}}
    path = written(tmp_path, case | {"water": {"table": 1.0}})
    code, printed = command("run", path, "--out", tmp_path)
    assert code == 0 and "no tension cut-off" in printed
    drawn = {each.stem for each in (tmp_path / "figures").iterdir()}
    assert drawn >= {"setup", "bounds", "mechanism", "failure-mechanisms", "distribution"}
    means, failure = (meshio.read(tmp_path / name) for name in ("results.vtu", "failure.vtu"))
    assert means.point_data["pore_pressure_at_means"] == pytest.approx(
        9.81 * np.maximum(1 - means.points[:, 1], 0)
    )
    assert means.cell_data["friction_at_means"][0] == pytest.approx(30)
    assert means.cell_data["field_c_mean"][0] == pytest.approx(10)
    for each, label in (means, "at_means"), (failure, "mechanism_1"):
        velocities, levels = (
            each.cell_data[f"velocity_{label}"][0],
            each.points[each.cells[0].data, 1].mean(axis=1),
        )
        assert velocities[:, 0].max() > 0.5 > 10 * np.abs(velocities[levels < -3]).max()
    assert failure.cell_data["field_c_mean_at_failure"][0].min() < 8
    first = sfem.load_results(tmp_path).analyses["auto"]
    assert command("run", path, "--out", tmp_path, "--resume")[0] == 0
    again = sfem.load_results(tmp_path).analyses["auto"]
    assert (again.pf, again.pf_mesh_bounds) == (first.pf, first.pf_mesh_bounds)
