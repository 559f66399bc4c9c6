"""Every method keeps to a cap on the model runs."""

import numpy as np
import pytest
from hard_problems import black_box, tail
from known_problems import PUBLIC, standard

import sfem

SAMPLERS = (
    sfem.monte_carlo,
    sfem.importance_sampling,
    sfem.subset,
    sfem.line_sampling,
    sfem.directional,
    sfem.auto,
)

TRUSS = PUBLIC["Truss23_0.12"].limit_state


pytestmark = pytest.mark.usefixtures("one_worker")


@pytest.mark.parametrize("method", [*SAMPLERS, sfem.form, sfem.sorm])
@pytest.mark.parametrize("cap", [1, 7, 60, 333, 1500])
def test_no_method_passes_its_cap_or_claims_too_much(method, cap):
    calls = []
    model = black_box(lambda u: calls.append(len(u)) or 3.5 - np.abs(u[:, :25].sum(axis=1)) / 5, 25)
    result = method(model, max_runs=cap)
    assert result.model_runs == sum(calls) <= cap
    if result.answered and not result.warnings:
        assert getattr(result, "system", result).pf == pytest.approx(2 * tail(3.5), rel=0.25)
    elif result.answered:
        assert "max_runs" in result.warnings[0]
    else:
        assert "max_runs" in result.status or "upper bound" in result.status


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_cap_gives_one_answer_on_any_workers(sampler):
    model = standard({"a": "2 - x1", "b": "1 - x2"}, 2)
    model.batch_size = 64
    one = sampler(model, max_runs=3000, target_cov=0.01, failure="a and b")
    with sfem.workers(3):
        three = sampler(model, max_runs=3000, target_cov=0.01, failure="a and b")
    assert (one.pf, one.model_runs, one.status) == (three.pf, three.model_runs, three.status)
    assert 2000 < one.model_runs <= 3000 and "max_runs" in one.status


def test_auto_makes_good_use_of_few_runs():
    exact = PUBLIC["Truss23_0.12"].pf
    with_gradients = sfem.auto(TRUSS, max_runs=700, target_cov=0.12)
    assert with_gradients.answered and with_gradients.pf == pytest.approx(exact, rel=0.35)
    blind = sfem.auto(black_box(lambda u: 3 - u[:, 0] + 0.1 * u[:, 1], 2), max_runs=120)
    assert blind.details["chosen"] == "active_learning" and blind.model_runs <= 120
    assert blind.pf == pytest.approx(tail(3 / 1.01**0.5), rel=0.2)


@pytest.mark.parametrize("value", [0, -5, 2.5, True, "10"])
def test_a_bad_cap_is_refused(value):
    for method in sfem.auto, sfem.form:
        with pytest.raises(sfem.InputError, match="max_runs"):
            method(TRUSS, max_runs=value)


@pytest.mark.parametrize("method", [sfem.form, sfem.auto, sfem.subset, sfem.line_sampling])
@pytest.mark.parametrize(
    "crashes", [lambda x: not x.any(), lambda x: x[0] > 2.6 or x[1] < -2.6], ids=["origin", "far"]
)
def test_a_function_of_several_margins_may_crash(method, crashes):
    def margins(x):
        if crashes(x):
            raise RuntimeError("no convergence")
        return [np.sqrt(7 - 2 * x[0]) - 3**0.5, np.sqrt(7 + 2 * x[1]) - 3**0.5]

    result = method(sfem.Function(margins, [sfem.Normal(mean=0.0, std=1.0)] * 2), max_runs=4000)
    assert result.pf == pytest.approx(tail(2) if method is sfem.form else 2 * tail(2), rel=0.35)
