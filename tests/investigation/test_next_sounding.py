import json

import numpy as np
import pytest
import tomli_w
from simulated_soundings import Soil, simulated_share

import sfem

MESH = sfem.box_mesh([12.0, 4.0], [12, 4])
KERNEL = sfem.SeparableExponential(length=[3.0, 1.5])
WEIGHT = sfem.Normal(mean=10.0, std=2.0)
HELD = [sfem.Fixed("bottom"), sfem.Fixed(where="x >= 0", fix="x")]


def removed(result):
    return np.array([row["variance_removed"] for row in result.candidates])


def weighed(unit_weight, mesh=MESH, **inputs):
    """A block whose margin is linear in its unit weight."""
    model = sfem.PlaneStrain(
        mesh, young=1e3, poisson=0.2, unit_weight=unit_weight, supports=HELD, **inputs
    )
    return model.falls_below("displacement_y", -0.1, at=[4.0, 4.0])


def influences():
    """The settlement that a unit weight in each cell of that block causes."""
    fields = {"w": sfem.RandomField(WEIGHT, KERNEL)}
    state = weighed("w", fields=fields)
    u = np.eye(state.dimension)
    return np.linalg.solve(state.random.values(u)["w"] - 10.0, state(u) - state(0 * u[:1]))


def correlation(kernel, first, second):
    return kernel.correlation(first[:, None] - second)


def column(x, count, bottom=0.0):
    return np.column_stack(
        [np.full(count, x), bottom + (4.0 - bottom) * (np.arange(count) + 0.5) / count]
    )


@pytest.mark.parametrize(
    "kernel", [KERNEL, sfem.Exponential(length=[4.0, 1.0], rotation=20), sfem.Gaussian(length=3)]
)
@pytest.mark.parametrize("bottom", [0.0, 2.5])
def test_a_linear_margin_has_the_share_of_the_closed_form(kernel, bottom):
    state = weighed(sfem.RandomField(WEIGHT, kernel))
    places = [0.0, 2.3, 4.0, 9.0]
    result = sfem.next_sounding(state, sfem.form(state), candidates=places, depth=4.0 - bottom)

    slopes = influences()
    variance = slopes @ correlation(kernel, MESH.centroids, MESH.centroids) @ slopes
    for x, share in zip(places, removed(result), strict=True):
        points = column(x, 40, bottom)
        covariances = correlation(kernel, points, MESH.centroids) @ slopes
        among = correlation(kernel, points, points) + 1e-6 * np.eye(40)
        assert share == pytest.approx(
            covariances @ np.linalg.solve(among, covariances) / variance, rel=0.03
        )
    assert result.model_runs == 0 and result.laboratory_share == 0


def test_correlated_fields_tell_of_each_other():
    def shares(unit_weight, measured):
        fields = {name: sfem.RandomField(WEIGHT, KERNEL) for name in "ab"}
        state = weighed(unit_weight, fields=fields, correlations={("a", "b"): 0.6})
        return removed(
            sfem.next_sounding(state, sfem.form(state), candidates=[3, 8], fields=measured)
        )

    direct = shares("a + 0 * b", ["a"])
    assert shares("a + 0 * b", ["b"]) == pytest.approx(0.6**2 * direct, rel=1e-3)
    assert shares("a + 0 * b", ["a", "b"]) == pytest.approx(direct, rel=1e-3)
    assert shares("(a + b) / 2", ["a", "b"]) == pytest.approx(direct, rel=1e-3)


def test_a_truncated_field_is_read_whole():
    def shares(modes):
        state = weighed(sfem.RandomField(WEIGHT, KERNEL, modes=modes))
        first = sfem.form(state)
        return removed(sfem.next_sounding(state, first, candidates=[1, 4, 8])), first.beta

    # The finest modes add to the margin's variance, which goes as 1 / β², but a sounding
    # learns little of them.
    (most, most_beta), (whole, whole_beta) = shares(40), shares(None)
    assert most / most_beta**2 == pytest.approx(whole / whole_beta**2, rel=0.02)
    assert shares(3)[0].max() < 0.8  # though three exact readings would determine three modes


def settling(fields):
    materials = {
        "upper": sfem.Material(where="y > 2", young="upper", poisson=0.3),
        "lower": sfem.Material(where="y < 2", young="lower", poisson=0.3),
    }
    load = sfem.Pressure("top", 100.0, where="x >= 3 and x <= 6")
    model = sfem.PlaneStrain(
        MESH, materials=materials, supports=[sfem.Fixed("bottom")], loads=[load], fields=fields
    )
    return model.falls_below("displacement_y", -0.05, at=[4.5, 4.0])


def test_the_shares_are_those_of_really_conditioning_on_new_soundings():
    levels = {"upper": np.array([2.5, 3.5]), "lower": np.array([0.5, 1.5])}
    options = {"trend": "constant", "height": 1.0, "offset": 0.04, "relation_error": 0.08}
    soils = {}
    for name, mean in ("upper", 9e3), ("lower", 7e3):
        points = np.array([[x, y] for x in (2.0, 10.0) for y in levels[name]])
        values = mean * np.array([0.9, 1.1, 1.2, 0.8])
        soils[name] = Soil(
            sfem.LogNormal(mean=mean, cov=0.3), KERNEL, points, values, 0.05, options
        )
    state = settling({name: soil.random_field() for name, soil in soils.items()})
    places = [2.2, 4.7, 7.0, 11.0]
    result = sfem.next_sounding(state, candidates=places)

    simulated = []
    for x in places:
        columns = {name: np.column_stack([[x, x], levels[name]]) for name in soils}
        simulated.append(
            simulated_share(settling, soils, columns, lambda state: sfem.form(state).beta, seed=0)
        )
    assert list(np.argsort(removed(result))) == list(np.argsort(simulated))
    assert removed(result) == pytest.approx(simulated, rel=0.15)
    relations = result.sources["upper.relation"] + result.sources["lower.relation"]
    assert 0.02 < result.laboratory_share == pytest.approx(relations)


def two_footings():
    """Two settlements that are linear in a unit weight, and too far apart to be correlated."""
    mesh = sfem.box_mesh([40.0, 2.0], [40, 2])
    weight = sfem.RandomField(WEIGHT, sfem.SeparableExponential(length=[2.0, 2.0]))
    model = sfem.PlaneStrain(mesh, young=1e3, poisson=0.0, unit_weight=weight, supports=HELD)
    limits = {
        "west": sfem.Limit("displacement_y", min=-0.0285, at=[10.0, 2.0]),
        "east": sfem.Limit("displacement_y", min=-0.0295, at=[30.0, 2.0]),
    }
    return model, limits


@pytest.mark.parametrize("sampler", [sfem.auto, sfem.monte_carlo])
def test_competing_mechanisms_are_weighted_by_their_probabilities(sampler):
    model, limits = two_footings()
    alone = {name: sfem.form(model.limit_state({name: limit})) for name, limit in limits.items()}
    own = sfem.next_sounding(alone["west"]._limit_state, alone["west"], candidates=[10])
    probabilities = np.array([result.pf for result in alone.values()])

    state = model.limit_state(limits)
    result = sfem.next_sounding(state, sampler(state, target_cov=0.05), candidates=[10, 30])
    errors = np.array([row["standard_error"] for row in result.candidates])
    assert (
        np.abs(removed(result) - removed(own) * probabilities / probabilities.sum()) < 3 * errors
    ).all()
    assert errors.max() < 0.04
    assert result.best_x == 10 and result.notes[0].endswith("For those, the best place is x = 30.")
    assert result.model_runs <= (0 if sampler is sfem.auto else 24)


CASE = {
    "model": {"type": "collapse", "cells": 100, "max_cells": 200},
    "fields": {
        "su": {"distribution": "lognormal", "mean": 24.0, "cov": 0.3, "correlation": "exponential"}
    },
    "materials": {"clay": {"cohesion": "su", "friction": 0.0, "unit_weight": 20.0}},
    "limit_states": {"sliding": {"response": "safety_factor", "min": 1.0}},
    "analyses": {
        "next": {"method": "next_sounding"},
        "plain": {"method": "monte_carlo", "samples": 64},
    },
}
CASE["model"]["mesh"] = {"ground": [[-10, 5], [10, 5], [18, 0], [40, 0]], "base": -3, "size": 4.0}
CASE["fields"]["su"]["length"] = [8.0, 3.0]


def test_a_collapse_case_reuses_its_sampler_and_reports_the_places(tmp_path, command):
    (tmp_path / "case.toml").write_text(tomli_w.dumps(CASE))
    code, printed = command("run", tmp_path / "case.toml", "--out", tmp_path / "out")
    assert code == 0 and "Where to put the next sounding" in printed
    stored = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))["analyses"]
    assert list(stored) == ["next", "plain"]
    assert stored["next"]["model_runs"] <= 24 and stored["next"]["pf"] == stored["plain"]["pf"]
    assert 6 <= stored["next"]["best_x"] <= 18
    assert stored["next"]["candidates"][-1]["variance_removed"] < 0.02
    assert (tmp_path / "out" / "figures" / "next-sounding-next.png").exists()
    loaded = sfem.load_results(tmp_path / "out")["next"]
    assert len(sfem.tables(loaded)["Where to put the next sounding"]) == len(
        stored["next"]["candidates"]
    )
    assert sfem.plot(loaded).axes


def test_the_field_of_a_load_is_not_measured():
    fields = {
        "E": sfem.RandomField(sfem.LogNormal(mean=1e3, cov=0.1), KERNEL),
        "q": sfem.RandomField(WEIGHT, KERNEL),
    }
    model = sfem.PlaneStrain(
        MESH,
        young="E",
        poisson=0.3,
        supports=HELD,
        loads=[sfem.Pressure("top", "q")],
        fields=fields,
    )
    state = model.falls_below("displacement_y", -0.045, at=[4.0, 4.0])
    result = sfem.next_sounding(state, sfem.form(state))
    assert result.fields == ("E",) and 0 < removed(result).max() < result.sources["E"] < 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"candidates": [13.0]}, "outside the section"),
        ({"candidates": []}, "list of 1 to"),
        ({"fields": ["young"]}, "unit_weight"),
        ({"depth": -1.0}, "positive"),
        ({"result": sfem.FormResult(method="form")}, "same limit state"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(sfem.InputError, match=cause):
        sfem.next_sounding(weighed(sfem.RandomField(WEIGHT, KERNEL)), **options)


def test_a_model_without_a_field_in_a_section_is_refused():
    for state, cause in (
        (sfem.Formula("R", {"R": WEIGHT}), "on a mesh"),
        (weighed(WEIGHT), "random field"),
    ):
        with pytest.raises(sfem.InputError, match=cause):
            sfem.next_sounding(state)
