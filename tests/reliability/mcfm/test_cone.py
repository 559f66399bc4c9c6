"""The angle from sampling on a cone."""

import numpy as np
import pytest
from scipy import special

from sfem.basics.errors import AnalysisError
from sfem.reliability.limit_state import LimitState
from sfem.reliability.mcfm.cone import OPENING, cone_angle, index_error, likeliest_angle
from sfem.reliability.results import Cost


class Plane(LimitState):
    """A flat surface through `point`, with its normal at an angle to it, and a nonlinear margin."""

    def __init__(self, dimension, degrees):
        self.dimension, self.point = dimension, 3 * np.eye(dimension)[0]
        self.normal = np.r_[
            np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.zeros(dimension - 2)
        ]

    def _components(self, u):
        return np.expm1(0.3 * (self.point - u) @ self.normal)[:, None]


def degrees(plane, samples, seed=0):
    return np.degrees(cone_angle(plane, plane.point, samples, np.random.default_rng(seed)))


@pytest.mark.parametrize("dimension", [2, 3, 4, 5, 18, 200])
@pytest.mark.parametrize("angle", [0, 5, 20, 45])
def test_a_known_angle_is_recovered(dimension, angle):
    error = np.degrees(np.sin(np.radians(2 * angle)) / 2) / np.sqrt(2 * 2000)
    assert degrees(Plane(dimension, angle), 2000) == pytest.approx(angle, abs=4 * error + 0.01)


@pytest.mark.parametrize(("angle", "scatter"), [(10, 1.7), (20, 3.2)])
def test_fourteen_directions_in_eighteen_dimensions_scatter_as_in_the_reference(angle, scatter):
    found = np.array([degrees(Plane(18, angle), 14, seed) for seed in range(400)])
    assert np.sqrt(np.mean((found - angle) ** 2)) == pytest.approx(scatter, rel=0.12)
    assert np.std(3 * np.cos(np.radians(found))) == pytest.approx(
        index_error(3, np.radians(angle), 14), rel=0.2
    )


def test_the_estimate_maximises_the_published_density():
    size, stretches = 9, 1 / (1 + OPENING * np.array([0.11, -0.2, 0.05, 0.31, -0.02]))
    tangents = np.linspace(0.3101, 2, 200_000)[:, None]
    inner = 1 - ((1 - stretches) / (stretches * OPENING * tangents)) ** 2
    density = inner ** (size / 2 - 2) / (
        stretches**2 * tangents * OPENING * special.beta(0.5, size / 2 - 1)
    )
    assert np.tan(likeliest_angle(stretches, size)) == pytest.approx(
        tangents[density.prod(axis=1).argmax(), 0], abs=1e-4
    )


def test_the_cone_costs_less_than_a_gradient_by_differences():
    cost = Cost()
    degrees(Plane(200, 20), 40)
    assert cost.runs < 100


def test_too_wide_an_angle_is_no_answer():
    with pytest.raises(AnalysisError, match="more than 63 degrees"):
        degrees(Plane(18, 75), 50)
