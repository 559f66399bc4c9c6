"""Confined flow to wells, through anisotropic ground and under walls, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_meshes import distorted, grid

import sfem
from sfem import Diffusion, Limit, Prescribed, Response


def read(model, **responses):
    found = model.limit_state({"any": "1"}, responses)._problem().mean_value().responses
    return [found[name] for name in responses]


@pytest.mark.parametrize(
    ("types", "lengths", "cells"), [(("line3",), [9.0], [60]), (("quad9",), [9.0, 2.0], [60, 1])]
)
def test_thiem_s_well(types, lengths, cells):
    mesh = grid(types, lengths, cells)
    mesh = replace(mesh, points=mesh.points + np.eye(mesh.dimension)[0])
    supports = [Prescribed(value=3.0, where="x == 1"), Prescribed(value=7.0, where="x == 10")]
    well = Diffusion(mesh, conductivity=0.5, supports=supports, axisymmetric=True)
    flow, head = read(
        well,
        flow=Response("flow", where="x == 1"),
        head=Response("value", where="x == 4", reduce="max"),
    )
    assert flow == pytest.approx(2 * np.pi * 0.5 * np.prod(lengths[1:]) * 4 / np.log(10), rel=1e-5)
    assert head == pytest.approx(3 + 4 * np.log10(4), rel=1e-5)


@given(st.floats(-180, 180), st.floats(0.05, 20))
def test_a_turned_anisotropic_medium_is_its_stretched_isotropic_twin(angle, ratio):
    mesh = distorted(("triangle", "quad"))
    mesh = replace(
        mesh,
        groups={
            name: sfem.mesh.entities.Group(facets=mesh.select_facets(where=where))
            for name, where in {"in": "x == 0", "out": "y == 1 and x >= 1"}.items()
        },
    )
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    twin = replace(
        mesh, points=mesh.points @ np.array([[cos, -sin], [sin, cos]]) * [ratio**-0.5, 1]
    )
    supports, limits = (
        [Prescribed("in", 2.0), Prescribed("out", 0.5)],
        {"h": Limit("value", max=9), "q": Limit("flow", max=9, on="out")},
    )
    one = Diffusion(mesh, conductivity=[3 * ratio, 3.0], rotation=angle, supports=supports)
    other = Diffusion(twin, conductivity=3 * ratio**0.5, supports=supports)
    found, expected = (model.limit_state(limits).snapshot().responses for model in (one, other))
    assert np.r_[found["h"], found["q"]] == pytest.approx(np.r_[expected["h"], expected["q"]])


def test_a_wall_with_no_thickness_through_half_a_layer_passes_half_of_k_h():
    walls, stretches = {"pile": [[0, 0], [0, -5]]}, {"up": [-60, 0], "down": [0, 60]}
    mesh = sfem.section_mesh([[-60, 0], [60, 0]], -10.0, walls=walls, stretches=stretches)
    supports = [Prescribed("up", 3.0), Prescribed("down", 0.0)]
    model = Diffusion(mesh, conductivity=2.0, supports=supports, water=sfem.Water(unit_weight=10.0))
    flow, thrust, other = read(
        model,
        flow=Response("flow", on="down"),
        left=Response("pore_pressure", on="pile_left", reduce="integral"),
        right=Response("pore_pressure", on="pile_right", reduce="integral"),
    )
    assert flow == pytest.approx(3.0, rel=3e-3)
    assert thrust + other == pytest.approx(
        10 * (3 * 5 + 5**2), rel=1e-3
    )  # the heads on its two sides add up to 3


@pytest.mark.parametrize("radius", [0.0, 0.15])
def test_elements_that_are_wide_for_a_well_are_warned_of(radius):
    mesh = sfem.section_mesh([[radius, 20], [100, 20]], 0.0, cells=200)
    well = Diffusion(
        mesh,
        conductivity=1,
        supports=[Prescribed("left", 8), Prescribed("right", 18)],
        axisymmetric=True,
    )
    [warning] = well.exceeds("flow", 1e3, on="left").warnings
    assert f"too wide for its radius of {radius:g}," in warning
