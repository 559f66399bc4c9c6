"""Bad input is refused with its key and its cause; what is merely doubtful is warned of."""

import numpy as np
import pytest
from sample_meshes import grid

from cases import BAR
from sfem.basics.errors import InputError
from sfem.mesh.box import box_mesh
from sfem.mesh.entities import Block, Group
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.model import Diffusion, PlaneStrain, PlaneStress, Solid
from sfem.models.description.loads import Flux, Force, Pressure, Traction
from sfem.models.description.material import Material
from sfem.models.description.supports import Fixed
from sfem.study.case import open_case

SEEPAGE = {
    "model.type": "diffusion",
    "materials.bar": {"conductivity": "E"},
    "supports.clamp": {"on": "left", "value": 0.0},
    "loads.pull": {"on": "right", "flux": 1.0},
    "limit_states.stretch": {"response": "flow", "on": "left", "max": 2.0},
}
SMOOTH = {"fields.E.correlation": "gaussian"}
MODULI = {"young": 1.0, "poisson": 0.3}


def built(overrides):
    return open_case(BAR, overrides).checked().build()


@pytest.mark.parametrize(
    ("overrides", "key", "cause"),
    [
        (
            {"supports.clamp.on": "lefft"},
            "supports.clamp.on",
            "Did you mean 'left'.*right, bottom, top",
        ),
        ({"supports.clamp.on": None}, "supports.clamp", "needs a place"),
        ({"supports.clamp.where": "y > 5"}, "supports.clamp.where", "selects nothing"),
        ({"supports.clamp.fix": ["x", "z"]}, "supports.clamp.fix", "no 'z'"),
        ({"supports.clamp.fix": []}, "supports.clamp.fix", "names no axis"),
        ({"supports.clamp.fix": ["x"]}, "supports", "free to move along y"),
        ({"supports.clamp": {"at": [0, 0], "fix": ["x", "y"]}}, "supports", "free to turn"),
        (
            {"supports.clamp": {"at": [0, 0.1], "fix": "x"}},
            "supports.clamp.at",
            r"nearest is at \(0, 0\)",
        ),
        ({"supports.clamp.at": [0, 0]}, "supports.clamp.at", "leave out 'on'"),
        ({"supports": None}, "supports", "free to move along x"),
        (
            {"supports.clamp.displacement": [0, 0]},
            "supports.clamp",
            "exactly one of fix, displacement",
        ),
        (
            {"supports.clamp": {"on": "left", "displacement": [0]}},
            "supports.clamp.displacement",
            "needs 2 values",
        ),
        (
            {"supports.clamp": {"on": "left", "displacement": [0, "w"]}},
            "supports.clamp.displacement",
            "name 'w'",
        ),
        (
            {"supports.clamp.value": 1.0},
            "supports.clamp.value",
            "does not belong to a plane_stress model",
        ),
        ({"materials.bar.where": "x < 1"}, "materials", "16 of 32 elements have no material"),
        (
            {"materials.more": MODULI | {"where": "x < 1"}},
            "materials.more",
            "16 elements.*'bar' too",
        ),
        ({"materials.bar.on": "left"}, "materials.bar.on", "holds facets, not elements"),
        ({"materials.bar.young": "e"}, "materials.bar.young", "Did you mean 'E'"),
        ({"materials.bar.young": "E * z"}, "materials.bar.young", "unknown name 'z'"),
        ({"materials.bar.young": 0}, "materials.bar.young", "must be positive"),
        (
            {"materials.bar.young": "E - x"},
            "materials.bar.young",
            r"-0.125 at \(1.125, 0.125\) for the mean inputs",
        ),
        ({"materials.bar.young": "log(E - 2)"}, "materials.bar.young", "no finite value"),
        ({"materials.bar.poisson": 0.6}, "materials.bar.poisson", "below 0.5"),
        (
            {"materials.bar.poisson": 0.5, "model.type": "plane_strain"},
            "materials.bar.poisson",
            "below 0.5",
        ),
        (
            {"materials.bar": {"young": 1.0, "shear": 0.2}},
            "materials.bar.shear",
            "young / shear below 3",
        ),
        ({"materials.bar.shear": 1.0}, "materials.bar", "two of young, poisson and shear"),
        ({"materials.bar.poisson": None}, "materials.bar", "it has young"),
        ({"materials.bar.conductivity": 1.0}, "materials.bar.conductivity", "does not belong"),
        ({"materials.bar.expansion": 1.0}, "materials.bar.temperature", "needs both"),
        (
            {"materials.bar.cohesion": 1, "materials.bar.friction": 95},
            "materials.bar.friction",
            "below 90",
        ),
        (
            {"materials.bar.cohesion": -1, "materials.bar.friction": 5},
            "materials.bar.cohesion",
            "negative",
        ),
        ({"loads.pull.traction": [1, 0, 0]}, "loads.pull.traction", "needs 2 values"),
        ({"loads.pull.traction": ["1 / (x - 2)", 0]}, "loads.pull.traction", "no finite value"),
        ({"loads.pull.pressure": 1.0}, "loads.pull", "it has traction and pressure"),
        ({"loads.pull": {"on": "right", "flux": 1.0}}, "loads.pull.flux", "does not belong"),
        (
            {"loads.pull": {"where": "x == 1", "pressure": 1.0}},
            "loads.pull.where",
            "selects nothing",
        ),
        ({"loads.pull": {"at": [3, 0], "force": [1, 0]}}, "loads.pull.at", "outside the mesh"),
        ({"loads.pull": {"at": [2, 0], "pressure": 1}}, "loads.pull.at", "acts on a surface"),
        (
            {"limit_states.stretch.response": "flow"},
            "limit_states.stretch.response",
            "Known: displacement, ",
        ),
        (
            {"limit_states.stretch.response": "stress_zz"},
            "limit_states.stretch.response",
            "plane_stress",
        ),
        (
            {"limit_states.stretch.response": "mohr_coulomb"},
            "limit_states.stretch.response",
            "'bar' lacks",
        ),
        ({"limit_states.stretch.min": 0.0}, "limit_states.stretch", "either 'max' or 'min'"),
        ({"limit_states.stretch.max": "R"}, "limit_states.stretch.max", "unknown name 'R'"),
        ({"limit_states.stretch.where": "x > 3"}, "limit_states.stretch.where", "selects nothing"),
        ({"limit_states.stretch.at": [1.0]}, "limit_states.stretch.at", "2 coordinates"),
        (
            {"limit_states.stretch": {"response": "displacement", "min": -1}},
            "limit_states.stretch.min",
            "a size",
        ),
        ({"limit_states": {}}, "limit_states", "at least one"),
        ({"model.type": "solid"}, "model.type", "does not suit a 2D mesh"),
        (
            {"model.mesh": {"box": [1.0, 1.0], "cell": [2, 2]}},
            "model.mesh.cell",
            "Did you mean 'cells'",
        ),
        (
            {"variables.x": {"distribution": "normal", "mean": 1, "std": 1}},
            "variables.x",
            "already has a meaning",
        ),
        (SEEPAGE | {"supports": None}, "supports", "no value is prescribed"),
        (SEEPAGE | {"supports.clamp.fix": ["x"]}, "supports.clamp.fix", "take value"),
        (SEEPAGE | {"materials.bar": {"source": 1.0}}, "materials.bar.conductivity", "is missing"),
        (SEEPAGE | {"limit_states.stretch.on": None}, "limit_states.stretch", "needs the surface"),
        (
            SEEPAGE | {"loads.pull.on": "top", "limit_states.stretch.on": "right"},
            "limit_states.stretch",
            "nothing",
        ),
        (SEEPAGE | {"limit_states.stretch.on": "top"}, "limit_states.stretch", "nothing flows"),
        (
            SEEPAGE | {"limit_states.stretch.where": "y == 0.5"},
            "limit_states.stretch.where",
            "no whole facet",
        ),
        ({"model.mesh.box": [1e300, 1e300]}, "model.mesh.box", "from 1e-30 to 1e30"),
    ],
)
def test_a_fault_in_a_case_names_its_key(overrides, key, cause):
    with pytest.raises(InputError, match=cause) as caught:
        built(overrides)
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"youngs": 1.0}, "Did you mean 'young'"),
        ({"young": np.ones(4), "poisson": 0.3}, "cannot be an array"),
        ({"young": 1.0, "poisson": 0.3, "unit_weight": (1.0, 2.0)}, "one value"),
        ({"young": print, "poisson": 0.3}, "expected a number"),
        ({}, "at least one material"),
        (MODULI | {"materials": [Material(**MODULI)]}, "not both"),
        (MODULI | {"loads": [Fixed("left")]}, "expected Traction or"),
        (MODULI | {"loads": [Traction("right")]}, "needs 2 values"),
        (MODULI | {"fields": {"E": 3.0}}, "expected a RandomField"),
        (MODULI | {"correlations": {("a", "b"): 0.5}}, "unknown name 'a'"),
    ],
)
def test_a_fault_in_python_is_an_input_error(arguments, cause):
    with pytest.raises(InputError, match=cause):
        PlaneStress(box_mesh([1, 1], [2, 2]), supports=[Fixed("left")], **arguments)


def two_boxes(shift):
    """Two unit squares or cubes, with the nodes merged that coincide."""
    box = box_mesh([1.0] * len(shift), [2] * len(shift))
    points, numbers = np.unique(np.r_[box.points, box.points + shift], axis=0, return_inverse=True)
    nodes = box.blocks[0].nodes
    return Mesh(
        points, (Block(box.blocks[0].type, numbers.ravel()[np.r_[nodes, nodes + len(box.points)]]),)
    )


@pytest.mark.parametrize(
    ("shift", "cause"),
    [
        ((2, 0), r"around \(2.5, 0.5\) free to move"),
        ((1, 1), r"\(1.5, 1.5\) free to turn"),
        ((1, 1, 0), "free to turn"),
    ],
)
def test_a_loose_or_hinged_part_is_found(shift, cause):
    with pytest.raises(InputError, match=cause):
        (PlaneStrain if len(shift) == 2 else Solid)(
            two_boxes(shift), **MODULI, supports=[Fixed(where="x == 0")]
        )


def test_a_three_hinged_arch_stands_unless_its_hinges_are_in_line():
    mesh, loads = two_boxes((1, 1)), [Force(force=(0.0, -1.0), at=(1.0, 1.0))]
    arch = PlaneStress(mesh, **MODULI, supports=[Fixed(at=(0, 0)), Fixed(at=(2, 1))], loads=loads)
    assert 0 < arch.exceeds("displacement", 1.0).snapshot().responses["displacement"].max() < 100
    with pytest.raises(InputError, match="free to turn"):
        PlaneStress(mesh, **MODULI, supports=[Fixed(at=(0, 0)), Fixed(at=(2, 2))])


def test_a_solid_on_a_line_of_supports_can_turn_and_a_slender_clamped_one_cannot():
    with pytest.raises(InputError, match="free to turn"):
        Solid(box_mesh([1, 1, 1], [2, 2, 2]), **MODULI, supports=[Fixed(where="x == y and z == 0")])
    assert (
        Solid(box_mesh([1e4, 1, 1], [50, 1, 1]), **MODULI, supports=[Fixed("left")]).free.sum()
        == 600
    )


def test_each_separate_part_needs_a_prescribed_value():
    with pytest.raises(
        InputError, match=r"no value is prescribed on the part of 4 elements around \(2.5, 0.5\)"
    ):
        Diffusion(
            two_boxes((2, 0)),
            conductivity=1.0,
            supports=[Fixed(where="x == 0")],
            loads=[Flux(flux=1, where="x == 3")],
        )


@pytest.mark.parametrize(
    ("overrides", "doubt"),
    [
        ({"fields.E.length": 0.1}, "elements are coarse"),
        (
            {"model.type": "plane_strain", "materials.bar.poisson": 0.49},
            "Poisson's ratio is above 0.45",
        ),
        ({"materials.bar.young": 1.0}, "Nothing uses 'E'"),
        ({"loads": None}, "no load"),
        ({"loads.pull.where": "y < 0.65"}, "Load pull: 'y < 0.65' covers only part"),
        ({"loads.pull.where": "y < 0.6"}, "about 17% of the place"),
        ({"loads.pull.where": "0.15 < y < 0.6"}, "about 44% of the place"),
        ({"loads.pull.on": "left"}, "Load pull has no effect"),
        ({"loads.tip": {"at": [0, 0.3], "force": [1, 1]}}, "Load tip has no effect"),
        ({"supports.prop": {"where": "x == 1", "fix": "y"}}, "leaves out 3 nodes inside"),
        ({"materials.bar.unit_weight": -0.01}, "acts upward"),
        ({"materials.bar.cohesion": 1, "materials.bar.friction": 0.52}, "not in radians"),
        ({"materials.bar.young": "2 - E"}, "'E' makes the material inadmissible"),
        (
            {"fields.E.distribution": "normal", "fields.E.cov": 0.3},
            "'E' makes the material inadmissible",
        ),
        (
            {"materials.bar.where": "x < 1.68", "materials.cap": MODULI | {"where": "x > 1.68"}},
            "Material cap: 'x > 1.68' cuts through elements",
        ),
        ({"limit_states.stretch.on": "left"}, "supports prescribe displacement_x all over"),
        ({"loads.pull.traction": [-1, 0]}, "give a negative min"),
        (
            SMOOTH | {"limit_states.stretch": {"response": "stress_xx", "min": -2}},
            "tension is positive",
        ),
        (
            SMOOTH
            | {
                "materials.bar.poisson": 0.0,
                "limit_states.stretch": {
                    "response": "von_mises",
                    "max": 2,
                    "where": "y > 0.9 or x + y < 0.26",
                },
            },
            "thinner",
        ),
        (SEEPAGE | {"limit_states.stretch.on": ["left", "right"]}, "name the inlet or the outlet"),
        (
            SEEPAGE
            | {
                "materials.bar": {"conductivity": "where(x < 1, 1e14, E)"},
                "supports.clamp.value": 5,
            },
            "Round-off",
        ),
        (
            {"supports.lift": {"on": "bottom", "displacement": {"y": 0.01}}},
            "clamp and lift give different values",
        ),
        (
            {"materials.bar.cohesion": "E - 0.8", "materials.bar.friction": 0},
            "cohesion is negative somewhere",
        ),
        (
            SMOOTH
            | {
                "materials.bar.poisson": 0.0,
                "loads.tip": {"at": [2, 1], "force": [0.01, 0]},
                "limit_states.stretch.response": "von_mises",
            },
            "point force",
        ),
    ],
)
def test_a_doubt_is_a_warning(overrides, doubt):
    (warning,) = built(overrides).warnings
    assert doubt in warning


def test_a_pressure_inside_the_mesh_says_which_way_it_pushes():
    box = box_mesh([2, 1], [8, 4])
    mesh = Mesh(
        box.points,
        box.blocks,
        box.groups | {"joint": Group(nodes=box.select_nodes(where="x == 1"))},
    )
    bar = PlaneStress(
        mesh, young=1, poisson=0, supports=[Fixed("left")], loads=[Pressure("joint", 1.0)]
    )
    limit_state = bar.exceeds("displacement", 2.0)
    assert "pushes along (-1, 0)" in limit_state.warnings[0]
    assert limit_state.snapshot().nodal["displacement"][:, 0].min() == pytest.approx(-1)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"materials.bar.poisson": 0.49},
        {
            "loads.pull": {"where": "x > 1.999", "traction": [1, 0]},
            "supports.clamp.where": "x < 0.3",
        },
        SMOOTH | {"limit_states.stretch": {"response": "stress_xx", "min": 0}},
        SEEPAGE,
        SEEPAGE
        | {"materials.bar": {"conductivity": "where(x < 1, 1e8, E)"}, "supports.clamp.value": 5},
        SEEPAGE
        | {
            "model.mesh": {"box": [2.0], "cells": [8]},
            "supports.clamp.on": "bottom",
            "loads.pull.on": "top",
        },
        SEEPAGE | {"loads": None, "supports.clamp.value": 5.0},
    ],
)
def test_a_sound_model_has_no_warning(overrides):
    assert built(overrides).warnings == ()


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("quad", [10, 1]),
        ("quad", [10, 8]),
        ("triangle", [40, 2]),
        ("triangle", [120, 12]),
        ("quad", [60, 6]),
        ("quad8", [10, 1]),
    ],
)
def test_bending_is_warned_of_just_where_the_cells_lock(kind, cells):
    loads = [Traction(traction=(0.0, 1.0), where="x == 10")]
    beam = PlaneStress(
        grid((kind,), [10.0, 1.0], cells), **MODULI, supports=[Fixed(where="x == 0")], loads=loads
    )
    limit_state = beam.exceeds("displacement_y", 1e4)
    too_stiff = limit_state.snapshot().responses["displacement_y"].max() < 0.9 * 4030
    assert any("lock in bending" in each for each in limit_state.warnings) == too_stiff


@pytest.mark.parametrize(("layers", "warned"), [(1, True), (4, False)])
def test_a_peak_that_the_quadrature_points_miss_is_warned_of(layers, warned):
    supports = [Fixed(fix="x", where="x == 0"), Fixed(at=(0.0, 0.0))]
    moment = Traction(traction=("2*y - 1", 0.0), where="x == 4")
    beam = PlaneStress(
        grid(("quad8",), [4.0, 1.0], [4, layers]), **MODULI, supports=supports, loads=[moment]
    )
    assert (
        any("but 1 at a node" in each for each in beam.exceeds("stress_xx", 1.2).warnings) == warned
    )
    assert beam.exceeds("stress_xx", 1.2, where="y == 1").snapshot().responses[
        "stress_xx"
    ] == pytest.approx(1.0)
