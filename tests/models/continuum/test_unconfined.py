"""Seepage with a free surface, against closed forms."""

import numpy as np
import pytest
from differences import assert_all_match_differences
from sample_meshes import distorted, grid

import sfem
from sfem import Diffusion, Flux, Limit, Material, Prescribed, Response


def field(mean, cov, length):
    return sfem.RandomField(sfem.LogNormal(mean=mean, cov=cov), sfem.Exponential(length=length))


def read(model, **responses):
    found = model.limit_state({"any": "1"}, responses)._problem().mean_value().responses
    return [found[name] for name in responses]


def dam(mesh, high, low, **options):
    """Between vertical faces."""
    left, right = (f"x == {x}" for x in mesh.bounds[:, 0])
    supports = [Prescribed(level=high, where=left), Prescribed(level=low, where=right)]
    return Diffusion(mesh, supports=supports, free_surface=True, **options)


@pytest.mark.parametrize(
    "mesh",
    [
        grid(("quad",), [5.0, 10.0], [12, 24]),
        grid(("triangle6",), [16.0, 10.0], [16, 12]),
        sfem.section_mesh([[0, 10], [5, 10]], 0.0, order=1, size=0.35),
        grid(("hexahedron",), [5.0, 1.0, 10.0], [6, 1, 12]),
    ],
    ids=["quads", "second order", "section", "solid"],
)
@pytest.mark.parametrize(("high", "low"), [(10.0, 2.0), (7.3, 0.0)])
def test_a_rectangular_dam_passes_charny_s_flow_and_loses_none(mesh, high, low):
    length = mesh.bounds[1, 0]
    places = {
        "inlet": Response("flow", where="x == 0"),
        "outlet": Response("flow", where=f"x == {length}"),
    }
    inlet, outlet = read(dam(mesh, high, low, conductivity=3.0), **places)
    assert outlet == pytest.approx(3.0 * (high**2 - low**2) / (2 * length), rel=0.01)
    assert inlet == pytest.approx(outlet, rel=1e-9)


def test_the_seepage_face_ends_where_polubarinova_kochina_s_solution_has_it():
    mesh = grid(("quad",), [0.5, 1.0], [40, 80])
    heads = dam(mesh, 1.0, 0.5, conductivity=1.0).exceeds("value", 9.0).snapshot().nodal["value"]
    beside = np.flatnonzero(np.isclose(mesh.points[:, 0], 0.5 - 1 / 80))
    depths, heights = (heads - mesh.points[:, 1])[beside], mesh.points[beside, 1]
    assert heights[depths > 0].max() == pytest.approx(
        0.662382 + 0.02, abs=0.02
    )  # one cell inside it is a little higher


def test_still_water_is_hydrostatic_and_has_no_gradient():
    model = dam(
        grid(("triangle",), [4.0, 2.0], [8, 5]),
        1.27,
        1.27,
        conductivity=1.0,
        water=sfem.Water(unit_weight=10),
    )
    pressure, dry, gradient = read(
        model,
        wet=Response("pore_pressure", at=(1.3, 0.9)),
        dry=Response("pore_pressure", at=(1.3, 1.9)),
        gradient=Response("gradient", where="y < 1.2 or y > 1.6", reduce="max"),
    )
    assert (pressure, dry) == pytest.approx((3.7, 0.0), abs=2e-3)
    assert gradient < 0.02


def test_rain_runs_down_through_dry_ground_and_raises_dupuit_s_mound():
    mesh = grid(("quad",), [40.0, 5.0], [40, 10])
    model = dam(mesh, 2.0, 2.0, conductivity=1.0, loads=[Flux(flux=0.01, where="y == 5")])
    flow, head = read(
        model, flow=Response("flow", where="x == 0"), head=Response("value", at=(20, 0))
    )
    assert (flow, head) == pytest.approx((0.2, np.sqrt(4 + 0.01 * 400)), rel=0.01)


def test_a_core_1000_times_tighter_than_its_shells_always_settles_and_passes_its_own_flow():
    regions = {"core": {"polygon": [[28, 0], [32, 0], [32, 12], [28, 12]], "size": 0.5}}
    mesh = sfem.section_mesh(
        [[0, 0], [26, 12], [34, 12], [60, 0]], 0.0, order=1, size=1.0, regions=regions
    )
    materials = [
        Material("soil", conductivity=field(1e3, 1.0, [8, 2])),
        Material("core", conductivity=field(1.0, 1.0, [8, 2])),
    ]
    supports = [
        Prescribed("ground", level=10.0, where="x <= 26"),
        Prescribed("ground", level=0.0, where="x >= 34"),
    ]
    model = Diffusion(mesh, materials=materials, supports=supports, free_surface=True)
    limit_state = model.exceeds("flow", 99.0, on="ground", where="x >= 34")
    assert limit_state.snapshot().responses["flow"] == pytest.approx(10**2 / 8, rel=0.03)
    assert np.isfinite(
        limit_state(1.5 * np.random.default_rng(0).standard_normal((100, limit_state.dimension)))
    ).all()


def test_a_surface_that_does_not_settle_is_counted_as_a_sample_with_no_answer(monkeypatch):
    model = dam(
        grid(("quad",), [5.0, 10.0], [4, 8]), sfem.Normal(mean=7, std=1), 1.0, conductivity=1.0
    )
    limit_state, solver = model.exceeds("flow", 99.0, where="x == 0"), model.stage._solver
    solve = solver.solve
    monkeypatch.setattr(
        solver, "solve", lambda a, b, f, guess, _: solve(a, b, f, guess, -1e9)
    )  # no sign will do
    result = sfem.monte_carlo(limit_state, samples=8)
    assert result.invalid_samples == 8 and "a free surface that does not settle" in " ".join(
        result.warnings
    )


@pytest.mark.parametrize(
    "options",
    [{"free_surface": True}, {"axisymmetric": True}, {"free_surface": True, "axisymmetric": True}],
    ids="+".join,
)
def test_their_adjoints(options):
    key = "level" if "free_surface" in options else "value"
    model = Diffusion(
        distorted(("triangle6", "quad9")),
        conductivity=["k", "0.6 * P"],
        rotation="20 * P",
        source="0.01 * P",
        supports=[
            Prescribed(where="x == 2", **{key: "0.8 * P"}),
            Prescribed(where="y == 0 and x <= 1", **{key: 0.1}),
        ],
        fields={"k": field(1.0, 0.3, 3.0)},
        variables={"P": sfem.LogNormal(mean=1.0, cov=0.1)},
        water=sfem.Water(unit_weight="10 * P"),
        **options,
    )
    responses = {"uplift": Response("pore_pressure", where="y == 0", reduce="integral")}
    limits = {"flow": Limit("flow", max=9, where="x == 2"), "uplift": Limit("uplift", max=9)}
    assert_all_match_differences(
        model, limits | {"i": Limit("gradient", max=9, at=(1.6, 0.2))}, responses
    )


@pytest.mark.parametrize(
    ("free_surface", "exact", "within"), [(False, 2 * 20 * 10, 1e-3), (True, 18**2 - 8**2, 0.01)]
)
def test_a_slender_well_in_a_section_has_thiem_s_and_dupuit_s_flow(free_surface, exact, within):
    key, section = (
        "level" if free_surface else "value",
        {"ground": [[0.15, 20], [100, 20]], "base": 0.0},
    )
    case = {
        "model": {
            "type": "diffusion",
            "axisymmetric": True,
            "free_surface": free_surface,
            "mesh": section,
        },
        "materials": {"sand": {"conductivity": 1.0}},
        "supports": {"well": {"on": "left", key: 8.0}, "far": {"on": "right", key: 18.0}},
        "limit_states": {"q": {"response": "flow", "on": "left", "max": 1e3}},
        "analyses": {"mean": {"method": "mean_value"}},
    }
    result = sfem.run(case)["mean"]
    assert result.responses["q"] == pytest.approx(np.pi * exact / np.log(100 / 0.15), rel=within)
    assert result.warnings == ()
