"""The order of a singularity between wedges, against closed forms."""

import numpy as np
import pytest

from sfem.fem import kinematics
from sfem.fem.wedges import Ray, least_exponent


def exponent(kind, tangents, step, *, closed):
    """Of wedges of equal angles, with free sides unless they close."""
    ways = [
        np.array([np.cos(angle), np.sin(angle)])
        for angle in np.radians(step) * np.arange(len(tangents) + 1)
    ]
    rays = [
        Ray(n % len(tangents) if closed else n, way, np.zeros(kind.dofs, bool))
        for n, way in enumerate(ways)
    ]
    return least_exponent(
        kind.operator, [(tangent, rays[n : n + 2]) for n, tangent in enumerate(tangents)]
    )


@pytest.mark.parametrize("ratio", [3.0, 100.0, 1e-6])
def test_the_exponents_of_a_square_corner_a_chequerboard_and_a_plane_interface(ratio):
    def found(*conductivities):
        return exponent(
            kinematics.scalar(2), [k * np.eye(2) for k in conductivities], 90, closed=True
        )

    assert found(ratio, 1, 1, 1) == pytest.approx(
        2 / np.pi * np.arccos(abs(ratio - 1) / (ratio + 1) / 2), rel=0.01
    )
    assert found(ratio, 1, ratio, 1) == pytest.approx(
        4 / np.pi * np.arctan(min(ratio, 1 / ratio) ** 0.5), rel=0.01
    )
    assert found(ratio, ratio, 1, 1) == pytest.approx(1)


def test_williams_s_exponents_of_a_notch_and_a_crack():
    tangent = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]])
    found = [
        exponent(kinematics.PLANE_STRESS, [tangent] * count, 45, closed=False)
        for count in (4, 6, 8)
    ]
    assert found == pytest.approx([1, 0.5445, 0.5], rel=0.02)
