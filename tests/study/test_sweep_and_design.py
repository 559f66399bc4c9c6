import csv
import json

import numpy as np
import pytest

import sfem
from cases import LINEAR, changed, written

MEAN = "variables.R.mean"


def test_a_sweep_over_two_keys_meets_the_closed_form():
    table = sfem.sweep(LINEAR, {MEAN: np.array([8.0, 12.0]), "variables.S.std": [1, 2]}, only="form")
    expected = [(mean - 5) / np.hypot(1.5, std) for mean in (8, 12) for std in (1, 2)]
    assert [row["beta"] for row in table.rows] == pytest.approx(expected, abs=1e-6)


def test_points_share_their_random_numbers():
    table = sfem.sweep(LINEAR, {MEAN: np.linspace(10, 10.02, 9)}, only="sampling")
    steps = np.diff([row["pf"] for row in table.rows])
    assert (steps <= 0).all() and steps.sum() < 0


def test_a_point_that_fails_does_not_stop_the_rest(tmp_path, command):
    code, _ = command("sweep", written(tmp_path), "variables.R.std=1,-1,2", "--only", "form", "--out", tmp_path)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines()))
    assert code == 3
    assert [row["status"].partition(":")[0] for row in rows] == ["converged", "refused", "converged"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_key_lists_the_nearest(tmp_path, command):
    code, printed = command("sweep", written(tmp_path), "variables.R.maen=1,2")
    assert code == 2 and "Did you mean 'mean'" in printed
    assert not (tmp_path / "case-results").exists()


def test_text_in_a_csv_is_no_spreadsheet_formula(tmp_path):
    sfem.sweep(changed(LINEAR, analyses={"=1+1": {"method": "form"}}), {MEAN: [9]}).save(tmp_path / "s.csv")
    assert ",'=1+1," in (tmp_path / "s.csv").read_text("utf-8")


def test_design_finds_the_closed_form(tmp_path, command):
    code, _ = command("design", written(tmp_path), MEAN, "--beta", 3, "--between", 6, 20, "--out", tmp_path)
    found = json.loads((tmp_path / "design.json").read_text("utf-8"))
    assert code == 0 and found["format"] == 1
    assert (found["value"], found["beta"]) == pytest.approx((12.5, 3), abs=2e-3)


def test_design_by_sampling_copes_with_an_end_where_nothing_fails():
    found = sfem.design(LINEAR, MEAN, beta=2, between=(6, 40), only="sampling")
    assert found.value == pytest.approx(10, abs=0.2)
    assert sfem.run(LINEAR, overrides={MEAN: found.value}, only="sampling")["sampling"].beta == found.beta


def test_design_draws_in_an_end_at_which_there_is_no_index():
    blank_above_30 = {"variables.K": {"distribution": "normal", "mean": 0, "std": 0.01}}
    case = changed(LINEAR, limit_states={"margin": {"g": "R + K - S + 0 * sqrt(30 - K)"}})
    found = sfem.design(case, "variables.K.mean", beta=3, between=(0, 100), overrides=blank_above_30, only="form")
    assert found.value == pytest.approx(2.5, abs=2e-3)


def test_a_range_that_misses_the_target_gives_both_ends(tmp_path, command):
    code, printed = command("design", written(tmp_path), MEAN, "--beta", 5, "--between", 7.5, 10)
    assert code == 2 and "1.000 at 7.5 and 2.000 at 10" in printed


def test_design_can_be_repeated_over_another_key(tmp_path, command):
    options = "--beta", 2, "--between", 6, 20, "--over", "variables.S.mean=4,6", "--only", "form", "--out", tmp_path
    assert command("design", written(tmp_path), MEAN, *options)[0] == 0
    rows = csv.DictReader((tmp_path / "designs.csv").read_text("utf-8").splitlines())
    assert [float(row[MEAN]) for row in rows] == pytest.approx([9, 11], abs=2e-3)
