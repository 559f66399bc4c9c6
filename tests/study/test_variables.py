import numpy as np
import pytest
from scipy import special, stats

import sfem
from sfem.probability.extremes import GumbelMin

NORMAL = {"distribution": "normal", "mean": 2.0, "std": 0.3}


def case(g, analyses=("form",), **variables):
    return {
        "model": {"type": "formula"},
        "variables": variables,
        "limit_states": {"margin": {"g": g}},
        "analyses": {name: {"method": name} for name in analyses},
    }


def test_partial_factors_of_a_lognormal_resistance_and_load():
    resistance = {
        "distribution": "lognormal",
        "log_mean": 2.0,
        "log_std": 0.15,
        "characteristic": 0.05,
    }
    load = {"distribution": "lognormal", "log_mean": 1.0, "log_std": 0.2, "characteristic": 0.98}
    idle = NORMAL | {"characteristic": 0.5}
    point = sfem.run(case("R - S", R=resistance, S=load, idle=idle, other=NORMAL))[
        "form"
    ].design_points[0]
    design = np.exp(2 - 0.6 * 4 * 0.15)  # beta = 4, and alpha = (-0.6, 0.8)
    strength, action = np.exp(2 + 0.15 * special.ndtri(0.05)), np.exp(1 + 0.2 * special.ndtri(0.98))
    assert point.characteristic_values == pytest.approx({"R": strength, "S": action, "idle": 2})
    assert point.partial_factors == pytest.approx(
        {"R": strength / design, "S": design / action}, rel=1e-3
    )


def test_a_load_is_known_by_its_effect_whatever_its_sign_and_correlation():
    variables = {
        "R": sfem.Normal(mean=300, std=40, characteristic=0.05),
        "S": sfem.Normal(mean=100, std=5, characteristic=0.5),
        "W": GumbelMin(mean=-50, cov=0.3, characteristic=0.02),
    }
    point = sfem.form(
        sfem.Formula("R - S + W", variables, correlations={("R", "S"): 0.8})
    ).design_points[0]
    assert point.values["S"] < 100  # the correlation pulls it down, and it is a load still
    ratios = {
        name: point.values[name] / marginal.characteristic_value
        for name, marginal in variables.items()
    }
    assert point.partial_factors == pytest.approx(ratios | {"R": 1 / ratios["R"]})


def test_a_case_truncates_and_then_changes_the_period():
    wind = {
        "distribution": "gumbel",
        "location": 20,
        "scale": 3,
        "truncate_above": 60,
        "maximum_of": 50,
    }
    annual = stats.gumbel_r(20, 3)
    exact = 1 - (annual.cdf(50) / annual.cdf(60)) ** 50
    assert sfem.run(case("50 - v", v=wind))["form"].pf == pytest.approx(exact, rel=1e-3)


def test_a_column_is_read_beside_the_case_and_kept_in_the_results(tmp_path):
    (tmp_path / "cubes.csv").write_text(
        "Cube tests\n\nno;fc [MPa]\n1;31,5\n2;28,0\n3;34,5\n4;30,0\n", "utf-16"
    )
    (tmp_path / "case.toml").write_text(
        'model.type = "formula"\nlimit_states.crushing.g = "fc - cubes"\n'
        'analyses.form.method = "form"\n'
        "definitions.cubes = 25\n"
        '[variables.fc]\ndistribution = "normal"\nvalues = { file = "cubes.csv", column = "fc" }\n'
    )
    results = sfem.run(tmp_path / "case.toml")
    assert results["form"].beta == pytest.approx(6 / np.std([31.5, 28, 34.5, 30], ddof=1))
    assert "only 4 values" in results["form"].warnings[0]
    assert results.case["variables"]["fc"]["values"] == [31.5, 28, 34.5, 30]
    with pytest.raises(sfem.InputError, match=r"variables\.fc\.values.*cubes\.csv.*ft"):
        sfem.run(tmp_path / "case.toml", overrides={"variables.fc.values.column": "ft"})


@pytest.mark.parametrize(("limit", "warns"), [(1.0, False), (3.5, True)])
def test_an_empirical_tail_is_doubted_only_where_the_answer_rests_on_it(limit, warns):
    table = {
        "distribution": "empirical",
        "values": special.ndtri((np.arange(200) + 0.5) / 200).tolist(),
    }
    for result in sfem.run(case(f"{limit} - x", ("form", "auto"), x=table)).analyses.values():
        assert result.pf == pytest.approx(special.ndtr(-limit), rel=0.15)
        assert ["extrapolation" in warning for warning in result.warnings] == [True] * warns


@pytest.mark.parametrize("constant", [2.0, "2.0", NORMAL | {"std": 0.0}])
def test_the_advice_for_a_constant_can_be_taken(constant):
    with pytest.raises(sfem.InputError, match=r"variables\.c.*under \[definitions\]"):
        sfem.run(case("a - c", a=NORMAL, c=constant))
    assert sfem.run(case("a - c", a=NORMAL) | {"definitions": {"c": 1.4}})[
        "form"
    ].beta == pytest.approx(2)


def test_the_advice_for_a_bound_and_for_a_downward_load_can_be_taken():
    with pytest.raises(sfem.InputError, match="use truncate_below"):
        sfem.run(case("a - 1", a=NORMAL | {"lower": 0}))
    assert sfem.run(case("a - 1.4", a=NORMAL | {"truncate_below": 0}))[
        "form"
    ].beta == pytest.approx(2)
    load = {"distribution": "gumbel", "mean": -100, "cov": 0.2}
    doubted = sfem.run(case("145 + p", p=load))["form"]
    turned = sfem.run(case("145 + p", p=load | {"distribution": "gumbel_min"}))["form"]
    meant = sfem.run(case("145 + p", p=load | {"distribution": "gev", "shape": 0}))["form"]
    assert "use gumbel_min" in doubted.warnings[0] and not turned.warnings and not meant.warnings
    assert (turned.pf, meant.pf) == pytest.approx((0.0309, doubted.pf), rel=2e-3)


@pytest.mark.parametrize(
    ("scatter", "warns"), [({"cov": 5}, True), ({"cov": 3}, False), ({"std": 5}, False)]
)
def test_only_a_cov_above_three_looks_like_a_percentage(scatter, warns):
    result = sfem.form(sfem.Formula("100 - k", {"k": sfem.LogNormal(mean=1, **scatter)}))
    assert ["write 0.05" in warning for warning in result.warnings] == [True] * warns


@pytest.mark.parametrize("method", [sfem.form, sfem.auto, sfem.monte_carlo])
@pytest.mark.parametrize(
    "highest", [sfem.Gumbel(mean=-3, std=0.5), sfem.Maximum(sfem.Normal(mean=-4, std=0.8), 10)]
)
def test_a_negative_maximum_is_doubted_only_if_its_low_values_cause_failure(method, highest):
    variables = {"level": highest, "other": sfem.Normal(mean=0, std=0.3)}
    assert not method(sfem.Formula("-1.5 - level + other", variables)).warnings
    [warning] = method(sfem.Formula("4 + level + other", variables)).warnings
    assert warning.startswith("level is") and "unsafe" in warning
