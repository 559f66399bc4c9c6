"""Warnings that a model uses a fitted field outside its layer, or far from its soundings."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.fields.readings import Readings
from sfem.fields.surface import surface_at

_SHARE_OF_THICKNESS = 0.1
_LEAST_TOLERANCE = 0.2
_MOST_TOLERANCE = 0.5
"""In metres: how far a drawn boundary may lie from the fit's."""

_SPANS = 2.0
"""A model is far from the soundings if part of it lies this many times their span from the nearest
one.
"""

BEYOND_THE_LAYER = Message(
    "fields.beyond_the_layer",
    "it is used up to {distance:.2g} beyond the layer that it was fitted to, so its trend is "
    "extrapolated: at x = {x:.4g} its data stand for {axis} from {low:.4g} to {high:.4g}, and it "
    "is used at {level:.4g}.",
    "Give that soil a material of its own, or check 'datum' and the layer's limits.",
)
FAR_FROM_SOUNDINGS = Message(
    "fields.far_from_soundings",
    "the soundings lie within about {span:g} of each other, and the model reaches about "
    "{distance:g} from the nearest. They cannot show how the soil changes over such a distance;",
    "add a sounding there.",
)


def beyond_the_data(
    readings: Readings, points: Floats, axes: Sequence[str]
) -> Iterator[Diagnostic]:
    """Warn if some of a field's (p, dimension) points lie beyond what its readings cover.

    Each warning is to be prefixed with "Field NAME: ". One warning is for points above or below the
    fitted layer, and one for points far from the soundings in plan. There is none if the readings
    state no range of elevations.
    """
    if readings.between is None:
        return
    plan = readings.in_plan(points)

    # Find the layer's bottom and top at each point.
    limits = readings.between
    if limits.ndim == 2:
        limits = surface_at(limits[:, :2], limits[:, 2:], plan)
    limits = np.broadcast_to(limits, (len(points), 2))
    if readings.height:
        # A layer that was declared thicker than the soundings reach ends with their readings.
        elevations = readings.points[:, -1]
        reach = readings.height + _LEAST_TOLERANCE
        limits = limits.clip(elevations.min() - reach, elevations.max() + reach)

    # Find the point that lies furthest above or below them.
    low, high = np.sort(readings.level(limits, axes)).T
    beyond = np.maximum(low - points[:, -1], points[:, -1] - high)
    tolerance = np.clip(_SHARE_OF_THICKNESS * np.ptp(limits), _LEAST_TOLERANCE, _MOST_TOLERANCE)
    worst = beyond.argmax()
    if beyond[worst] > tolerance:
        yield BEYOND_THE_LAYER(
            distance=float(beyond[worst]),
            x=float(points[worst, 0]),
            axis=axes[-1],
            low=float(low[worst]),
            high=float(high[worst]),
            level=float(points[worst, -1]),
        )

    # Compare the model's reach in plan with the span of the soundings.
    if readings.line is not None:
        soundings = np.unique(readings.points[:, :2], axis=0)
        span = float(np.hypot(*np.ptp(soundings, axis=0)))
        furthest = KDTree(soundings).query(plan)[0].max()
        if len(soundings) > 1 and furthest > _SPANS * max(span, np.ptp(limits)):
            yield FAR_FROM_SOUNDINGS(span=_to_one_figure(span), distance=_to_one_figure(furthest))


def _to_one_figure(distance: float) -> float:
    """Round a distance to one figure, so that the layers of one site give the same warning."""
    return float(f"{distance:.1g}")
