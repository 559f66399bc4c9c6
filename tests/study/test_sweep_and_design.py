import csv
import json

import numpy as np
import pytest
from scipy.stats import norm

import sfem
from cases import LINEAR, changed, written
from sfem.report.summary import target_check
from sfem.study.run import Study

MEAN = "variables.R.mean"
TWO_SIDED = {
    "model": {"type": "formula"},
    "definitions": {"limit": 3.0},
    "variables": {"X": {"distribution": "normal", "mean": 0.0, "std": 1.0}},
    "limit_states": {"up": {"g": "limit - X"}, "down": {"g": "limit + X"}},
    "analyses": {"form": {"method": "form"}},
}


def test_a_sweep_over_two_keys_meets_the_closed_form():
    table = sfem.sweep(
        LINEAR, {MEAN: np.array([8.0, 12.0]), "variables.S.std": [1, 2]}, only="form"
    )
    expected = [(mean - 5) / np.hypot(1.5, std) for mean in (8, 12) for std in (1, 2)]
    assert [row["beta"] for row in table.rows] == pytest.approx(expected, abs=1e-6)


def test_points_share_their_random_numbers():
    table = sfem.sweep(LINEAR, {MEAN: np.linspace(10, 10.02, 9)}, only="sampling")
    steps = np.diff([row["pf"] for row in table.rows])
    assert (steps <= 0).all() and steps.sum() < 0


def test_a_point_that_fails_does_not_stop_the_rest(tmp_path, command):
    code, _ = command(
        "sweep", written(tmp_path), "variables.R.std=1,-1,2", "--only", "form", "--out", tmp_path
    )
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines()))
    assert code == 3
    assert [row["status"].partition(":")[0] for row in rows] == [
        "converged",
        "refused",
        "converged",
    ]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_key_lists_the_nearest(tmp_path, command):
    code, printed = command("sweep", written(tmp_path), "variables.R.maen=1,2")
    assert code == 2 and "Did you mean 'mean'" in printed
    assert not (tmp_path / "case-results").exists()


def test_text_in_a_csv_is_no_spreadsheet_formula(tmp_path):
    sfem.sweep(changed(LINEAR, analyses={"=1+1": {"method": "form"}}), {MEAN: [9]}).save(
        tmp_path / "s.csv"
    )
    assert ",'=1+1," in (tmp_path / "s.csv").read_text("utf-8")


def test_design_finds_the_closed_form(tmp_path, command):
    code, _ = command(
        "design", written(tmp_path), MEAN, "--beta", 3, "--between", 6, 20, "--out", tmp_path
    )
    found = json.loads((tmp_path / "design.json").read_text("utf-8"))
    assert code == 0 and found["format"] == 1
    assert (found["value"], found["beta"]) == pytest.approx((12.5, 3), abs=2e-3)


def test_design_by_sampling_copes_with_an_end_where_nothing_fails():
    found = sfem.design(LINEAR, MEAN, beta=2, between=(6, 40), only="sampling")
    assert found.value == pytest.approx(10, abs=0.2)
    assert (
        sfem.run(LINEAR, overrides={MEAN: found.value}, only="sampling")["sampling"].beta
        == found.beta
    )


@pytest.mark.parametrize("analysis", ["form", "sampling"])
@pytest.mark.parametrize("beta", [1.0, 1.7, 2.4])
def test_a_run_at_the_printed_design_meets_the_target(analysis, beta):
    printed = repr(sfem.design(LINEAR, MEAN, beta=beta, between=(6, 20), only=analysis)).split()[2]
    results = sfem.run(LINEAR, overrides={MEAN: float(printed)}, only=analysis)
    assert target_check(results, beta).word.startswith("met")
    assert float(printed) == pytest.approx(5 + 2.5 * beta, abs=0.3)


def test_design_draws_in_an_end_at_which_there_is_no_index():
    blank_above_30 = {"variables.K": {"distribution": "normal", "mean": 0, "std": 0.01}}
    case = changed(LINEAR, limit_states={"margin": {"g": "R + K - S + 0 * sqrt(30 - K)"}})
    found = sfem.design(
        case, "variables.K.mean", beta=3, between=(0, 100), overrides=blank_above_30, only="form"
    )
    assert found.value == pytest.approx(2.5, abs=2e-3)


def test_a_range_that_misses_the_target_gives_both_ends(tmp_path, command):
    code, printed = command("design", written(tmp_path), MEAN, "--beta", 5, "--between", 7.5, 10)
    assert code == 2 and "1.000 at 7.5 and 2.000 at 10" in printed


def test_design_can_be_repeated_over_another_key(tmp_path, command):
    options = (
        "--beta",
        2,
        "--between",
        6,
        20,
        "--over",
        "variables.S.mean=4,6",
        "--only",
        "form",
        "--out",
        tmp_path,
    )
    assert command("design", written(tmp_path), MEAN, *options)[0] == 0
    rows = csv.DictReader((tmp_path / "designs.csv").read_text("utf-8").splitlines())
    assert [float(row[MEAN]) for row in rows] == pytest.approx([9, 11], abs=2e-3)


def test_a_sweep_leads_with_the_system_and_labels_the_nearest_point(tmp_path, command):
    _, printed = command(
        "sweep", written(tmp_path, TWO_SIDED), "definitions.limit=2,3", "--out", tmp_path
    )
    row = list(csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines()))[1]
    assert list(row)[2:4] == ["system_beta", "system_pf"] and row["pf_of"] == "nearest design point"
    assert [float(row["system_pf"]), float(row["pf"])] == pytest.approx(
        [2 * norm.sf(3), norm.sf(3)], rel=1e-4
    )
    assert "0.0027" in printed and "0.00135" not in printed and "nearest point's beta" in printed


def test_a_sweep_draws_the_systems_fragility_curve():
    limits = [0.5, 1.0, 2.0]
    axes = sfem.plot(sfem.sweep(TWO_SIDED, {"definitions.limit": limits})).axes[1]
    assert (axes.get_ylabel(), axes.get_yscale()) == ("failure probability Pf", "linear")
    assert axes.lines[0].get_ydata() == pytest.approx(2 * norm.sf(limits), rel=1e-4)


def test_design_meets_the_target_with_the_system_and_says_that_form_is_unchecked():
    found = sfem.design(TWO_SIDED | {"target_beta": 3.8}, "definitions.limit", between=(1, 6))
    assert found.value == pytest.approx(norm.isf(norm.sf(3.8) / 2), abs=2e-3)
    assert found.nearest_point_beta == pytest.approx(found.value) and "FORM alone" in repr(found)
    assert not sfem.design(LINEAR, MEAN, beta=1, between=(6, 20)).warnings


def test_design_and_sweep_take_a_model_built_in_python():
    def build(mean):
        return sfem.Formula(
            "R - S", {"R": sfem.Normal(mean=mean, std=1.5), "S": sfem.Normal(mean=5, std=2)}
        )

    found = sfem.design(build, beta=3, between=(6, 20), method=["form", sfem.auto])
    assert found.value == pytest.approx(12.5, abs=2e-3) and found.others["auto"] == pytest.approx(
        3, abs=0.06
    )
    assert sfem.sweep(build, {"mean": [10]}, method="form").rows[0]["system_beta"] == pytest.approx(
        2
    )
    for wrong in (
        {"case": build(10)},
        {"case": lambda: 0},
        {"case": float},
        {"method": "from"},
        {"between": 6},
    ):
        with pytest.raises(sfem.InputError):
            sfem.design(**{"case": build, "beta": 3, "between": (6, 20)} | wrong)


def test_a_second_sweep_keeps_the_first(tmp_path, command):
    for mean in (9, 11):
        command("sweep", written(tmp_path), f"{MEAN}={mean}", "--only", "form", "--out", tmp_path)
    assert "\n9," in (tmp_path / "previous" / "sweep.csv").read_text("utf-8")
    assert (tmp_path / "previous" / "sweep.png").exists()


@pytest.mark.parametrize(
    ("finished", "words"), [(0, "no result yet"), (1, "sweep-interrupted.csv")]
)
def test_a_sweep_answers_ctrl_c_and_resumes(tmp_path, command, monkeypatch, finished, words):
    arguments = "sweep", written(tmp_path), f"{MEAN}=9,10", "--only", "sampling", "--out", tmp_path
    run, calls, points = Study.run, iter(range(2)), []

    def run_until_ctrl_c(*arguments):
        if next(calls) == finished:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Study, "run", run_until_ctrl_c)
        code, printed = command(*arguments)
    assert code == 130 and "Interrupted" in printed and words in printed and "--resume" in printed
    components = sfem.Formula._components
    monkeypatch.setattr(
        sfem.Formula, "_components", lambda self, u: points.append(len(u)) or components(self, u)
    )
    assert command(*arguments, "--resume")[0] == 0
    assert sum(points) == 20_000 * (2 - finished) and not list(tmp_path.glob("*.sfem"))
