import inspect

import pytest

import sfem
from sfem.study.case import open_case
from sfem.study.estimate import estimate_times
from sfem.study.methods import METHODS, AnalysisTable
from sfem.study.run import Study

CASE = {
    "model": {"type": "formula"},
    "variables": {"R": {"distribution": "normal", "mean": 5.0, "std": 1.0}},
    "limit_states": {"margin": {"g": "R - 3"}},
}


@pytest.mark.parametrize("name", METHODS)
def test_an_entry_names_a_function_that_takes_its_options_and_gives_a_result(name):
    method = METHODS[name]
    assert set(method.options) <= set(AnalysisTable.model_fields)
    assert issubclass(method.result_type, sfem.Result)
    inspect.signature(method.function).bind_partial(None, **AnalysisTable(method=name).arguments())


def test_every_method_is_estimated_runs_and_is_stored_from_its_entry(tmp_path):
    names = [
        name for name in METHODS if name not in ("mcfm", "next_sounding")
    ]  # these need other models
    study = Study(open_case(CASE | {"analyses": {name: {"method": name} for name in names}}))
    assert list(estimate_times(study)) == names
    study.run().save(tmp_path / "results.json")
    for name, result in sfem.load_results(tmp_path).analyses.items():
        assert type(result) is METHODS[name].result_type
        assert result.status == "converged"
        if study.tables[name].gives_probability:
            assert result.pf == pytest.approx(0.02275, rel=0.25)


def test_an_entrys_check_refuses_a_model_before_any_work():
    variables = {f"x{number}": CASE["variables"]["R"] for number in range(300)}
    case = CASE | {
        "variables": CASE["variables"] | variables,
        "analyses": {"few": {"method": "active_learning"}},
    }
    with pytest.raises(sfem.InputError, match=r"analyses\.few"):
        Study(open_case(case))


def test_a_general_system_reaches_form_and_the_samplers():
    variables = dict.fromkeys("ab", CASE["variables"]["R"])
    case = CASE | {
        "variables": variables,
        "limit_states": {"A": {"g": "a - 3"}, "B": {"g": "b - 3"}},
        "failure": "A and B",
    }
    results = sfem.run(
        case | {"analyses": {"form": {"method": "form", "difference_step": 0.01}, "auto": {}}}
    )
    assert results["form"].system.pf == pytest.approx(0.02275**2, rel=0.01)
    assert results["auto"].pf == pytest.approx(0.02275**2, rel=0.2)
