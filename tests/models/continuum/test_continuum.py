"""Published benchmarks, closed forms, and the reference values of the shipped cases."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import assert_near
from sample_meshes import grid
from scipy import special, stats

from cases import ROOT
from sfem.mesh.box import box_mesh
from sfem.mesh.entities import Block, Group
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.model import Diffusion, PlaneStress
from sfem.models.description.limits import Limit
from sfem.models.description.loads import Pressure, Traction
from sfem.models.description.supports import Fixed, Prescribed
from sfem.probability.marginals import LogNormal, Normal
from sfem.reliability.design_points.form import form
from sfem.reliability.sampling.importance_sampling import importance_sampling
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.study.case import open_case

WHOLE = dict.fromkeys(f"fields.stiffness.{key}" for key in ("expansion", "gaussian_modes", "modes"))
PLATES = {
    "non_gaussian": {},
    "3 modes": WHOLE | {"fields.stiffness.modes": 3},
    "10 modes": WHOLE | {"fields.stiffness.modes": 10},
    "whole": WHOLE,
}


def problem(name, overrides=None):
    return open_case(ROOT / "cases" / f"{name}.toml", overrides).checked().build()


def elliptic_membrane(types, cells):
    def onto_the_ring(points):
        across, angle = (points * (1 + 3 * points) / 4 * [1, np.pi / 2]).T
        return np.c_[(2 + 1.25 * across) * np.cos(angle), (1 + 1.75 * across) * np.sin(angle)]

    return PlaneStress(
        grid(types, [1.0, 1.0], cells, onto_the_ring),
        young=210e3,
        poisson=0.3,
        supports=[Fixed(fix="x", where="x == 0"), Fixed(fix="y", where="y == 0")],
        loads=[Pressure(pressure=-10.0, where="(x/3.25)**2 + (y/2.75)**2 > 0.999")],
    )


def sheet_pile(cells):
    """A layer 1 deep and 8 long, slit to half its depth at x = 4, and refined at the tip."""

    def graded(points):
        relative = (points - [4, 0.5]) / [4, 0.5]
        return [4, 0.5] + np.sign(relative) * relative**2 * [4, 0.5]

    whole = grid(("triangle",), [8.0, 1.0], cells, graded)
    slit = np.flatnonzero((whole.points[:, 0] == 4) & (whole.points[:, 1] > 0.5 + 1e-9))
    twins = np.arange(len(whole.points))
    twins[slit] = len(whole.points) + np.arange(len(slit))
    nodes = np.where(
        whole.centroids[:, :1] > 4, twins[whole.blocks[0].nodes], whole.blocks[0].nodes
    )
    mesh = Mesh(np.r_[whole.points, whole.points[slit]], (Block("triangle", nodes),))
    groups = {
        "upstream": Group(facets=mesh.select_facets(where="y == 1 and x < 4")),
        "downstream": Group(facets=mesh.select_facets(where="y == 1 and x > 4")),
        "below": Group(nodes=mesh.select_nodes(where="x == 4 and y <= 0.5")),
    }
    heads = [Prescribed("upstream", 3.0), Prescribed("downstream", 0.0)]
    return Diffusion(replace(mesh, groups=groups), conductivity=2.0, supports=heads)


@pytest.mark.parametrize(
    ("types", "cells"), [(("quad8",), [12, 16]), (("triangle6",), [12, 16]), (("quad",), [32, 48])]
)
def test_nafems_le1(types, cells):
    found = elliptic_membrane(types, cells).exceeds("stress_yy", 100.0, at=(2.0, 0.0)).snapshot()
    assert found.responses["stress_yy"].max() == pytest.approx(92.7, rel=0.02)


def test_the_flow_under_a_sheet_pile_is_half_k_h_through_every_section():
    limits = {name: Limit("flow", max=9.0, on=name) for name in ("upstream", "downstream", "below")}
    flows = np.concatenate(
        list(sheet_pile([80, 32]).limit_state(limits).snapshot().responses.values())
    )
    assert flows == pytest.approx(0.5 * 2.0 * 3.0, rel=0.01)
    assert np.ptp(flows) < 1e-9


def test_a_well_takes_what_the_source_brings():
    model = Diffusion(
        box_mesh([2, 2], [4, 4]), conductivity=1.0, source=0.5, supports=[Fixed(at=(1.0, 1.0))]
    )
    assert model.exceeds("flow", 9.0, where="x == 1 and y == 1").snapshot().responses[
        "flow"
    ] == pytest.approx(2.0)


def test_a_bar_with_lognormal_load_modulus_and_limit_has_its_closed_form_index():
    young, load, limit = (
        LogNormal(mean=10.0, cov=0.2),
        stats.lognorm(0.25, scale=2.0),
        LogNormal(mean=1.0, cov=0.1),
    )
    supports = [Fixed("left", "x"), Fixed(at=(0.0, 0.0))]
    bar = PlaneStress(
        box_mesh([2, 1], [3, 2]),
        young=young,
        poisson=0.3,
        supports=supports,
        loads=[Traction("right", (load, 0))],
    )
    variances = np.log1p(np.array([0.2, 0.1]) ** 2).sum()
    beta = (np.log(10 / 4) - variances / 2) / np.sqrt(variances + 0.25**2)
    assert form(bar.exceeds("displacement_x", limit), seed=0).beta == pytest.approx(beta, abs=1e-3)


def test_a_maximum_and_a_minimum_form_a_series_system():
    head = Prescribed("left", Normal(mean=5.0, std=1.0))
    model = Diffusion(box_mesh([1.0], [2]), conductivity=1.0, supports=[head, Fixed("right")])
    system = model.limit_state(
        {"high": Limit("flow", max=7.5, on="right"), "low": Limit("value", min=1.5, at=0.5)}
    )
    assert form(system, seed=0).system.pf == pytest.approx(
        special.ndtr(-2.5) + special.ndtr(-2.0), rel=1e-3
    )


@pytest.mark.parametrize(
    ("plate", "limit", "beta", "pf", "error"),
    [
        ("non_gaussian", 1.19, 0.9648, 0.28639, 0),
        ("non_gaussian", 2.1, 3.6568, 2.741e-4, 0),
        ("3 modes", 1.19, 0.9470, 0.29322, 0),
        ("3 modes", 2.1, 3.6234, 3.121e-4, 0),
        ("10 modes", 1.19, 0.9333, 0.3133, 3e-4),
        ("10 modes", 2.1, 3.5714, 4.19e-4, 1e-6),
        ("whole", 1.19, 0.9297, 0.3220, 7e-4),
        ("whole", 2.1, 3.5588, 4.71e-4, 1e-6),
    ],
)
def test_the_plate(plate, limit, beta, pf, error):
    built = problem("plate", PLATES[plate] | {"limit_states.elongation.max": limit})
    assert built.mean_value().responses["elongation"] == pytest.approx(0.992244, abs=1e-6)
    found = form(built.limit_state, seed=0)
    assert found.beta == pytest.approx(beta, abs=0.01)
    assert {point.name for point in found.design_points[:2]} == {
        "elongation at (1, 0)",
        "elongation at (1, 1)",
    }
    assert_near(importance_sampling(built.limit_state, samples=8000, seed=0), pf, error)


def test_the_dam_at_its_means():
    built = problem("dam", {"limit_states.settlement": {"response": "displacement_y", "min": -1.0}})
    found = built.mean_value().responses
    assert (found["shear_failure"], 1000 * found["settlement"]) == pytest.approx(
        (-79.01, -134.63), abs=0.005
    )
    assert [
        warning
        for warning in built.warnings
        if "settlement" in warning and "-0.1182 is the ground's" in warning
    ]


@pytest.mark.parametrize(
    ("modes", "cohesion", "pf", "error"), [(60, 50.0, 0.0516, 0.0016), (None, 60.0, 0.152, 0.001)]
)
def test_the_dam(modes, cohesion, pf, error):
    built = problem(
        "dam", {"materials.fill.cohesion": cohesion} | ({"fields.W.modes": modes} if modes else {})
    )
    assert_near(monte_carlo(built.limit_state, samples=6000, seed=0), pf, error)


def test_the_diffusion_benchmark():
    limit_state = problem("diffusion").limit_state
    assert form(limit_state, seed=0).beta == pytest.approx(3.862, abs=0.01)
    assert_near(importance_sampling(limit_state, samples=20_000, seed=0), 1.55e-4, 1e-6)
