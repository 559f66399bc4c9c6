"""What samples with no answer make of a result, a verdict and an exit code."""

import pytest

import sfem
from cases import written

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def case_with(margin, method="auto"):
    return {
        "target_beta": 1.5,
        "model": {"type": "formula"},
        "variables": {"a": NORMAL, "b": NORMAL},
        "limit_states": {"margin": {"g": margin}},
        "analyses": {"pf": {"method": method, "target_cov": 0.1}},
    }


@pytest.mark.parametrize("method", ["auto", "active_learning"])
def test_a_pf_that_comes_mostly_from_unsolved_samples_is_no_answer(tmp_path, command, method):
    path = written(tmp_path, case_with("3 - a + 0 * sqrt(2 - b)", method))
    code, printed = command("run", path, "--out", tmp_path)
    assert code == 3 and "no answer" in printed and "not decided" in printed
    stored = sfem.load_results(tmp_path)["pf"]
    assert not stored.answered and stored.headline().startswith("no answer")
    assert stored.details["unsolved_share"] > 0.8


def test_a_negligible_share_of_unsolved_samples_is_only_noted():
    case = case_with("1 - a + 0 * sqrt(3.3 - b)") | {
        "analyses": {"pf": {"method": "monte_carlo", "samples": 20_000}}
    }
    result = sfem.run(case)["pf"]
    assert result.answered and result.invalid_samples and not result.warnings
    assert "of Pf" in result.notes[-1]


def test_no_design_rests_on_unsolved_samples():
    case = case_with("limit - a + 0 * sqrt(2 - b)") | {"definitions": {"limit": 3}}
    with pytest.raises(sfem.AnalysisError, match="samples with no answer"):
        sfem.design(case, "definitions.limit", beta=1.9, between=(2.6, 5))
