import numpy as np
import pytest

import sfem
from sfem.reliability.sobol import SobolResult, sobol

ANGLE = sfem.Uniform(lower=-np.pi, upper=np.pi)
ISHIGAMI = sfem.Formula(
    "sin(x1) + 7*sin(x2)**2 + 0.1*x3**4*sin(x1)", {"x1": ANGLE, "x2": ANGLE, "x3": ANGLE}
)
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
VARIANCE = V1 + V2 + V13
FIRST, TOTAL = np.array([V1, V2, 0]) / VARIANCE, np.array([V1 + V13, V2, V13]) / VARIANCE
STANDARD = sfem.Normal(mean=0, std=1)


def test_ishigami():
    result = sobol(ISHIGAMI, samples=100_000)
    found = result.responses["g"]
    assert list(found.first_order.values()) == pytest.approx(FIRST, abs=0.012)
    assert list(found.total.values()) == pytest.approx(TOTAL, abs=0.012)
    assert (found.mean, found.std**2) == pytest.approx((3.5, VARIANCE), rel=0.015)
    assert (result.model_runs, result.warnings) == (500_000, ())


def test_the_intervals_cover_95_times_in_100():
    covered = []
    for seed in range(150):
        found = sobol(ISHIGAMI, samples=500, seed=seed).responses["g"]
        low, high = np.array(
            [*found.first_order_interval.values(), *found.total_interval.values()]
        ).T
        covered.append((low <= np.r_[FIRST, TOTAL]) & (np.r_[FIRST, TOTAL] <= high))
    assert 0.93 < np.mean(covered) < 0.98


def test_correlated_variables_are_one_input_and_an_idle_one_has_nothing():
    variables = dict.fromkeys(["a", "b", "c", "idle"], STANDARD)
    result = sobol(sfem.Formula("1e9 + a + b + c", variables, correlations={("c", "a"): 0.5}))
    assert result.responses["g"].total == pytest.approx(
        {"a + c": 0.75, "b": 0.25, "idle": 0}, abs=0.03
    )
    assert result.responses["g"].first_order == pytest.approx(
        {"a + c": 0.75, "b": 0.25, "idle": 0}, abs=0.03
    )
    assert result.notes == ("a + c are correlated, and count as one input.",)


def test_a_field_is_one_input():
    """A bar's elongation is a product of independent factors: the load and the mean compliance."""
    compliance = sfem.RandomField(
        sfem.Normal(mean=1, std=0.1), sfem.Exponential(length=[0.5, np.inf])
    )
    bar = sfem.PlaneStress(
        sfem.box_mesh([1.0, 0.1], [20, 1]),
        young="1 / f",
        poisson=0.0,
        fields={"f": compliance},
        variables={"p": sfem.Normal(mean=1, std=0.1)},
        supports=[sfem.Fixed("left")],
        loads=[sfem.Traction("right", ("p", 0.0))],
    )
    of_field = 0.01 * (1 + np.exp(-2)) / 2  # Vanmarcke's variance reduction
    (found,) = sobol(bar.exceeds("displacement_x", 2.0), samples=6000).responses.values()
    variance = of_field + 0.01 + 0.01 * of_field
    assert found.first_order == pytest.approx(
        {"f": of_field / variance, "p": 0.01 / variance}, abs=0.04
    )


def test_a_heavy_tail_runs_with_no_answer_and_a_constant_are_each_said():
    assert "rests on a few samples" in sobol(sfem.Formula("exp(3*a)", {"a": STANDARD})).warnings[0]
    assert "leave them out" in sobol(sfem.Formula("sqrt(a + 2)", {"a": STANDARD})).warnings[0]
    assert sobol(sfem.Formula("3 + 0*a", {"a": STANDARD})).status == "no response varies"


def test_a_case_caps_its_runs_and_is_stored(tmp_path):
    case = {
        "model": {"type": "formula"},
        "variables": {
            name: {"distribution": "normal", "mean": 0, "std": std}
            for name, std in (("a", 1), ("b", 2))
        },
        "limit_states": {"sum": {"g": "a + b"}, "product": {"g": "a * b"}},
        "analyses": {"shares": {"method": "sobol", "max_runs": 20_001}},
    }
    sfem.run(case).save(tmp_path / "results.json")
    result = sfem.load_results(tmp_path)["shares"]
    assert isinstance(result, SobolResult) and (result.model_runs, result.samples) == (
        20_000,
        5_000,
    )
    assert result.responses["sum"].first_order == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.05)
    assert result.responses["product"].total == pytest.approx({"a": 1, "b": 1}, abs=0.1)


def test_one_seed_gives_one_answer_on_any_number_of_workers():
    with sfem.workers(1):
        alone = sobol(ISHIGAMI, seed=3)
    with sfem.workers(3):
        assert sobol(ISHIGAMI, seed=3).responses == alone.responses
