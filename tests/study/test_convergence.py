import pytest
from surrogates.small_models import plate_case

from sfem import (
    Diffusion,
    Exponential,
    Flux,
    InputError,
    LogNormal,
    Prescribed,
    RandomField,
    box_mesh,
)
from sfem.report.pictures import plot
from sfem.study import convergence as study
from sfem.study.compare import compare
from sfem.study.convergence import convergence

WHOLE = {"modes": None, "gaussian_modes": None, "expansion": None}


def test_convergence_names_a_truncation_that_loses_most_of_pf():
    case = plate_case(1.6, 4, length=0.3, expansion="gaussian", gaussian_modes=None, modes=1)
    case["analyses"] = {
        "a": {"method": "monte_carlo", "samples": 10**8, "surrogate": {"type": "global"}}
    }
    found = convergence(case, samples=2000)
    pf = {(row["study"], row["setting"]): row["pf"] for row in found.rows}
    whole = pf["not truncated", "all the variance"]
    assert pf["case", "as given"] < pf["Gaussian expansion", "6 modes"] < whole
    assert found.errors["truncation"].percent == pytest.approx(
        100 * (pf["case", "as given"] / whole - 1)
    )
    assert [row["cells"] for row in found.rows if row["study"] == "mesh"] == [64, 256]
    own = pf["case", "as given"]
    assert found.errors["sampling"].percent == pytest.approx(196 * ((1 - own) / own / 1e8) ** 0.5)
    assert abs(found.errors["surrogate"].percent) < 2
    assert found.largest == "truncation" and found.verdict.endswith(
        "The largest is the truncation error."
    )
    assert len(plot(found).axes) == 3 + 6 and not found.diverges  # with the histograms


def test_a_mesh_too_large_to_sample_is_judged_by_one_solve(monkeypatch):
    case = plate_case(1.19, 2) | {
        "fields": {},
        "variables": {"q": {"distribution": "normal", "mean": 1, "std": 0.1}},
    }
    case |= {"materials": {"plate": {"young": 1.0, "poisson": 0.3}}}
    case |= {"loads": {"shear": {"on": "right", "traction": [0.0, 1.0]}}}
    case |= {"limit_states": {"sag": {"response": "displacement_y", "max": "7 * q"}}}
    sampled = convergence(case, samples=2000)
    monkeypatch.setattr(study, "_SAMPLED", 0.0)
    shifted = convergence(case, samples=2000)
    assert (
        "from one solve" in shifted.rows[1]["setting"]
        and shifted.largest == sampled.largest == "mesh"
    )
    assert shifted.rows[1]["pf"] == pytest.approx(
        sampled.rows[1]["pf"], rel=0.02
    )  # the shift is exact here


def test_a_gradient_at_the_end_of_a_prescribed_head_does_not_converge():
    case = {
        "model": {"type": "diffusion", "mesh": {"box": [14.0, 4.0], "cells": [7, 2]}},
        "variables": {"H": {"distribution": "lognormal", "mean": 1.5, "cov": 0.4}},
        "materials": {"soil": {"conductivity": 1.0}},
        "supports": {
            "up": {"on": "top", "where": "x <= 4", "value": "H"},
            "down": {"on": "top", "where": "x >= 10"},
        },
        "limit_states": {
            "exit": {"response": "gradient", "on": "top", "where": "x >= 10", "max": 1.0}
        },
        "analyses": {"form": {"method": "form"}},
    }
    case["supports"]["down"]["value"] = 0.0
    found = convergence(case, samples=1000)
    assert (
        found.diverges
        and found.verdict.startswith("The result does not converge")
        and "singular" in found.verdict
    )
    assert [row["study"] for row in found.rows] == ["case", "mesh", "mesh", "method"]
    assert found.rows[2]["status"] == "does not converge"
    assert (
        abs(found.errors["method"].log_factor) < 2 * found.errors["method"].noise
    )  # FORM is exact here
    assert len(plot(found).axes) == 2


def test_the_largest_gradient_in_a_rough_field_does_not_converge_and_the_flow_does():
    field = RandomField(LogNormal(mean=1, cov=0.3), Exponential(scale_of_fluctuation=0.2))
    bar = Diffusion(
        box_mesh([1.0], [6]),
        conductivity=field,
        supports=[Prescribed("left", 0.0)],
        loads=[Flux("right", 1.0)],
    )
    rough, smooth = (
        convergence(limit, samples=4000)
        for limit in (bar.exceeds("gradient", 3), bar.exceeds("value", 1.5))
    )
    assert rough.diverges and "rough field" in rough.verdict and not smooth.diverges
    assert {row["study"] for row in rough.rows} == {"case", "mesh", "sampling"}


def test_a_collapse_model_is_sampled_again_on_more_cells():
    section = {"ground": [[0, 5], [8, 5], [13, 0], [20, 0]], "base": -3.0}
    case = {
        "model": {"type": "collapse", "mesh": section, "cells": 100, "max_cells": 300},
        "variables": {"c": {"distribution": "lognormal", "mean": 28.0, "cov": 0.2}},
        "materials": {"clay": {"cohesion": "c", "friction": 0.0, "unit_weight": 20.0}},
        "limit_states": {"sliding": {"response": "safety_factor", "min": 1.0}},
    }
    found = convergence(case)
    own, finer = found.rows[:2]
    assert finer["cells"] > 1.5 * own["cells"] and not found.diverges
    assert all(
        row["pf_by_upper_bound"] < row["pf"] < row["pf_by_lower_bound"] for row in (own, finer)
    )
    assert "the bounds allow" in found.verdict and plot(found).axes
    with pytest.raises(InputError, match="compare is for"):
        compare(case)


@pytest.mark.parametrize("function", [compare, convergence])
def test_other_models_are_refused(function):
    variables = {"a": {"distribution": "normal", "mean": 0.0, "std": 1.0}}
    with pytest.raises(InputError, match="is for plane_stress"):
        function(
            {
                "model": {"type": "formula"},
                "variables": variables,
                "limit_states": {"g": {"g": "3 - a"}},
            }
        )
