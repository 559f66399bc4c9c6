"""`min_depth` and `within`."""

import math

import numpy as np
import pytest
from collapse_problems import DEEP, LOW, at_means, limit_state, slope
from scipy.optimize import brentq

import sfem

SAND = [[0, 10], [20, 10], [40, 0], [55, 0]], -5


def restricted(case, **keys):
    return case | {"limit_states": {"F": {"response": "safety_factor", "min": 1.0} | keys}}


def logarithmic_spirals(depth):
    """F of the sand slope, by a search of the rigid rotations whose slip line is just so deep."""

    def below_ground(line):
        return np.interp(line.real, [20, 40], [10, 0]) - line.imag

    def driving_moment(tangent, entry):
        def spiral(angle):
            turn = np.exp((tangent + 1j) * np.linspace(0, angle, 80))
            centre = (turn[-1] * entry - 40) / (turn[-1] - 1)
            return centre, centre + (entry - centre) * turn

        centre, line = spiral(
            brentq(lambda angle: below_ground(spiral(angle)[1]).max() - depth, 0.01, 2.2)
        )
        return np.trapezoid(below_ground(line) * (centre.real - line.real), line.real)

    def greatest_moment(tangent):
        return max(driving_moment(tangent, x + 10j) for x in np.linspace(17.5, 20, 11))

    return math.tan(math.radians(35)) / brentq(greatest_moment, 0.2, 0.5)


@pytest.mark.parametrize("depth", [2.0, 4.0])
def test_a_slide_in_sand_reaches_min_depth_and_agrees_with_spirals_of_that_depth(depth):
    result = at_means(restricted(slope(SAND, 0, 35), min_depth=depth))
    assert result.responses["F"] == pytest.approx(logarithmic_spirals(depth), rel=0.02)
    assert depth <= result.mechanisms["F"]["depth"] < 1.25 * depth
    assert any("which has been taken off" in note for note in result.notes) and not result.warnings


def test_a_slide_that_is_deep_anyway_keeps_its_factor():
    case = slope(DEEP, 50, 0)
    free, deep = (at_means(given).responses["F"] for given in (case, restricted(case, min_depth=5)))
    assert deep == pytest.approx(free, rel=0.004)


def test_the_clay_under_a_sand_embankment_is_found_on_request():
    """Nakamura, Cai and Ugai (2008) and Slide2 give 1.16, and RS2 1.19. The skin has 1.05."""
    case = slope(([[0, 14], [50, 14], [65, 24], [75, 24]], 0), 0, 35, 18.82)
    case["model"]["mesh"]["regions"] = {"soft": {"below": 14.0}, "firm": {"below": 10.0}}
    for name, strength in ("soft", 35), ("firm", 100):
        case["materials"][name] = {"on": name, "cohesion": strength, "unit_weight": 18.82}
    case["model"]["mesh"]["ground"] += [[85, 24], [100, 14], [150, 14]]
    result = at_means(restricted(case, min_depth=5, within=[20, 80]), gap=0.02)
    assert 1.14 < result.responses["F"] < 1.19 and result.mechanisms["F"]["depth"] > 10


def test_a_held_skin_does_not_hide_the_slide_that_just_reaches_min_depth():
    """On this clay the deep slide has F = 1.6, less than the face has with its skin held."""
    case = slope(SAND, 0, 35)
    case["model"]["mesh"]["regions"] = {"clay": {"below": 0.0}}
    case["materials"]["clay"] = {"on": "clay", "cohesion": 58.0, "unit_weight": 20.0}
    deep = at_means(restricted(case, min_depth=8), gap=0.03).responses["F"]
    face = at_means(restricted(case, min_depth=3)).responses["F"]
    assert face == pytest.approx(logarithmic_spirals(3), rel=0.02)
    assert face < deep


def test_within_is_a_section_cut_off_by_rough_walls():
    supports = {name: {"on": name, "fix": ["x", "y"]} for name in ("base", "left", "right")}
    narrow = slope(([[7, 5], [10, 5], [20, 0], [23, 0]], -5), 23, 0, supports=supports)
    lower, upper = at_means(narrow, gap=0.02).bounds["F"]
    result = at_means(restricted(slope(LOW, 23, 0), within=[7, 23]), gap=0.02)
    assert result.bounds["F"][0] <= upper and lower <= result.bounds["F"][1]
    assert result.mechanisms["F"]["x"][0] >= 7 and result.mechanisms["F"]["x"][1] <= 23


def test_pf_of_a_deep_slide_follows_from_its_factor_at_the_means():
    """Without cohesion F is proportional to tan φ, so Pf is the chance of φ below one value."""
    variables = {"phi": {"distribution": "normal", "mean": 35, "std": 3}}
    case = restricted(slope(SAND, 0, "phi", variables=variables), min_depth=2.0)
    critical = math.degrees(math.atan(math.tan(math.radians(35)) / logarithmic_spirals(2.0)))
    exact = 0.5 * math.erfc((35 - critical) / 3 / math.sqrt(2))
    state = limit_state(case, cells=300, max_cells=1200)
    assert sfem.form(state).answered
    assert sfem.auto(state, target_cov=0.1).pf == pytest.approx(exact, rel=0.4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"min_depth": -1.0}, "zero or more"),
        ({"min_depth": 10.0}, "at most 10 thick"),
        ({"within": [9, 3]}, "the smaller first"),
        ({"within": [40, 50]}, "holds no soil"),
    ],
)
def test_a_restriction_that_makes_no_sense_is_refused(keys, cause):
    with pytest.raises(sfem.InputError, match=cause) as error:
        limit_state(restricted(slope(LOW, 23, 0), **keys))
    assert error.value.key == f"limit_states.F.{next(iter(keys))}"


def test_an_elastic_model_refuses_them():
    model = sfem.PlaneStress(
        sfem.box_mesh([1, 1], [1, 1]), young=1, poisson=0, supports=[sfem.Fixed("left")]
    )
    with pytest.raises(sfem.InputError, match="collapse model"):
        model.limit_state({"sag": sfem.Limit("displacement_x", max=1, min_depth=1)})
