"""Whether a model uses a field beyond the layer, or far from the soundings, that it was fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats
from sfem.fields.readings import Readings
from sfem.fields.surface import surface_at

_SHARE_OF_THICKNESS = 0.1
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.2, 0.5
"""In metres: how far a drawn boundary may lie from the fit's."""

_SPANS = 2.0
"""A model is far from the soundings if part of it lies this many times their span from the nearest one."""


def beyond_the_data(readings: Readings, points: Floats, axes: Sequence[str]) -> Iterator[str]:
    """Doubts about a field that is used at (p, dimension) points. Each follows "Field NAME: "."""
    if readings.between is None:
        return
    plan = readings.in_plan(points)

    # The layer's bottom and top at each point, and the furthest that a point lies above or below them.
    limits = readings.between
    if limits.ndim == 2:
        limits = surface_at(limits[:, :2], limits[:, 2:], plan)
    limits = np.broadcast_to(limits, (len(points), 2))
    if readings.height:
        # A layer that was declared thicker than the soundings reach ends with their readings.
        elevations = readings.points[:, -1]
        reach = readings.height + _LEAST_TOLERANCE
        limits = limits.clip(elevations.min() - reach, elevations.max() + reach)
    low, high = np.sort(readings.level(limits, axes)).T
    beyond = np.maximum(low - points[:, -1], points[:, -1] - high)
    tolerance = np.clip(_SHARE_OF_THICKNESS * np.ptp(limits), _LEAST_TOLERANCE, _MOST_TOLERANCE)
    worst = beyond.argmax()
    if beyond[worst] > tolerance:
        yield (
            f"it is used up to {beyond[worst]:.2g} beyond the layer that it was fitted to, so its trend is "
            f"extrapolated: at x = {points[worst, 0]:.4g} its data stand for {axes[-1]} from {low[worst]:.4g} to "
            f"{high[worst]:.4g}, and it is used at {points[worst, -1]:.4g}. Give that soil a material of its own, or "
            "check 'datum' and the layer's limits"
        )

    if readings.line is not None:
        soundings = np.unique(readings.points[:, :2], axis=0)
        span = float(np.hypot(*np.ptp(soundings, axis=0)))
        furthest = KDTree(soundings).query(plan)[0].max()
        if len(soundings) > 1 and furthest > _SPANS * max(span, np.ptp(limits)):
            yield (
                f"the soundings lie within about {_rough(span)} of each other, and the model reaches about "
                f"{_rough(furthest)} from the nearest. They cannot show how the soil changes over such a distance; "
                "add a sounding there"
            )


def _rough(distance: float) -> str:
    """A distance to one figure, so that the layers of one site give one warning."""
    return f"{float(f'{distance:.1g}'):g}"
