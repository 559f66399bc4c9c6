"""The choice among many components."""

import numpy as np
import pytest
from hard_problems import Quadratic, tail

from sfem.reliability.design_points.screening import Screening

pytestmark = pytest.mark.usefixtures("one_worker")


def test_screening_prefers_the_component_that_adds_most():
    slopes = np.array([[1.0, 0.0], [0.8, 0.6], [-0.8, 0.6]])
    planes = Quadratic(np.array([3.0, 3.1, 3.2]), slopes)
    circle = 2**0.5 * np.column_stack([f(np.arange(24) * np.pi / 12) for f in (np.cos, np.sin)])
    screening = Screening(planes, 0, planes.offsets, planes.components(circle))
    screening.close(0)
    screening.learn(0, 3.0, planes.components([3.0, 0.0])[0])
    like, unlike = screening.gain(np.array([3.2, 3.2]), slice(1, 3))
    assert like < 0.75 * tail(3.2) and unlike == pytest.approx(tail(3.2), rel=0.01)
