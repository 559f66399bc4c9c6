"""Approximate design points by batched HL-RF steps."""

import numpy as np
import pytest
from hard_problems import Quadratic

from sfem.reliability.design_points.per_component import rough_points
from sfem.reliability.streams import normals

pytestmark = pytest.mark.usefixtures("one_worker")


def test_rough_points_of_planes_are_their_design_points():
    slopes, offsets = normals(0, 0, 5, 8), np.array([9.0, 10, 11, 12, 13])
    exact = slopes * (offsets / (slopes**2).sum(axis=1))[:, None]
    least = np.linalg.norm(exact, axis=1).min()
    found = rough_points(Quadratic(offsets, slopes), normals(1, 0, 5, 8), np.arange(5), least)
    near = np.linalg.norm(exact, axis=1) < least + 3
    assert near.sum() >= 3 and found[near] == pytest.approx(exact[near])
