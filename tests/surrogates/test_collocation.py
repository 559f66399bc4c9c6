import numpy as np
import pytest
from surrogates.small_models import cubic_load, plate

from sfem.reliability.results import Cost
from sfem.reliability.streams import normals
from sfem.surrogates.collocation import GlobalGrid, LocalGrids
from sfem.surrogates.pilot import Pilot
from sfem.surrogates.surrogate import surrogate


def nodes_of(model, **options):
    return surrogate(model, **options)._builder.nodes


def test_raising_the_level_solves_only_the_new_nodes():
    model = plate(cells=4)
    grid, cost, runs = GlobalGrid(nodes_of(model), Pilot.around(3), 4), Cost(), []
    for level in range(1, 5):
        grid.fit(level)
        runs.append(cost.runs)
    assert runs == [13, 85, 389, 1457]


@pytest.mark.parametrize(
    ("options", "count"), [({"variables": "gaussian", "level": 4}, 177), ({"basis": "hat"}, 389)]
)
def test_other_variables_and_hats(options, count):
    model, u = plate(1.19, 4), normals(0, 0, 500, 3)
    stand_in = surrogate(model, correct=False, **options)
    assert f"on {count} nodes" in stand_in.fit.description
    assert np.median(np.abs(stand_in(u) - model(u))) < 2e-3


def test_a_polynomial_response_is_exact_on_an_unstructured_mesh_with_two_materials():
    model, u = cubic_load(), normals(0, 0, 200, 3)
    fit = surrogate(model, level=3, correct=False).fit
    assert "on 69 nodes" in fit.description
    np.testing.assert_allclose(fit.approximation.components(u), model.components(u), atol=1e-8)


def test_local_collocation_cuts_the_most_sensitive_axes_around_both_design_points():
    model = plate(cells=6)
    points = surrogate(model, level=1).known_design_points
    local = LocalGrids(nodes_of(model), Pilot.around(3, points), 2, 2)
    assert local.settled and list(local.partition.cuts) == [0, 2]
    assert len(points) >= 2 and local.partition.shape[1] > 3
    centres = model.random.reduced(np.array([point.u for point in points]))
    assert set(local.partition.locate(centres)) <= set(local.grids)
    few = LocalGrids(nodes_of(model), Pilot.around(3, points).first(150), 2, 2)
    assert len(few.grids) < len(
        local.grids
    )  # an element in which hardly a sample falls has no grid
    assert np.isinf(few.fit().banded(local.pilot.u)[1]).mean() > 0.05


def test_a_tighter_tolerance_gives_a_larger_and_better_adaptive_grid():
    model = plate(1.19, 4)
    u = normals(0, 0, 4000, 3)
    near = u[np.abs(model(u)) < 0.05]
    loose, tight = (
        surrogate(model, "adaptive", tolerance=goal, correct=False) for goal in (0.3, 0.003)
    )
    assert loose.fit.runs < tight.fit.runs and not tight.fit.shortfalls
    assert np.abs(tight(near) - model(near)).mean() < np.abs(loose(near) - model(near)).mean() / 3
