"""The tables of a model's input."""

import numpy as np

import sfem
from cases import BAR, LINEAR, changed
from sfem.report.inputs import input_tables
from sfem.study.results import Results


def test_the_inputs_state_the_water_and_kh_once():
    case = {"model": {"type": "collapse", "kh": 0.1}, "water": {"table": 7.0}}
    facts = {"Model": "collapse", "Water": "a table at level 7", "kh": "0.1"}
    model, water = input_tables(
        Results(analyses={}, fields={}, model=facts, case=case, seed=0, versions={})
    )
    assert model.cells() == [["Model", "collapse"], ["Kh", "0.1"]]
    assert water.cells() == [["table", "7"], ["as understood", "a table at level 7"]]


def test_loaded_results_give_the_same_inputs_as_fresh_ones(tmp_path):
    fresh = sfem.run(changed(BAR, analyses={"mean": {"method": "mean_value"}}))
    fresh.save(tmp_path / "results.json")
    assert input_tables(sfem.load_results(tmp_path)) == input_tables(fresh)


def test_the_inputs_give_the_moments_and_characteristic_value_that_follow_from_a_variables_keys():
    wind = {
        "distribution": "gumbel",
        "location": 1.0,
        "scale": 0.5,
        "maximum_of": "n",
        "characteristic": 0.98,
    }
    case = LINEAR | {"definitions": {"n": 50}, "variables": LINEAR["variables"] | {"S": wind}}
    [table] = (
        table for table in input_tables(sfem.run(case, only="form")) if table.title == "Variables"
    )
    mean, std, fractile = (
        1 + (np.log(50) + np.euler_gamma) / 2,
        np.pi / np.sqrt(24),
        1 - np.log(-np.log(0.98)) / 2,
    )
    expected = f"mean {mean:.5g}, std {std:.4g}; characteristic value {fractile:.5g}"
    assert [row["as understood"] for row in table.rows] == [None, expected]
