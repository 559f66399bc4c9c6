"""The checks of a model's groundwater, and the pore pressure below a water table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, Pullback, derived, evaluate, value_of
from sfem.models.description.water import Water
from sfem.models.names import Names
from sfem.probability.variables import Variables

_ON_THE_TABLE = 1e-9  # of the size of the coordinates


class WaterTable:
    """A checked water table, whose numbers are expressions in the variables `names`."""

    def __init__(self, water: Water, names: Names, key: str = "water") -> None:
        self.key = f"{key}.table"
        with at_key(key):
            if water.table is None:
                raise InputError("is missing; give it, or the boundaries of a seepage", "table")
            points = water.table if _is_listed(water.table) else [(0.0, water.table)]
            if not len(points) or not all(_is_listed(each) and len(each) == 2 for each in points):
                raise InputError("must be one level, or a list of points [x, level]", "table")
            self.places = [
                names.expression(x, "table", "water_x", spatial=False) for x, _ in points
            ]
            self.levels = [
                names.expression(level, "table", "water_level", spatial=False)
                for _, level in points
            ]
        self.unit_weight = unit_weight_of(water, names)
        self.names = frozenset().union(
            *(each.names for each in (*self.places, *self.levels, self.unit_weight))
        )

    def line(self, means: Mapping[str, Floats]) -> Floats:
        """The table's (k, 2) points for the mean values, checked."""
        places, levels = (
            [each.evaluate(means).item() for each in group] for group in (self.places, self.levels)
        )
        if not np.isfinite([places, levels]).all():
            raise InputError("has a point with no finite value", self.key)
        if len(back := np.flatnonzero(np.diff(places) <= 0)):
            first, second = places[back[0] : back[0] + 2]
            raise InputError(
                f"must run from left to right, but x = {second:g} follows x = {first:g}", self.key
            )
        return np.column_stack([places, levels])

    def warnings(self, means: Mapping[str, Floats], bounds: Floats) -> Iterator[str]:
        """A warning if the table lies far from a mesh with these (2, dimension) bounds, as in other coordinates."""
        (low, high), levels = bounds[:, -1], self.across(means, *bounds[:, 0])[:, 1]
        if levels.max() < low - (high - low):
            yield (
                f"{self.key} lies far below the mesh, at {levels.max():.7g} against {low:.7g} to {high:.7g}, so the "
                "ground is dry. Its levels are elevations in the mesh's coordinates, not depths."
            )

    def across(self, means: Mapping[str, Floats], left: float, right: float) -> Floats:
        """The points of `line` from x = `left` to `right`."""
        places, levels = self.line(means).T
        x = np.array([left, *places[(places > left) & (places < right)], right])
        return np.column_stack([x, np.interp(x, places, levels)])

    def pressures(self, points: Floats, values: Mapping[str, Array]) -> Array:
        """The (n or 1, P) pressures at (P, dimension) points, whose last axis points up; NaN if the table doubles back.

        On the ground the pressure is that of free water. The values may be traced.
        """
        near = _ON_THE_TABLE * np.abs(points).max(initial=0)
        return evaluate(self.unit_weight, values) * _larger(self.depths(points, values), 0.0, near)

    def depths(self, points: Floats, values: Mapping[str, Array]) -> Array:
        """The (n or 1, P) depths of some points below the table, which are negative above it."""
        places, levels = (
            [evaluate(each, values) for each in group] for group in (self.places, self.levels)
        )
        x, depths = points[:, 0], levels[0] - points[:, -1]
        for (left, right), (first, second) in zip(pairwise(places), pairwise(levels), strict=True):
            within = -_larger(-_larger(x, left), -right)
            share = evaluate(
                "(x - left) / (right - left)", {"x": within, "left": left, "right": right}
            )
            depths = (
                depths
                + share * (second - first)
                + np.where(value_of(left) < value_of(right), 0.0, np.nan)
            )
        return depths


def checked_water(water: Any, key: str = "water", *, staged: bool = False) -> Water | None:
    """A model's argument `water`. Only a model that is `staged` has an initial state."""
    if water is not None and not isinstance(water, Water):
        raise InputError(f"expected a Water, not {water!r:.60}", key)
    if water is None or water.initial is None:
        return water
    if not staged:
        raise InputError("belongs only to the water of an elastic model", f"{key}.initial")
    initial = checked_water(water.initial, f"{key}.initial")
    assert initial is not None
    if initial.unit_weight not in (Water.unit_weight, water.unit_weight):
        raise InputError("is that of the water itself; leave it out", f"{key}.initial.unit_weight")
    return replace(water, initial=replace(initial, unit_weight=water.unit_weight))


def unit_weight_of(water: Water, names: Names) -> Expression:
    """That of the water, checked at the means."""
    expression = names.expression(
        water.unit_weight, "water.unit_weight", "water_weight", spatial=False
    )
    means = Variables({name: names.variables[name] for name in expression.names}).means
    if not 0 < (mean := expression.evaluate(means)) < np.inf:
        raise InputError(f"must be positive, not {mean:g}", "water.unit_weight")
    return expression


def _larger(first: Array, second: Array, near: float = 0.0) -> Array:
    """The maximum. A mesh has nodes on the table's kinks at the means, so within `near` of a tie both count alike."""
    a, b = value_of(first), value_of(second)

    def pullback(own: Floats, other: Floats) -> Pullback:
        return lambda seed: seed * np.where(np.abs(own - other) <= near, 0.5, own > other)

    return derived(np.maximum(a, b), (first, pullback(a, b)), (second, pullback(b, a)))


def _is_listed(given: Any) -> bool:
    return (isinstance(given, Sequence) and not isinstance(given, str)) or np.ndim(given) > 0
