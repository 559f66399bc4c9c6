"""The angle between a surface's normal and a given axis, from the surface's distance along a narrow cone."""

import numpy as np
from scipy import optimize
from scipy.optimize import elementwise

from sfem.arrays import Floats
from sfem.errors import AnalysisError
from sfem.reliability.limit_state import LimitState

OPENING = 0.1
"""The tangent of the angle between the cone's axis and its generators."""

_STEEPEST = 2.0  # the tangent of the largest angle that is believed


def cone_angle(surface: LimitState, u: Floats, samples: int, rng: np.random.Generator) -> float:
    """The angle in radians between `u`, which lies on the surface, and the surface's normal there."""
    radius = np.linalg.norm(u)
    if len(u) == 1 or radius == 0:
        return 0.0
    sideways = rng.standard_normal((samples, len(u)))
    sideways -= np.outer(sideways @ u, u) / radius**2
    generators = u + OPENING * radius * sideways / np.linalg.norm(sideways, axis=1, keepdims=True)
    found = elementwise.find_root(
        lambda stretch, which: surface(stretch[:, None] * generators[which.astype(int)]),
        (1 / (1 + OPENING * _STEEPEST), 1 / (1 - OPENING * _STEEPEST)),
        args=(np.arange(samples),),
        tolerances={"xatol": 2e-5},
    )
    if not found.success.all() or (angle := likeliest_angle(found.x, len(u))) > np.arctan(_STEEPEST):
        raise AnalysisError(f"the two surfaces meet at more than {np.degrees(np.arctan(_STEEPEST)):.0f} degrees")
    return angle


def likeliest_angle(stretches: Floats, dimension: int) -> float:
    """The maximum-likelihood angle of a plane that the generators meet at `stretches` times their length.

    On a plane, ``(1 / stretch - 1) / OPENING`` is the angle's tangent times one coordinate of a random unit vector in
    ``dimension - 1`` dimensions, whose density goes as ``(1 - x**2) ** (dimension / 2 - 2)``.
    """
    squares = ((1 / stretches - 1) / OPENING) ** 2
    largest = squares.max()
    if dimension <= 4 or largest == 0:  # the likelihood is greatest at the edge of its support
        return float(np.arctan(np.sqrt(largest)))

    def score(ratio: float) -> float:
        return (dimension - 4) * np.mean(squares / (ratio * largest - squares)) - 1

    return float(np.arctan(np.sqrt(largest * optimize.brentq(score, 1 + 1e-12, dimension - 2))))
