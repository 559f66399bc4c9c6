"""Sweeps and designs of models that were built in Python, and how their results read."""

from functools import partial

import numpy as np
import pytest

import sfem
from cases import BETA, LINEAR

VARIABLES = {"R": sfem.Normal(mean=10, std=1.5), "S": sfem.Normal(mean=5, std=2)}


SHAFT_STD = (
    np.pi * 4 * np.sqrt(2 * (9 + np.exp(-10)))
)  # of the integral of an exponential field over 10 lengths


def piles(load=400.0):
    clay = sfem.RandomField(sfem.Normal(mean=20, std=4), sfem.Exponential(length=1.0))
    return sfem.Piles(
        piles={"shaft": sfem.Pile(diameter=1.0, length=10.0)},
        layers={"clay": sfem.Layer(top=0.0, bottom=30.0, cohesion=clay)},
        variables={"P": sfem.Normal(mean=load, std=50.0)},
        limit_states={"bearing": "shaft - P"},
    )


def test_sweep_and_design_take_piles_with_their_own_methods():
    table = sfem.sweep(
        piles, {"load": [400, 450]}, method=["mcfm", partial(sfem.form, max_runs=900)]
    )
    spread = np.hypot(50, SHAFT_STD)
    assert table["system_beta"] == pytest.approx(
        (200 * np.pi - np.repeat([400, 450], 2)) / spread, abs=1e-3
    )
    found = sfem.design(piles, "load", beta=3.8, between=(200, 500))
    assert found.value == pytest.approx(200 * np.pi - 3.8 * spread, abs=0.05 * spread)
    low, high = found.beta_interval
    assert 3.8 <= low < high < 3.9  # the whole interval meets the target


def test_results_read_as_a_dict_and_a_study_as_a_list():
    results = sfem.run(LINEAR)
    assert (
        list(results) == ["form", "sampling"]
        and len(results) == 2
        and dict(results) == results.analyses
    )
    assert "form" in results and "other" not in results and results.get("other") is None
    assert results in {results}
    table = sfem.sweep(LINEAR, {"variables.S.mean": [5.0, 10.0]}, only="form")
    assert (
        len(table) == 2
        and list(table) == list(table.rows)
        and table[-1] is table.rows[1]
        and "beta" in table
    )
    assert table["beta"] == pytest.approx([BETA, 0], abs=1e-6)
    with pytest.raises(KeyError, match="Did you mean 'beta'"):
        table["betta"]


def test_a_printed_sweep_says_at_which_point_it_warns():
    table = sfem.sweep(LINEAR, {"variables.S.mean": [5.0, 50.0]}, only="sampling")
    for shown in repr(table), table._repr_html_():
        assert "Warning: At variables.S.mean = 50: Every sample failed" in shown


def test_a_sweep_tabulates_sobol_indices():
    table = sfem.sweep(
        lambda k: sfem.Formula(f"R - {k} * S", VARIABLES), {"k": [0.75, 1.5]}, method="sobol"
    )
    assert table["total.g.S"] == pytest.approx([0.5, 0.8], abs=0.04)


def test_a_design_says_that_its_leading_analysis_did_not_finish():
    capped = partial(sfem.monte_carlo, target_cov=0.001, max_runs=2000)
    found = sfem.design(
        lambda m: sfem.Formula(f"{m} + R - S", VARIABLES), beta=1, between=(-4, -1), method=capped
    )
    assert any("led the search did not finish" in warning for warning in found.warnings)
