"""Descriptions tell models apart by all that they were given, and a report holds only one model."""

import dataclasses
import sys

import numpy as np
import pytest
import scipy.stats

import sfem
from cases import BAR, LINEAR
from sfem.models.description.facts import Fact, labelled, read_labelled
from sfem.reliability.results import FormResult, MeanValueResult
from sfem.report.scripted import as_results, description_of
from sfem.study.case import open_case

VARIABLES = {"R": sfem.Normal(mean=10, std=1.5), "S": sfem.Normal(mean=5, std=2)}


def field(length=2.0, data=None):
    marginal = sfem.LogNormal(mean=1.0, cov=0.2)
    return sfem.RandomField(marginal, sfem.Exponential(length=length), data=data)


def bar(pull=1.0, reading=None, limit=2.8, cells=(8, 4)):
    data = None if reading is None else sfem.Readings([[1.0, 0.5]], [reading], 0.1)
    model = sfem.PlaneStress(
        sfem.box_mesh([2.0, 1.0], cells),
        materials={"bar": sfem.Material(young="E", poisson=0.3)},
        supports={"clamp": sfem.Fixed("left", ["x", "y"])},
        loads={"pull": sfem.Traction("right", (pull, 0))},
        fields={"E": field(data=data)},
    )
    return model.limit_state({"stretch": sfem.Limit("displacement_x", max=limit)})


def slope(table=2.0, reservoir=None, kh=0.0):
    soil = {"cohesion": 40.0, "friction": 25.0, "unit_weight": 20.0}
    water = sfem.Water(table)
    if reservoir is not None:
        soil["conductivity"] = 1e-6
        heads = [sfem.Prescribed("left", reservoir), sfem.Prescribed("right", 0.0)]
        water = sfem.Water(boundaries=heads)
    mesh = sfem.section_mesh(ground=[[0, 10], [12, 10], [32, 0], [40, 0]], base=-4)
    return sfem.Collapse(mesh, water=water, kh=kh, cells=60, max_cells=60, **soil).falls_below()


def piles(length=1.0):
    return sfem.Piles(
        piles={"shaft": sfem.Pile(diameter=1.0, length=10.0)},
        layers={"clay": sfem.Layer(top=0.0, bottom=30.0, cohesion=field(length))},
        limit_states={"bearing": "shaft - 20"},
    ).limit_state


def frame(std=20.0):
    return sfem.Frame.rectangular(
        span=4,
        storey_height=3,
        column_strength=sfem.Normal(mean=100, std=std),
        beam_strength=500,
        horizontal_load=80,
        bending_stiffness=1e5,
        softening_rotation=1e3,
    ).limit_state


def footing(load=1000.0):
    friction = sfem.Normal(mean=30, std=3)
    soil = {"unit_weight": 18.0, "cohesion": 20.0, "friction": friction}
    model = sfem.Footing(breadth=2.0, load=load, blocks=3, surface="deterministic", **soil)
    return model.limit_state


def formula(shape=2.0):
    return sfem.Formula("R - S", VARIABLES | {"S": scipy.stats.gamma(shape)})


def difference(R, S):
    return R - S


def function(code=difference):
    return sfem.Function(code, VARIABLES)


def external(end=1.0):
    return sfem.ExternalModel(np.min, np.linspace(0, end, 3)[:, None], {"a": field()})


def command(script="print({{ R }})"):
    return sfem.Command([sys.executable, "-c", script], {"r": sfem.Output()}, "r - S", VARIABLES)


@pytest.mark.parametrize(
    ("build", "change", "words"),
    [
        (bar, {"pull": 1 + 1e-9}, "their loads"),
        (bar, {"cells": (4, 8)}, "their meshes"),
        (bar, {"limit": 2.9}, "what is counted as failure"),
        (slope, {"table": 2.1}, "their water"),
        (slope, {"kh": 0.01}, "'kh'"),
        (piles, {"length": 1.01}, "the field 'clay_cohesion'"),
        (frame, {"std": 21.0}, "their members"),
        (footing, {"load": 900.0}, "'load'"),
        (formula, {"shape": 2 + 1e-9}, "the variable 'S'"),
        (function, {"code": lambda R, S: R - 2 * S}, "their functions"),
        (external, {"end": 2.0}, "their meshes"),
        (command, {"script": "print(2 * {{ R }})"}, "'command'"),
    ],
)
def test_a_report_joins_a_model_built_twice_and_refuses_a_changed_one(build, change, words):
    first, again, changed = (
        FormResult(method="form", _limit_state=build(**keys)) for keys in ({}, {}, change)
    )
    assert len(as_results([first, again])) == 2
    with pytest.raises(sfem.InputError, match=f"different models: they differ in {words}"):
        as_results([first, changed])


def test_a_report_refuses_one_slope_under_two_reservoirs():
    results = [
        MeanValueResult(method="mean_value", _limit_state=slope(reservoir=level))
        for level in (2.0, 9.0)
    ]
    with pytest.raises(sfem.InputError, match="they differ in their water"):
        as_results(results)
    assert "value = 9" in as_results(results[1]).model["Water"]


def test_readings_are_compared_by_their_values():
    first, second = (description_of(bar(reading=value)) for value in (1.0, 1.1))
    assert first.difference(second) == "the field 'E'"


@pytest.mark.parametrize(
    ("case", "build"),
    [(LINEAR, lambda: sfem.Formula({"margin": "R - S"}, VARIABLES)), (BAR, bar)],
)
def test_a_case_and_python_give_the_same_frozen_description(case, build):
    from_case = open_case(case).checked().problem().description()
    from_python = description_of(build())
    assert from_case.difference(from_python) is None
    assert {from_case} == {from_python}
    with pytest.raises(dataclasses.FrozenInstanceError):
        from_case.mesh = "another"
    with pytest.raises(TypeError):
        from_case.limits["another"] = "1"


def test_facts_are_recovered_from_their_stored_form():
    facts = [
        Fact("Mesh", "145 elements; refined up to about 800"),
        Fact("Field", "lognormal(mean=45)", "su", detail="conditioned; not truncated"),
        Fact("Field", "CPT1, CPT2", "su", "Soundings"),
        Fact("Limit state", "one number", "far: side"),
    ]
    sections = {"title": "A slope", "fields": {"su": {}}, "limit_states": {"far: side": {}}}
    assert read_labelled(labelled(facts), sections) == facts
