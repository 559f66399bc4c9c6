from functools import partial

import numpy as np
import pytest

from sfem import Normal
from sfem.basics.errors import InputError
from sfem.calculus.tape import Traced, backward
from sfem.models.description.water import Water
from sfem.models.names import Names
from sfem.models.on_mesh.water_table import WaterTable


def table(points, **options):
    return WaterTable(
        Water(points, **options),
        Names("xy", {}, {"h": Normal(mean=6, std=1), "w": Normal(mean=10, std=1)}),
    )


def test_pressure_is_the_depth_below_the_table_which_is_level_beyond_its_ends():
    points = np.array([[-5.0, 0.0], [5.0, 1.0], [5.0, 4.5], [20.0, -1.0]])
    found = table([[0, 6], [10, 2]], unit_weight=10).pressures(points, {})
    assert found == pytest.approx(np.array([[60, 30, 0, 30]]))
    assert table(3.0).pressures(points, {})[0] == pytest.approx(9.81 * np.array([3, 2, 0, 4]))


def test_derivatives_by_levels_places_and_weight_match_differences():
    rng = np.random.default_rng(0)
    water = table([[0, "h"], ["2*h", "h"], [20, "h/4"], [25, 0]], unit_weight="w")
    gauge = partial(water.pressures, rng.uniform(-3, 27, (300, 2)))
    values, seed = (
        {"h": np.array([[5.0], [7.0]]), "w": np.array([[9.0], [10.0]])},
        rng.normal(size=(2, 300)),
    )
    traced = {name: Traced(value) for name, value in values.items()}
    found = backward(gauge(traced), seed, traced)
    for name in values:
        up, down = (gauge(values | {name: values[name] + step}) for step in (1e-6, -1e-6))
        assert found[name][:, 0] == pytest.approx(
            np.sum(seed * (up - down), axis=1) / 2e-6, rel=1e-6
        )


def test_a_sample_whose_table_doubles_back_has_no_answer():
    found = table([[0, 5], ["h", 5], [10, 0]]).pressures(
        np.zeros((1, 2)), {"h": np.array([[5.0], [12.0]])}
    )
    assert np.isnan(found[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0, 1], [0, 2]], "left to right"),
        ([[0, "x"]], "'x', which varies in space"),
        ([1, 2], "list of points"),
        ([], "points"),
    ],
)
def test_bad_tables_are_refused(points, cause):
    with pytest.raises(InputError, match=cause):
        table(points).line({})


@pytest.mark.parametrize("unit_weight", [0.0, "-w"])
def test_the_unit_weight_must_be_positive_at_the_means(unit_weight):
    with pytest.raises(InputError, match="unit_weight: must be positive"):
        table(3.0, unit_weight=unit_weight)
