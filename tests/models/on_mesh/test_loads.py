"""New kinds of load serve both families of models with no change to either."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest

import sfem
from sfem.calculus.expressions import Expression
from sfem.models.collapse.body import IGNORED_KEYS
from sfem.models.description import loads
from sfem.models.description.keys import COLLAPSE, ELASTIC, Key, Value, Vector
from sfem.models.description.load import Load


@dataclass(frozen=True)
class Surcharge(Load):
    surcharge: Annotated[Value, Key("A downward force per area.", ELASTIC | COLLAPSE)] = None

    def components(self, axes):
        return {len(axes) - 1: Expression(f"-({self.surcharge})")}


@dataclass(frozen=True)
class BodyForce(Load):
    body_force: Annotated[Vector, Key("A force per volume.", ELASTIC | COLLAPSE)] = None
    acts_on = "cells"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(loads, "LOADS", (*loads.LOADS, Surcharge, BodyForce))


MESH = sfem.box_mesh([2.0, 1.0], [4, 2])
PRESSURE = sfem.Pressure("top", 3.0)
UPPER_HALF = [
    sfem.Material(where="y < 0.5", cohesion=5.0, unit_weight=1.0),
    sfem.Material(where="y > 0.5", cohesion=5.0, unit_weight=3.0),
]


def displacements(**parts):
    plate = sfem.PlaneStress(
        MESH, young=100.0, poisson=0.3, thickness=0.2, supports=[sfem.Fixed("bottom")], **parts
    )
    return plate.exceeds("displacement", 1.0).snapshot().nodal["displacement"]


def block(**parts):
    model = sfem.Collapse(MESH, supports=[sfem.Fixed("bottom")], cells=32, max_cells=32, **parts)
    return model.falls_below()


def bounds(**parts):
    return block(**parts).mean_value().bounds["safety_factor"]


def test_a_new_traction_serves_a_plate_and_takes_its_thickness():
    expected = displacements(loads=[PRESSURE])
    np.testing.assert_allclose(displacements(loads=[Surcharge("top", 3.0)]), expected, atol=1e-13)


def test_a_new_body_force_serves_a_plate_and_takes_its_thickness():
    loaded = displacements(loads=[BodyForce(body_force=(0, "-2 * x"))])
    np.testing.assert_allclose(loaded, displacements(unit_weight="2 * x"), atol=1e-13)


def test_a_new_traction_serves_collapse():
    expected = bounds(cohesion=5.0, loads=[PRESSURE])
    assert bounds(cohesion=5.0, loads=[Surcharge("top", 3.0)]) == pytest.approx(expected, rel=1e-6)


def test_new_body_forces_add_to_the_weight_and_the_inertia_of_collapse():
    forces = [BodyForce(body_force={"x": 0.2}), BodyForce(where="y > 0.5", body_force=(0.4, -2.0))]
    loaded = bounds(cohesion=5.0, unit_weight=1.0, loads=forces)
    assert loaded == pytest.approx(bounds(materials=UPPER_HALF, kh=0.2), rel=1e-4)


def test_collapse_says_that_it_ignores_an_initial_load():
    old = {"old": sfem.Pressure("top", 3.0, initial=True)}
    (warning,) = filter(IGNORED_KEYS.matches, block(cohesion=5.0, loads=old).warnings)
    assert warning.figures == {"keys": "initial", "part": "load", "name": "old"}
    assert not any(map(IGNORED_KEYS.matches, block(cohesion=5.0, loads=[PRESSURE]).warnings))


def test_a_load_of_another_family_is_refused_with_the_kinds_that_fit():
    with pytest.raises(sfem.InputError, match="force, surcharge or body_force"):
        block(cohesion=5.0, loads=[sfem.Flux("top", 1.0)])
