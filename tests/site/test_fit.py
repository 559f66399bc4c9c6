"""Whole fits: their estimates, warnings, files and fields, and the commands."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import sounding_files
from small_site import SITE, deviance_by_definition
from synthetic_sites import Site

import sfem
from sfem.basics.errors import InputError
from sfem.site.covariance import LayerCovariance, Model, Parameters
from sfem.site.diagnostics import doubts
from sfem.site.doubts import one_warning
from sfem.site.fit import fit_soundings, fit_values
from sfem.site.laboratory import PointValues, relation_bias
from sfem.site.layer import Profiles
from sfem.site.relations import Relation
from sfem.site.stored import read_fit, save_fit


@pytest.fixture(scope="module")
def fit():
    return fit_soundings(SITE.soundings(0), SITE.between)


def test_a_sound_site_is_recovered_without_a_warning(fit):
    for name in ("vertical_scale", "horizontal_scale", "std"):
        low, high = getattr(fit, name).interval
        assert low < getattr(SITE, name) < high < 4 * low
    assert (
        fit.warnings == ()
        and fit.validation.coverage > 0.9
        and fit.validation.error < fit.validation.trend_error
    )
    assert [row.model_std for row in fit.bins[:2]] == pytest.approx(
        [fit.bins[1].data_std] * 2, rel=0.2
    )


def test_the_fit_is_the_same_on_a_national_grid_and_in_another_unit(fit):
    moved = [
        replace(
            sounding, x=sounding.x + 562e3, y=sounding.y + 7023e3, ground=125.0, qc=sounding.qc / 50
        )
        for sounding in SITE.soundings(0)
    ]
    other = fit_soundings(moved, (125, 119))
    assert other.deviance == pytest.approx(fit.deviance, abs=1e-3)
    assert other.horizontal_scale.value == pytest.approx(fit.horizontal_scale.value, rel=1e-2)
    assert other.median.value == pytest.approx(fit.median.value / 50, rel=1e-3)


def test_a_result_on_few_data_says_that_it_is_cautious(fit):
    site, line = Site(count=3, thickness=4), [[0, 15], [30, 15]]
    few = fit_soundings(site.soundings(0), site.between)
    for fitted, uncertainty, said in (few, True, True), (few, False, False), (fit, True, False):
        layer = sfem.Layer(
            top=0.0, bottom=4.0, cohesion=fitted.field(line=line, datum=0, uncertainty=uncertainty)
        )
        pile = sfem.Piles(
            piles={"p": sfem.Pile(diameter=1.0, length=4.0)},
            layers={"clay": layer},
            limit_states={"slips": "p - 10"},
        )
        assert ("cautious side" in " ".join(sfem.form(pile.limit_state).warnings)) == said


def changed(change, site=SITE):
    return [
        replace(sounding, qc=sounding.qc * np.exp(change(number, sounding.depth)))
        for number, sounding in enumerate(site.soundings(0))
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


def test_tests_correct_a_relation_and_reduce_its_error():
    soundings, rng = SITE.soundings(0), np.random.default_rng(0)
    rows = [(sounding, row) for sounding in soundings for row in (45, 145, 245)]
    points = [(sounding.x, sounding.y, -sounding.depth[row]) for sounding, row in rows]
    true = np.array(
        [
            np.exp(np.log(sounding.qc[row - 5 : row + 5]).mean()) * 1000 / 10
            for sounding, row in rows
        ]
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
        [
            (sounding.x, sounding.y, -depth)
            for sounding in soundings
            for depth in sounding.depth[::25]
        ]
    )
    values = PointValues(points, np.concatenate([sounding.qc[::25] for sounding in soundings]))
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
    for sounding in Site(count=3, thickness=3).soundings(0):
        rows = [
            (depth, qc, None, None) for depth, qc in zip(sounding.depth, sounding.qc, strict=True)
        ]
        (tmp_path / f"{sounding.name}.gef").write_text(
            sounding_files.gef(rows, f"{sounding.name} $x^", sounding.x, sounding.y, 0)
        )
    code, printed = command("soundings", tmp_path, "--json")
    listed = json.loads(printed)
    assert (
        code == 0
        and [entry["rows"] for entry in listed] == [150] * 3
        and listed[0]["depth"] == [0.01, 2.99]
    )
    assert {"name", "x", "y", "ground", "mean_qc"} <= set(listed[0])
    assert command("soundings", tmp_path, "--out", tmp_path / "drawn")[0] == 0
    assert {path.name for path in (tmp_path / "drawn").iterdir()} == {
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
