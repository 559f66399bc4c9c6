import json
import re
from dataclasses import replace

import numpy as np
import pytest
import sounding_files
from scipy import integrate, special, stats
from synthetic_sites import Site

import sfem
from cases import ROOT
from sfem.basics.errors import InputError
from sfem.fields.kernels import KERNELS
from sfem.site import likelihood
from sfem.site.covariance import PRODUCT, LayerCovariance, Model, Parameters
from sfem.site.diagnostics import doubts
from sfem.site.doubts import one_warning
from sfem.site.equivalent import equivalent_field
from sfem.site.fit import fit_soundings, fit_values
from sfem.site.laboratory import PointValues, relation_bias
from sfem.site.layer import Layer, Profiles
from sfem.site.likelihood import Likelihood
from sfem.site.posterior import best_parameters, sample_posterior
from sfem.site.relations import Relation
from sfem.site.sounding import Sounding
from sfem.site.stored import read_fit, save_fit
from sfem.site.validation import validate

SITE = Site(count=6, thickness=6, width=15)
SOME = Parameters(0.6, 9.0, 0.3, 0.4, 0.7, 25.0)


def binned(soundings, between):
    return Profiles(soundings, between, None, False).binned(0.2, "mean")[0]


def ragged(site):
    cuts = (slice(20 * (number % 2), len(site.depth) - 30 * number) for number in range(site.count))
    return [
        replace(each, depth=each.depth[cut], qc=each.qc[cut])
        for each, cut in zip(site.soundings(1), cuts, strict=True)
    ]


def deviance_by_definition(layer, model, parameters):
    kriging = LayerCovariance(layer, model, layer.z.mean())
    matrix, design = kriging.covariance(parameters), kriging.design
    information = design.T @ np.linalg.solve(matrix, design)
    trend = np.linalg.solve(information, design.T @ np.linalg.solve(matrix, layer.values))
    residuals, dof = layer.values - design @ trend, len(layer) - model.terms
    scatter = residuals @ np.linalg.solve(matrix, residuals) / dof
    return np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1] + dof * np.log(
        scatter
    ), trend


@pytest.fixture(scope="module")
def fit():
    return fit_soundings(SITE.soundings(0), SITE.between)


@pytest.mark.parametrize("correlation", KERNELS)
@pytest.mark.parametrize(("distance", "lag"), [(0, 0), (0, 0.2), (2, 0), (2, 0.4)])
def test_the_kernel_is_averaged_over_the_bins(correlation, distance, lag):
    model = Model(correlation)
    kernel = model.kernel(SOME)
    exact = integrate.quad(
        lambda t: kernel.correlation([distance, lag + 0.2 * t]) * (1 - abs(t)), -1, 1, points=[0]
    )[0]
    assert model.between_bins(SOME.local, np.array([distance]), np.array([lag]), 0.2)[
        0
    ] == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("correlation", "solver"),
    [(PRODUCT, "_Grid"), ("exponential", "_Slabs"), ("gaussian", "_Slabs")],
)
def test_the_exact_solvers_give_the_deviance_of_its_definition(correlation, solver):
    layer, model = binned(ragged(replace(SITE, thickness=12)), (-12, 0)), Model(correlation)
    found = Likelihood(layer, model)
    assert [type(each).__name__ for each in found._solvers] == [solver]
    deviance, trend = deviance_by_definition(layer, model, SOME)
    assert found(SOME).deviance == pytest.approx(
        deviance, abs=1e-4
    )  # lags are rounded to a micrometre
    assert found(SOME).trend == pytest.approx(trend)


def test_slabs_find_the_parameters_of_the_exact_fit(monkeypatch):
    site = Site(count=12, thickness=12, offset=0.15)
    layer = binned(ragged(site), site.between)
    exact = best_parameters(Likelihood(layer, Model()), {})[0]
    monkeypatch.setattr(likelihood, "_EXACT_WORK", 0)
    slabs = Likelihood(layer, Model())
    assert len(slabs._solvers[0]._slabs) > 2
    assert best_parameters(slabs, {}, [exact])[0] == pytest.approx(exact, rel=0.01, abs=0.003)


def test_a_sound_site_is_recovered_without_a_warning(fit):
    for name in ("vertical_scale", "horizontal_scale", "std"):
        low, high = getattr(fit, name).interval
        assert low < getattr(SITE, name) < high < 4 * low
    assert (
        fit.warnings == ()
        and fit.validation.coverage > 0.9
        and fit.validation.error < fit.validation.trend_error
    )
    assert [each.model_std for each in fit.bins[:2]] == pytest.approx(
        [fit.bins[1].data_std] * 2, rel=0.2
    )


def test_the_fit_is_the_same_on_a_national_grid_and_in_another_unit(fit):
    moved = [
        replace(each, x=each.x + 562e3, y=each.y + 7023e3, ground=125.0, qc=each.qc / 50)
        for each in SITE.soundings(0)
    ]
    other = fit_soundings(moved, (125, 119))
    assert other.deviance == pytest.approx(fit.deviance, abs=1e-3)
    assert other.horizontal_scale.value == pytest.approx(fit.horizontal_scale.value, rel=1e-2)
    assert other.median.value == pytest.approx(fit.median.value / 50, rel=1e-3)


def test_the_posterior_is_that_of_quadrature():
    found = Likelihood(binned(Site(count=3, thickness=3).soundings(2), (-3, 0)), Model())
    fixed = {"noise": 0.1, "offset": 0.0, "regional": 0.0}
    posterior = sample_posterior(
        found, best_parameters(found, fixed)[0], fixed, np.random.default_rng(0)
    )
    middles = (np.arange(40) + 0.5) / 40
    grid = np.stack(np.meshgrid(0.02 * 1000**middles, 0.3 * (500 / 0.3) ** middles), -1).reshape(
        -1, 2
    )
    weights = special.softmax([-found(Parameters(*each, 0.1, 0)).deviance / 2 for each in grid])
    for power in (1, 2):
        drawn = posterior.weights @ np.log(posterior.parameters[:, :2]) ** power
        assert drawn == pytest.approx(weights @ np.log(grid) ** power, rel=0.08, abs=0.05)


@pytest.mark.parametrize(("count", "pf"), [(5, 2.389e-2), (10, 8.158e-3), (30, 2.488e-3)])
def test_independent_values_give_students_distribution(count, pf):
    values, model = np.random.default_rng(count).standard_normal(count), Model(trend="constant")
    plan = np.column_stack([100.0 * np.arange(count) ** 1.1, np.zeros(count)])
    layer = Layer(
        tuple(map(str, range(count))), plan, np.arange(count), np.zeros(count), values, 0.0, (-1, 1)
    )
    found, fixed = (
        Likelihood(layer, model),
        {"horizontal": 1e-3, "noise": 0.0, "offset": 0.0, "regional": 0.0},
    )
    posterior = sample_posterior(
        found, best_parameters(found, fixed)[0], fixed, np.random.default_rng(0)
    )
    field = equivalent_field(LayerCovariance(layer, model, 0.0), posterior)
    limit = special.ndtri(1e-3) * values.std(ddof=1)
    assert stats.t.cdf(limit / (field.std * np.sqrt(1 + 1 / count)), field.dof) == pytest.approx(
        pf, rel=2e-3
    )


def test_with_three_soundings_a_stated_pf_is_not_exceeded():
    site, real = Site(count=3, thickness=4), []
    for seed in range(8):
        found = fit_soundings(soundings := site.soundings(seed), site.between)
        real.append(
            [site.real_pf(soundings, found), site.real_pf(soundings, found, uncertainty=False)]
        )
    ours, by_best_values = np.mean(real, axis=0)
    assert ours < 2e-3 and ours < by_best_values / 2


def test_a_result_on_few_data_says_that_it_is_cautious(fit):
    site, line = Site(count=3, thickness=4), [[0, 15], [30, 15]]
    few = fit_soundings(site.soundings(0), site.between)
    for each, uncertainty, said in (few, True, True), (few, False, False), (fit, True, False):
        layer = sfem.Layer(
            top=0.0, bottom=4.0, cohesion=each.field(line=line, datum=0, uncertainty=uncertainty)
        )
        pile = sfem.Piles(
            piles={"p": sfem.Pile(diameter=1.0, length=4.0)},
            layers={"clay": layer},
            limit_states={"slips": "p - 10"},
        )
        assert ("cautious side" in " ".join(sfem.form(pile.limit_state).warnings)) == said


def test_leaving_a_sounding_out_is_kriging_from_the_others():
    layer = binned(SITE.soundings(0), SITE.between)
    found, model = Likelihood(layer, Model()), Model()
    own = layer.sounding == 0
    mean, covariance = LayerCovariance(layer.only(np.arange(1, 6)), model, found.centre).predictor(
        layer.points[own]
    )(SOME)
    spread = np.sqrt(
        found(SOME).variance * (covariance.diagonal() + SOME.noise**2 + SOME.offset**2)
    )
    residuals = np.array(validate(found, SOME, found(SOME)).residuals)
    assert residuals[own] == pytest.approx((layer.values[own] - mean) / spread, abs=1e-3)


def changed(change, site=SITE):
    return [
        replace(each, qc=each.qc * np.exp(change(number, each.depth)))
        for number, each in enumerate(site.soundings(0))
    ]


@pytest.mark.parametrize(
    ("soundings", "warning"),
    [
        (changed(lambda _, depth: 2.0 * (depth > 3)), "step at about the elevation -3.0"),
        (
            changed(lambda _, depth: np.sin(depth), replace(SITE, std=0.01, horizontal_scale=1)),
            "degenerate",
        ),
        (
            replace(SITE, width=300, horizontal_scale=2).soundings(0),
            "horizontal scale is not identified.*under",
        ),
        (SITE.soundings(0)[:1], "horizontal scale is not identified"),
    ],
)
def test_a_doubtful_fit_says_so(soundings, warning):
    assert re.search(warning, " ".join(fit_soundings(soundings, SITE.between).warnings))


def test_unusable_readings_are_left_out_and_counted():
    first, *others = SITE.soundings(0)
    first = replace(first, predrilled=1.0, qc=np.where(np.arange(300) == 200, 0, first.qc))
    profiles = Profiles([first, *others], SITE.between, None, False)
    assert profiles.dropped == {"above the pre-drilled depth": 50, "with qc ≤ 0": 1}
    assert len(profiles.binned(0.2, "median")[0]) == 6 * 30 - 5
    assert Profiles([first], SITE.between, None, True).count == 299


@pytest.mark.parametrize(
    ("change", "between", "cause"),
    [
        ({"x": None}, SITE.between, "no coordinates for CPT1"),
        ({"ground": None}, SITE.between, "no ground level"),
        ({"geographic": True}, SITE.between, "longitude and latitude"),
        ({}, (2, 5), "no data lie between the elevations 2 and 5; they reach from -5.99"),
        ({}, (-0.4, 0), "at least 5 bins"),
        ({"qc": np.zeros(300)}, SITE.between, "300 with qc ≤ 0"),
        ({"qc": np.ones(300)}, SITE.between, "no scatter"),
    ],
)
def test_refusals(change, between, cause):
    with pytest.raises(InputError, match=cause):
        fit_soundings([replace(SITE.soundings(0)[0], **change)], between)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("undrained_strength", (2060 - 180) / 14),
        ("constrained_modulus", 8.25 * 1880),
        ("friction_angle", 17.6 + 11 * np.log10(20.6)),
        ("Bq", (300 - 80) / 1880),
        ("Ic", np.hypot(3.47 - np.log10(18.8), np.log10(4000 / 1880) + 1.22)),
        ("young_modulus", 0.015 * 1880 * 10 ** (1.68 + 0.55 * 2.6864)),
    ],
)
def test_relations_by_hand(formula, expected):
    """At 10 m the total stress is 180 kPa, the pore pressure 80 kPa, and qt = 2000 + 0.2 × 300."""
    cone = Sounding(
        name="a", depth=[10.0], qc=[2.0], fs=[0.04], u2=[0.3], ground=5.0, area_ratio=0.8
    )
    relation = Relation(formula, 0.2, nkt=14, unit_weight=18, water_level=-5 + 80 / 9.81)
    assert relation.values(cone)[0] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="give --unit-weight"):
        replace(relation, unit_weight=None).values(cone)


def test_tests_correct_a_relation_and_reduce_its_error():
    soundings, rng = SITE.soundings(0), np.random.default_rng(0)
    rows = [(each, row) for each in soundings for row in (45, 145, 245)]
    points = [(each.x, each.y, -each.depth[row]) for each, row in rows]
    true = np.array(
        [np.exp(np.log(each.qc[row - 5 : row + 5]).mean()) * 1000 / 10 for each, row in rows]
    )
    tests = PointValues(points, true * np.exp(0.1 * rng.standard_normal(len(rows))))
    found = fit_soundings(
        soundings, SITE.between, relation=Relation("qc / 13", 0.3), laboratory=tests
    )
    bias = np.mean(
        found.layer.values
        - Profiles(soundings, SITE.between, None, False).binned(0.2, "median")[0].values
    )
    assert 0.015 < found.relation_error < 0.05
    assert bias == pytest.approx(np.log(1000 / 10), abs=3 * found.relation_error)
    assert relation_bias(np.array([0.2]), np.array([[1e4]]), 0.3) == pytest.approx(
        (0, 0.3), abs=1e-3
    )


def test_values_at_points_are_fitted():
    soundings = replace(SITE, count=12, noise=0).soundings(3)
    points = np.array(
        [(each.x, each.y, -depth) for each in soundings for depth in each.depth[::25]]
    )
    values = PointValues(points, np.concatenate([each.qc[::25] for each in soundings]))
    found = fit_values(values, SITE.between)
    best = Parameters(
        found.vertical_scale.value,
        found.horizontal_scale.value,
        found.noise.value / found.std.value,
        0,
    )
    assert found.deviance == pytest.approx(
        deviance_by_definition(found.layer, Model(), best)[0], abs=1e-4
    )
    assert (
        found.deviance < deviance_by_definition(found.layer, Model(), Parameters(0.5, 15, 0, 0))[0]
    )
    with pytest.raises(InputError, match="outside the range"):
        fit_values(replace(values, values=values.values - 1), SITE.between)


def test_a_stored_fit_opens_whole(fit, tmp_path):
    save_fit(fit, tmp_path / "fit.json")
    save_fit(again := read_fit(tmp_path), tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()
    assert (again.equivalent, again.validation, again.std) == (
        fit.equivalent,
        fit.validation,
        fit.std,
    )
    for text, cause in (
        ('{"format": 3}', "later release"),
        ('{"format": 1}', "damaged"),
        ("[", "damaged"),
    ):
        (tmp_path / "fit.json").write_text(text)
        with pytest.raises(InputError, match=cause):
            read_fit(tmp_path / "fit.json")


def test_the_field_of_a_fit_has_its_kriged_mean_and_spread(fit):
    """The mean over one bin, 3 m off the first sounding, against kriging by the fit's own code."""
    used, start = fit.equivalent, fit.layer.plan[0] + [0, 3]
    field = fit.field(line=[start, start + np.array([1, 0])], relation_error=0.1)
    logs = np.log(
        field.sample(np.column_stack([np.zeros(10), np.linspace(-2.19, -2.01, 10)]), 20_000, seed=1)
    ).mean(1)
    mean, variance = LayerCovariance(fit.layer, Model(), fit.centre).predictor(
        np.array([[*start, -2.1]])
    )(used.parameters)
    assert logs.mean() == pytest.approx(mean[0], abs=0.01)
    assert logs.var() == pytest.approx(
        used.std**2 * variance[0, 0] * used.dof / (used.dof - 2) + 0.01, rel=0.06
    )


def test_differences_between_distant_soundings_stay_in_the_field():
    site = Site(count=12, thickness=4, width=600, std=0.15, noise=0, regional_std=0.35)
    found = fit_soundings(soundings := site.soundings(0), site.between)
    assert (
        found.offset.interval[1] < 0.1
        and found.regional_std.interval[0] < 0.35 < found.regional_std.interval[1]
    )
    column = np.column_stack([np.zeros(20), -np.arange(0.1, 4, 0.2)])
    means = np.log(found.field(line=[[-200, 300], [0, 300]]).sample(column, 4000, seed=0)).mean(
        axis=1
    )
    in_data = np.std([np.log(sounding.qc).mean() for sounding in soundings], ddof=1)
    assert in_data < means.std() < 1.5 * in_data


def test_an_estimate_that_moves_with_the_bin_is_doubted_in_the_one_warning(fit):
    low, high = fit.horizontal_scale.interval
    moved = replace(fit.bins[0], horizontal_scale=0.9 * fit.horizontal_scale.value * low / high)
    (warning,) = one_warning(doubts(replace(fit, bins=(moved, *fit.bins[1:])), effective_draws=10))
    assert re.match(
        r"An estimate moves with the bin .*horizontal scale.* of 0.1 m.*--bin.* Also, the interv",
        warning,
    )


def test_the_commands(command, tmp_path):
    for each in Site(count=3, thickness=3).soundings(0):
        rows = [(depth, qc, None, None) for depth, qc in zip(each.depth, each.qc, strict=True)]
        (tmp_path / f"{each.name}.gef").write_text(
            sounding_files.gef(rows, f"{each.name} $x^", each.x, each.y, 0)
        )
    code, printed = command("soundings", tmp_path, "--json")
    listed = json.loads(printed)
    assert (
        code == 0
        and [each["rows"] for each in listed] == [150] * 3
        and listed[0]["depth"] == [0.01, 2.99]
    )
    assert {"name", "x", "y", "ground", "mean_qc"} <= set(listed[0])
    assert command("soundings", tmp_path, "--out", tmp_path / "drawn")[0] == 0
    assert {each.name for each in (tmp_path / "drawn").iterdir()} == {
        "plan.png",
        "profiles.png",
        "layers.png",
        "layers.toml",
    }

    arguments = "fit", tmp_path, "--between", -3, 0, "--out", tmp_path / "fit"
    assert command(*arguments, "--horizontal-scale", 15)[0] == 0
    stored = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert stored["format"] == 2 and stored["horizontal_scale"]["interval"] == [15, 15]
    assert 'fit = "fit/fit.json"' in (tmp_path / "fit" / "field.toml").read_text()
    code, printed = command(*arguments, "--relation", "undrained_strength")
    assert code == 2 and "--relation-error" in printed


def test_a_fit_of_format_1_opens():
    stored = read_fit(ROOT / "tests" / "stored" / "fit-1.json")
    assert (
        len(stored.layer) == 9
        and stored.unit == "kPa"
        and stored.vertical_scale.interval == (2.5, 2.5)
    )
    assert stored.field(line=[[1000, 2000], [1048, 2000]]).sample(
        [[20.0, 3.0]], 2, seed=0
    ).shape == (2, 1)


def test_offsets_of_format_1_beyond_a_cones_error_become_soil(tmp_path):
    stored = json.loads((ROOT / "tests" / "stored" / "fit-1.json").read_text())
    stored["offset"] = {"value": 0.13, "interval": [0.04, 0.3], "identified": True}
    stored["equivalent"]["offset"] = 0.13
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    found = read_fit(tmp_path)
    assert (found.offset.value, found.regional_std.value) == pytest.approx((0.05, 0.12))
    assert found.field().marginal.log_std == pytest.approx(np.hypot(found.equivalent.std, 0.12))


def test_a_fit_of_format_2_opens():
    stored = read_fit(ROOT / "tests" / "stored" / "fit-2.json")
    assert stored.boundaries[1] == (20.0, 0.0, -1.6, 0.0) and stored.equivalent.regional_std > 0
    assert stored.field(line=[[0, 0], [40, 0]]).sample([[10.0, -0.5]], 2, seed=0).shape == (2, 1)
