"""Elastic models and collapse take the same limits and strengths, and give the same warnings."""

import numpy as np
import pytest

import sfem
from sfem.basics.diagnostics import Message
from sfem.calculus.expressions import Expression
from sfem.models.on_mesh import diagnostics
from sfem.models.on_mesh.diagnostics.units import BUOYANT_UNIT_WEIGHT, FRICTION_IN_RADIANS
from sfem.models.on_mesh.limits import with_margins_written_out

MESH = sfem.box_mesh([2.0, 1.0], [4, 2])
PARTS = {"supports": [sfem.Fixed("bottom")], "loads": [sfem.Pressure("top", 3.0)]}
HARD_SOIL = Message("test.hard_soil", "Material {name} is hard.")


def elastic(**given):
    model = sfem.PlaneStrain(MESH, young=100.0, poisson=0.3, **PARTS, **given)
    return model.limit_state([sfem.Limit("mohr_coulomb", max=0.0), "2 - 1"])


def collapse(**given):
    model = sfem.Collapse(MESH, cells=32, max_cells=32, **PARTS, **given)
    return model.limit_state([sfem.Limit("safety_factor", min=1.0), "safety_factor - 1"])


both_families = pytest.mark.parametrize("family", [elastic, collapse])


@both_families
def test_limits_in_a_list_are_numbered_and_cohesion_needs_no_friction(family):
    assert list(family(cohesion=5.0).limit_states) == ["1", "2"]


@pytest.mark.parametrize(("given", "other"), [("cohesion", "friction"), ("friction", "cohesion")])
def test_the_strength_that_is_left_out_is_zero(given, other):
    alone = elastic(**{given: 5.0}).snapshot()
    with_zero = elastic(**{given: 5.0, other: 0.0}).snapshot()
    np.testing.assert_array_equal(alone.responses["1"], with_zero.responses["1"])
    assert "mohr_coulomb" in alone.cellwise


@both_families
def test_both_families_warn_of_radians_and_of_a_buoyant_weight(family):
    warnings = family(cohesion=50.0, friction=0.5, unit_weight=8.0, water=sfem.Water(0.9)).warnings
    assert any(map(FRICTION_IN_RADIANS.matches, warnings))
    assert any(map(BUOYANT_UNIT_WEIGHT.matches, warnings))


@both_families
def test_a_new_check_needs_only_its_entry_in_the_registry(family, monkeypatch):
    def hard_soils(model):
        for name, material in model.materials.items():
            if material.values["cohesion"].max() > 10:
                yield HARD_SOIL(name=name)

    monkeypatch.setattr(diagnostics, "CHECKS", [*diagnostics.CHECKS, hard_soils])
    assert "Material material is hard." in family(cohesion="5 + 10 * x").warnings


def test_margins_are_written_out_once_and_only_in_place_of_whole_names():
    margins = {"a": Expression("b - 1"), "b": Expression("a"), "1": Expression("c")}
    assert with_margins_written_out("a + b*ab - 1", margins) == "(b - 1) + (a)*ab - 1"
