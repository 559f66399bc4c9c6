"""Each kind of continuum model is served by a surrogate, or refused by name before any run."""

import numpy as np
import pytest
from surrogates.small_models import field

import sfem
from sfem import Fixed, Limit, Prescribed, Pressure, Response, Spring
from sfem.reliability.results import Cost
from sfem.reliability.streams import normals
from sfem.surrogates.parametric import parametric

RANDOM = {"fields": {"f": field(1.0, 2)}, "variables": {"P": sfem.LogNormal(mean=1.0, cov=0.1)}}


def elastic(kind=sfem.PlaneStrain, **options):
    given = {
        "young": "f",
        "poisson": 0.3,
        "supports": [Fixed("bottom")],
        "loads": [Pressure("top", "P")],
    }
    model = kind(sfem.box_mesh([1.0, 1.0], [3, 3]), **given | options, **RANDOM)
    corners = {
        "a": Response("displacement_y", at=(0, 1)),
        "b": Response("displacement_y", at=(1, 1)),
    }
    return model.limit_state(
        {"sag": Limit("displacement", max=2.5), "tilt": "1 - (a - b) / P"}, corners
    )


def seepage(**options):
    key = "level" if options.get("free_surface") else "value"
    supports = [Prescribed("left", **{key: "0.7 * P"}), Prescribed("right", **{key: 0.2})]
    model = sfem.Diffusion(
        sfem.box_mesh([1.0, 1.0], [4, 4]), supports=supports, **options, **RANDOM
    )
    return model.exceeds("flow", 1.0, on="right")


MODELS = {
    "thickness": (lambda: elastic(sfem.PlaneStress, thickness=0.1), None),
    "axisymmetry": (lambda: elastic(sfem.Axisymmetric), None),
    "springs": (lambda: elastic(supports=[Spring("bottom", "5 * P"), Fixed("left", "x")]), None),
    "water table": (
        lambda: elastic(unit_weight=1.0, water=sfem.Water("0.5 * P", unit_weight=0.5)),
        None,
    ),
    "anisotropy": (lambda: seepage(conductivity=["f", "0.3 * P"], rotation=30.0), None),
    "initial stress": (
        lambda: elastic(unit_weight=1.0, initial_stress="gravity"),
        "an initial state",
    ),
    "free surface": (lambda: seepage(conductivity="f", free_surface=True), "a free surface"),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_served_or_refused_by_name(name):
    build, obstacle = MODELS[name]
    model, u, cost = build(), normals(0, 0, 30, 3), Cost()
    if obstacle:
        with pytest.raises(sfem.InputError, match=obstacle):
            sfem.surrogate(model, "reduced_basis")
        assert cost.runs == 0
    exact, steps = model.components(u), parametric(model)
    state = steps.state(steps.reduced(u))
    np.testing.assert_allclose(
        steps.margins(state, steps.responses(state, steps.solve(state))), exact, atol=1e-7
    )
    options = {"level": 2} if obstacle else {"type": "reduced_basis", "size": 16}
    fit = sfem.surrogate(model, **options)._builder(False)
    assert (
        np.median(np.abs(fit.approximation.components(u) - exact).max(axis=1))
        < 0.03 * exact.std(axis=0).max()
    )


def test_a_parallel_system_is_corrected_in_each_of_its_members():
    model = sfem.Formula(
        {"left": "2 - a - sin(b) / 4", "right": "1e3 * (2 - b)"},
        dict.fromkeys("ab", sfem.Normal(mean=0.0, std=1.0)),
    )
    system, u = sfem.System(model, "left and right"), 2 + normals(0, 0, 500, 2) / 2
    np.testing.assert_array_equal(sfem.surrogate(system, level=2)(u) <= 0, system(u) <= 0)
