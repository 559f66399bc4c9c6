"""What every kind of model must pass on about its random inputs."""

import numpy as np
import pytest

import sfem

MESH = {
    "model": {"type": "diffusion", "mesh": {"box": [1.0], "cells": [8]}},
    "materials": {"bar": {"conductivity": "f", "source": "a + b"}},
    "supports": {"inlet": {"on": "left", "value": 0.0}},
    "limit_states": {"outlet": {"response": "value", "on": "right", "max": 0.075}},
}
PILES = {
    "model": {"type": "piles", "subdivisions": 3},
    "layers": {"clay": {"top": 0.0, "bottom": 10.0, "cohesion": "f"}},
    "piles": {"shaft": {"x": 0.0, "diameter": 1.0, "length": 10.0}},
    "limit_states": {"bearing": {"g": "shaft - 220 * (a + b)"}},
}
FOOTING = {
    "model": {
        "type": "footing",
        "breadth": 2.0,
        "unit_weight": 0.0,
        "cohesion": "f",
        "friction": 0.0,
    },
}
FOOTING["model"]["load"] = "70 * (a + b)"
FRAME = {
    "model": {
        **{
            "type": "frame",
            "storeys": 1,
            "bays": 1,
            "span": 5.0,
            "storey_height": 3.0,
            "bending_stiffness": 7.749,
        },
        **{
            "softening_rotation": 0.06,
            "beam_strength": 0.2,
            "vertical_load": 0.165,
            "member_correlation": 0.9,
        },
        "column_strength": {"distribution": "normal", "mean": 0.1, "cov": 0.1},
        "horizontal_load": "0.033 * (a + b)",
    }
}
FORMULA = {"model": {"type": "formula"}, "limit_states": {"margin": {"g": "2.8 - a - b"}}}
KINDS = {"mesh": MESH, "piles": PILES, "footing": FOOTING, "frame": FRAME, "formula": FORMULA}
WITH_FIELDS = ["mesh", "piles", "footing"]


def run(kind, analysis, field=None, **variable):
    load = {"distribution": "normal", "mean": 1.0, "cov": 0.15, "characteristic": 0.95}
    case = KINDS[kind] | {
        "variables": {"a": load, "b": load | variable},
        "correlations": {"loads": {"between": ["a", "b"], "value": 0.3}},
        "analyses": {"it": analysis},
    }
    if kind in WITH_FIELDS:
        field = field or {"distribution": "lognormal", "mean": 20.0, "cov": 0.1}
        case["fields"] = {"f": field | {"correlation": "exponential", "length": 2.0}}
    return sfem.run(case)["it"]


@pytest.mark.parametrize("kind", KINDS)
def test_doubts_about_a_variable_stand_beside_the_answer(kind):
    result = run(kind, {"method": "mean_value"}, distribution="gumbel", mean=-0.01, cov=10)
    expected = ["b has a cov of 10", "b is a Gumbel dis"]
    if kind in ("mesh", "formula"):
        expected.pop()  # these kinds judge a tail by where the failures lie, so only beside a Pf
    assert [warning[:17] for warning in result.warnings if warning.startswith("b ")] == expected


@pytest.mark.parametrize("kind", WITH_FIELDS)
def test_doubts_about_a_field_do_too(kind):
    result = run(
        kind,
        {"method": "mean_value"},
        {"distribution": "lognormal", "mean": "20 + 0.1 * x", "cov": 5},
    )
    assert any(warning.startswith("f has a cov of 5") for warning in result.warnings)


@pytest.mark.parametrize("kind", KINDS)
def test_form_gives_partial_factors(kind):
    point = run(kind, {"method": "form"}).design_points[0]
    assert point.values["a"] > 1.05
    assert point.partial_factors == pytest.approx(
        dict.fromkeys("ab", point.values["a"] / 1.24673), rel=0.01
    )


@pytest.mark.parametrize("kind", KINDS)
def test_samples_hold_the_variables_and_sobol_joins_those_that_are_correlated(kind):
    result = run(kind, {"method": "moments", "samples": 400})
    assert np.corrcoef(result.variable_samples["a"], result.variable_samples["b"])[
        0, 1
    ] == pytest.approx(0.3, abs=0.15)
    *_, indices = run(kind, {"method": "sobol", "samples": 400}).responses.values()
    assert indices.total["a + b"] > 0.3 and ("f" in indices.total) == (kind in WITH_FIELDS)
    assert sum(indices.total.values()) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("kind", ["mesh", "piles"])
@pytest.mark.parametrize(
    "field",
    [
        {"distribution": "gev", "mean": "20 + 0.01 * x", "std": 2.0, "shape": -0.28},
        {"distribution": "triangular", "lower": 15.1, "mode": "20 + 0.01 * x", "upper": 24.9},
        {"distribution": "normal", "mean": "20 + 0.01 * x", "std": 2.0, "truncate_below": 10.0},
        {
            "distribution": "empirical",
            "values": np.random.default_rng(0).normal(20, 2, 2000).tolist(),
        },
    ],
    ids=lambda field: field["distribution"],
)
def test_fields_of_like_moments_give_like_indices(kind, field):
    usual = run(kind, {"method": "form"}, {"distribution": "normal", "mean": 20.0, "std": 2.0})
    assert run(kind, {"method": "form"}, field).beta == pytest.approx(usual.beta, abs=0.12)
