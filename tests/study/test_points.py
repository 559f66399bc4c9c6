import inspect

import pytest

import sfem
from cases import LINEAR
from sfem.reliability.results import FormResult
from sfem.study.case import open_case
from sfem.study.methods import METHODS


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


@pytest.mark.parametrize("name", METHODS)
def test_a_method_given_by_name_is_the_public_function(name):
    assert METHODS[name].script_function is inspect.unwrap(getattr(sfem, name))


def test_a_problem_uses_its_own_method_but_not_in_place_of_a_users_namesake():
    problem = open_case(LINEAR).checked().problem()
    problem.form = lambda seed: FormResult(method="form", status=f"its own, with seed {seed}")

    def form(limit_state):
        assert limit_state is problem.limit_state
        return FormResult(method="form", status="the user's")

    def status(method):
        return sfem.sweep(lambda x: problem, {"x": [1]}, method=method, seed=7)["status"][0]

    assert status("form") == status(sfem.form) == "its own, with seed 7"
    assert status(form) == "the user's"
