"""A field says where it is used beyond its layer, or far from its soundings."""

import re

import numpy as np
import pytest

import sfem
from sfem.fields.extrapolation import beyond_the_data

SLOPING = [[100, 0, 2.0, 6.0], [140, 0, -2.0, 4.0]]


def warnings(between, point, axes=("x", "y"), datum=None):
    """For soundings at x = 0 and 40 that read from −2 to 6, and a model of which one point in 100
    is `point`.
    """
    places = [(east, 0, z) for east in (100, 140) for z in np.arange(-1.9, 6, 0.2)]
    line = [[100, 0], [140, 0]]
    readings = sfem.Readings(
        places, np.ones(len(places)), height=0.2, line=line, between=between, datum=datum
    )
    inside = [20.0, 3.0 if datum is None else datum - 3.0]
    return " ".join(beyond_the_data(readings, np.array([inside] * 99 + [point]), axes))


@pytest.mark.parametrize(
    ("between", "point", "expected"),
    [
        ((-2, 6), (20, -2.3), ""),
        ((-2, 6), (20, -3), "up to 1 beyond"),
        ((-20, 6), (20, -5), "up to 2.7 beyond"),
        (SLOPING, (40, -1.5), ""),
        (SLOPING, (10, -1.5), "up to 2.5 beyond .* from 1 to 5.5"),
        (SLOPING, (90, 5), "up to 1 beyond"),
        (SLOPING, (200, 0), "within about 40 of each other, and the model reaches about 200 from"),
    ],
)
def test_a_point_beyond_the_data_is_named(between, point, expected):
    assert re.search(expected or "^$", warnings(between, point))


def test_a_pile_is_checked_by_its_depth():
    assert warnings(SLOPING, (40, 9.8), ("x", "depth"), datum=8.0) == ""
    assert "depth from 2 to 6" in warnings(SLOPING, (0, 9.8), ("x", "depth"), datum=8.0)
