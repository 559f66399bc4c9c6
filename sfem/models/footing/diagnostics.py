"""The warnings and notes that say where a footing's answer may be off."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.diagnostics import Message
from sfem.calculus.quadrature import COORDINATES
from sfem.fields.integrals import cell_length
from sfem.models.footing.bearing import Soil
from sfem.models.footing.mechanism import Mechanism
from sfem.reliability.results import DesignPoint

# The shares of the capacity that the soil's weight must give, for a note and for a warning.
_NOTABLE_WEIGHT = 0.05
_CARRYING_WEIGHT = 0.5
_VANISHED = 1e-3
"""A strength below this fraction of the greatest on its surface counts as zero."""

_WEIGHT_OVERESTIMATED = (
    "The soil's weight gives {share:.0%} of the capacity, and this upper-bound mechanism "
    "overestimates that part, by about half at a friction angle of 30 degrees."
)
WEIGHT_CONTRIBUTES = Message(
    "footing.weight_contributes",
    _WEIGHT_OVERESTIMATED + " So Pf is on the low side; a collapse model gives both bounds.",
)
WEIGHT_DOMINATES = Message(
    "footing.weight_dominates",
    _WEIGHT_OVERESTIMATED + " So Pf may be a hundred times too low, which is unsafe.",
    "Use a collapse model, which gives both bounds.",
)
FEW_BLOCKS = Message(
    "footing.few_blocks", "With only {blocks} blocks the capacity is overestimated; ten are usual."
)
FRICTION_IN_RADIANS = Message(
    "footing.friction_in_radians",
    "The friction angle is below 1; it is read in degrees, not radians.",
)
SHORT_CORRELATION = Message(
    "footing.short_correlation",
    "The soil varies within {scale:.3g}, under half the breadth, so many surfaces can fail almost "
    "independently. Pf counts one to each side, and may be far too low.",
)
NONLINEAR_PROPERTY = Message(
    "footing.nonlinear_property",
    "The {key} '{expression}' is worked out from each field's average over a whole slip line, "
    "which is an approximation.",
    "To avoid it, put the variation into the field's own mean and distribution.",
)
STRENGTH_VANISHES = Message(
    "footing.strength_vanishes",
    "The {key} at the design point falls to zero or below, so this index rests on a tail that no "
    "soil has.",
    "Use a distribution that stays positive, such as lognormal or beta.",
)


def weight_notes(weight_share: float) -> tuple[str, ...]:
    """Return a note if the soil's weight gives over 5% of the capacity, and at most half.

    `weight_share` is that fraction. Otherwise the tuple is empty.
    """
    if _NOTABLE_WEIGHT < weight_share <= _CARRYING_WEIGHT:
        return (WEIGHT_CONTRIBUTES(share=weight_share),)
    return ()


def model_warnings(soil: Soil, start: Mechanism, weight_share: float) -> Iterator[str]:
    """Yield the warnings about the mechanism's bias, the friction's unit and the fields.

    `start` is the initial mechanism, and `weight_share` the share of the capacity at the means
    that the soil's weight gives.
    """
    if weight_share > _CARRYING_WEIGHT:
        yield WEIGHT_DOMINATES(share=weight_share)
    if start.blocks < 6:
        yield FEW_BLOCKS(blocks=start.blocks)
    friction = soil.ground(start, soil.means(start)).friction.max()
    if 0 < friction < np.radians(1):
        yield FRICTION_IN_RADIANS()

    fields = soil.scores.fields
    scales = [cell_length(field, axis) for field in fields.values() for axis in np.eye(2)]
    scale = min(scales, default=np.inf)
    if scale < start.breadth / 2:
        yield SHORT_CORRELATION(scale=scale)
    for key, value in soil.properties.items():
        if not value.names.isdisjoint(fields) and not value.is_affine([*fields, *COORDINATES]):
            yield NONLINEAR_PROPERTY(key=key, expression=str(value))


def design_point_warnings(point: DesignPoint, soil: Soil) -> Iterator[str]:
    """Warn of a strength that is about zero at the design point, where the search bounds it.

    A stratum that was given no strength has exactly zero, and gives no warning.
    """
    for key in soil.may_be_negative:
        least = min(point.details[key])
        greatest = max(point.details[key])
        if least and least < _VANISHED * abs(greatest):
            yield STRENGTH_VANISHES(key=key)
