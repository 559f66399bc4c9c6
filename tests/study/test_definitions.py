import pytest
from scipy import stats

import sfem

FORMULA = {
    "model": {"type": "formula"},
    "definitions": {"margin": "R - load", "load": "2 * half", "half": -2.5e0, "N": 3, "e3": 1.0},
    "variables": {"R": {"distribution": "normal", "mean": "N * half", "std": "e3 * 1e3 / 1000"}},
    "limit_states": {"g": {"g": "-margin"}},
    "analyses": {"form": {"method": "form"}},
}


def test_definitions_serve_in_expressions_and_parameters_in_any_order():
    results = sfem.run(FORMULA)
    assert results["form"].pf == pytest.approx(stats.norm.sf(2.5), rel=1e-5)
    assert not [warning for warning in results.warnings if "definition" in warning]


def test_the_stored_case_keeps_its_definitions_by_name():
    again = sfem.run(sfem.run(FORMULA).case, overrides={"definitions.half": -3.0})
    assert again["form"].beta == pytest.approx(3.0, abs=1e-5)


def test_numbers_serve_in_geometry_and_conditions():
    case = {
        "definitions": {"L": 4.0, "n": "2 * L", "idle": 1.0},
        "model": {"type": "diffusion", "mesh": {"box": ["L"], "cells": ["n"]}},
        "materials": {"bar": {"conductivity": 2.0}},
        "supports": {"end": {"where": "x == 0", "value": 0.0}},
        "loads": {"end": {"where": "x == L", "flux": 3.0}},
        "limit_states": {"hot": {"response": "value", "at": ["L / 2"], "max": "L"}},
        "analyses": {"mean": {"method": "mean_value"}},
    }
    results = sfem.run(case)
    assert results["mean"].responses["hot"] == pytest.approx(3.0)
    assert results.warnings == ("Nothing uses the definition 'idle', so it has no effect.",)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"definitions.half": "load / 2"}, "depends on itself"),
        ({"definitions.R": 1.0}, "definitions.R: the name 'R' already has a meaning"),
        ({"definitions.N": "1 / 0"}, "definitions.N: '1 / 0' has no finite value"),
        ({"definitions.N": True}, "definitions.N: must be a finite number"),
        ({"definitions.gamma": 18.0, "limit_states.g.g": "gamma(R)"}, "a product needs"),
        ({"target_beta": "margin"}, "target_beta: must be a number, but 'margin' depends on 'R'"),
    ],
)
def test_bad_definitions_say_why(overrides, cause):
    with pytest.raises(sfem.InputError, match=cause):
        sfem.run(FORMULA, overrides=overrides)
