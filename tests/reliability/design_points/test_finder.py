"""The search for failure: each pass is needed, and FORM finds the nearest point."""

import re

import numpy as np
import pytest
from drawn_problems import drawn
from hard_problems import total
from known_problems import standard

import sfem
from sfem import LogNormal, Normal
from sfem.reliability.design_points import finder
from sfem.reliability.design_points.finder import Finder
from sfem.reliability.design_points.probing import Probing

pytestmark = pytest.mark.usefixtures("one_worker")


def bar(cells, conductivity, flux, **variables):
    supports, loads = [sfem.Prescribed("left", 0.0)], [sfem.Flux("right", flux)]
    mesh = sfem.box_mesh([1.0], [cells])
    return sfem.Diffusion(
        mesh, conductivity=conductivity, variables=variables, supports=supports, loads=loads
    )


@pytest.mark.parametrize("cells", [8, 20, 300])
def test_form_finds_the_nearest_point_on_any_mesh(cells):
    inputs = {
        "k": LogNormal(mean=1, cov=0.13),
        "G": Normal(mean=1, std=0.1),
        "A": LogNormal(mean=0.01, std=0.03),
    }
    assert sfem.form(
        bar(cells, "k", "G + A", **inputs).exceeds("value", 2.3)
    ).beta == pytest.approx(3.902, abs=2e-3)


@pytest.mark.parametrize("seed", [50, 194])
def test_form_goes_on_from_an_inner_node_to_the_one_that_fails_first(seed):
    problem = drawn(seed)
    assert sfem.form(problem.limit_state).system.pf == pytest.approx(problem.pf, rel=0.1)


def sum_of_squares(first, last):
    return total(first, last, "x{}**2")


# A formula splits an outermost min() into components; exp() keeps one whole.
# For each pass: a margin, a design point that only this pass finds, and the number of wide probes.
PASSES = {
    "Finder._search_components": ("3 - (x1 + x2) / 2 + (x1 - x2)**2", [3, 3], 0),
    "Finder._search_model_starts": (
        "where(max(abs(x1 + x2), 2 - x2) < 0.5, 3 + (x1 - x2) / 2, 4 - x1)",
        [-3, 3],
        0,
    ),
    "Probing._probe_tails": ("where(x1 < -3.2, -1, 3 - x1)", [-3.2], 0),
    "Probing._follow_near_misses": (
        "min(4 - x1, 9 + x1 - where(x2 > 2.5, 6.5, 0))",
        [-2.5, 2.5],
        0,
    ),
    "Probing._probe_widely": ("where(min(-x1, x2) > 2.5, -1, 4 - x1)", [-2.5, 2.5], 128),
    "Probing._probe_behind_known_regions": (
        f"where(min(x7, -x8) > 3, -1, 5 - x1 - 0.09 * {sum_of_squares(2, 6)})",
        [0, 0, 0, 0, 0, 0, 3, -3],
        256,
    ),
    "Probing._shift_idle_inputs": (
        "where(min(x2, x3, x4) > 1.9, where(x1 < 1, -1, 4 - x1), 4 - x1)",
        [0, 1.9, 1.9, 1.9],
        0,
    ),
    "Probing._probe_beside_design_points": ("5 - x1 - where(x2 > 3, 1, 0)", [4, 3], 0),
    "Probing._centre_on_nan_regions": ("4 - x1 + 0 * sqrt(3.5 - x2)", [0, 3.5], 0),
    "Probing._repeat_in_idle_inputs": (
        f"where(min(x8, -x9) > 3, -1, 25 - {sum_of_squares(1, 7)})",
        [0, 0, 0, 0, 0, 0, 0, 3, -3],
        128,
    ),
    "Finder._restart_dominated": (
        {"a": "exp(min(3 - x1, 3.4 - x2)) - 1", "b": "where(abs(x2 - 3.3) < 0.4, 3 - x2, 9 - x1)"},
        [0, 3],
        0,
    ),
}


def share_of_seeds_that_find(limit_state, point, wide):
    found = []
    for seed in range(3):
        search = Finder(limit_state, seed, 0.03, for_sampling=True)
        search.search_all(wide)
        found.append((np.linalg.norm(search.centres - point, axis=1) < 0.2).any())
    return np.mean(found)


def test_the_passes_that_are_listed_are_those_that_are_tested():
    assert re.findall(r"^\d+\. `(.+?)`", finder.__doc__, re.MULTILINE) == list(PASSES)


@pytest.mark.parametrize("name", PASSES)
def test_each_pass_finds_a_region_that_the_others_miss(name, monkeypatch):
    margin, point, wide = PASSES[name]
    limit_state = standard(margin, len(point))
    owner, method = name.split(".")
    if method == "_search_model_starts":
        monkeypatch.setattr(type(limit_state), "starts", np.array([[-2.0, 2.0]]))
    assert share_of_seeds_that_find(limit_state, point, wide) == 1

    def skipped(self, *arguments, **options):
        # The one pass that returns anything gives failing points and their components.
        return np.empty((0, len(point))), np.empty(0, dtype=int)

    monkeypatch.setattr({"Finder": Finder, "Probing": Probing}[owner], method, skipped)
    assert share_of_seeds_that_find(limit_state, point, wide) < 0.5
