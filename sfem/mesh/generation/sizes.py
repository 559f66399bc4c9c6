"""The size of a section's cells: overall, near given shapes and at singular points."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import shapely

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key
from sfem.mesh.capacity import require_generable
from sfem.mesh.generation.delaunay import EQUILATERAL
from sfem.mesh.generation.drawing import Section, choice, numbers, plane_points, positive
from sfem.mesh.generation.linework import Sizes

LocalSize: TypeAlias = tuple[shapely.Geometry, float]
"""A point, a line or an area, and the size of the cells on it."""

FINEST = 4
"""The smallest size that can be asked for, as a multiple of the section's tolerance."""

# The sizes at singular points, as shares of the overall size.
_AT_CORNERS = 1 / 4
_AT_TIPS = 1 / 16  # a wall's tip and the end of a support are as singular as a crack
_RING = 0.3  # the width of a ring, over its radius; linear cells then conduct 0.6% too much
_MOST_TIGHTENED = 100  # the factor by which a local size may reduce the tolerance


def tolerance_for(section: Section, *tables: object) -> float:
    """Return the distance within which points merge, reduced if a local cell size needs that.

    Each of the `tables` maps names to entries that may give a ``size``, such as the regions. The
    result is a quarter of the smallest size, clipped to between 1/100 of the section's tolerance
    and that tolerance itself.
    """
    parts = [part for table in tables if isinstance(table, Mapping) for part in table.values()]
    sizes = [part.get("size") for part in parts if isinstance(part, Mapping)]
    smallest = min(
        (float(size) for size in sizes if isinstance(size, Real) and float(size) > 0),
        default=math.inf,
    )
    return float(np.clip(smallest / FINEST, section.tolerance / _MOST_TIGHTENED, section.tolerance))


def sizes_of_shapes(
    section: Section,
    key: str,
    tables: Mapping[str, Mapping[str, Any]] | None,
    shapes: Mapping[str, shapely.Geometry],
) -> list[LocalSize]:
    """Return (shape, cell size) for each region or hole whose table gives a size.

    `key` is "regions" or "holes", for error messages.
    """
    local = []
    for name, table in (tables or {}).items():
        if table.get("size") is not None:
            with at_key(f"{key}.{name}"):
                size = _checked_size(section, table["size"], shapes[name].area)
            local.append((shapes[name], size))
    return local


def _checked_size(section: Section, given: Any, area: float) -> float:
    """Return a cell size, or refuse it as too fine for the section or too costly over `area`."""
    size = positive(given, "size")
    with at_key("size"):
        require_generable(area / EQUILATERAL / size / size)
    least = FINEST * section.tolerance
    if size < least:
        raise InputError(f"must be at least {least:.2g} in a section of this extent", "size")
    return size


def overall_size(section: Section, size: Any, cells: int) -> tuple[float, Sizes]:
    """Return the largest cell size, and the function that gives the size before local refinement.

    `size` is a number, a function of points, or None for the size that gives about `cells` cells. A
    uniform size is capped at the section's width plus its height. A function's largest value is
    sought only along the outline.
    """
    left, bottom, right, top = section.body.bounds
    if not callable(size):
        default = math.sqrt(section.body.area / (EQUILATERAL * positive(cells, "cells")))
        uniform = min(
            _checked_size(section, default if size is None else size, section.body.area),
            right - left + top - bottom,
        )
        return uniform, lambda points: np.full(len(points), uniform)

    def sizes(points: Floats) -> Floats:
        """Call the user's function, and check what it returns."""
        values = numbers(size(points), "a positive number at each point", "size")
        if values.shape not in ((), (len(points),)) or not (values > 0).all():
            raise InputError(
                "the function must give a positive number at each of its (n, 2) points", "size"
            )
        return np.broadcast_to(values, len(points))

    # The largest size is sought along the outline.
    trials = shapely.get_coordinates(shapely.segmentize(section.body, section.body.length / 200))
    return _checked_size(section, sizes(trials).max(), section.body.area), sizes


def refinement(section: Section, table: object) -> LocalSize:
    """Check one entry of `refine`, and return its point or line with its size."""
    key, given = choice(table, "at", "along")
    assert isinstance(table, Mapping)  # `choice` has checked that
    shape: shapely.Geometry
    if key == "at":
        shape = shapely.Point(plane_points([given], 1, key)[0])
    else:
        shape = shapely.LineString(plane_points(given, 2, key))
    if section.body.distance(shape) > section.tolerance:
        raise InputError(f"it lies outside the section; {section.extent()}", key)
    if table.get("size") is None:
        raise InputError("is missing; add it", "size")
    return shape, _checked_size(section, table["size"], 0.0)


def singular_points(
    section: Section, stretches: list[Floats], walls: list[shapely.LineString], sizes: Sizes
) -> Iterator[LocalSize]:
    """Yield (point, cell size) wherever an elastic stress or a hydraulic gradient is unbounded.

    These are re-entrant corners, the ends of `stretches` (named parts of the outline), and the tips
    of walls. The size is 1/4 of the local one at a corner. At an end or a tip it is 1/16 of the
    local size, or of the stretch's or wall's length if that is less. Corners with very short sides,
    ends at the body's four corners and tips on the outline are skipped.
    """
    for corner, arm in zip(*section.reentrant_corners(), strict=True):
        size = _AT_CORNERS * sizes(corner[None])[0]
        # A corner with shorter arms is mere roughness, and its cells are small anyway.
        if arm > size:
            yield shapely.Point(corner), size
    body_corners = shapely.MultiPoint([*section.ground[[0, -1]], *section.base[[0, -1]]])
    for ends in stretches:
        length = math.dist(*ends)
        for end in ends[shapely.distance(body_corners, shapely.points(ends)) > section.tolerance]:
            yield shapely.Point(end), _AT_TIPS * min(sizes(end[None])[0], length)
    for wall in walls:
        for tip in filter(section.is_interior, shapely.get_coordinates(wall)):
            yield shapely.Point(tip), _AT_TIPS * min(sizes(tip[None])[0], wall.length)


def axisymmetric_rings(section: Section, sizes: Sizes) -> Iterator[Floats]:
    """Yield vertical lines whose radii grow in a constant ratio from the left side.

    They end where their spacing exceeds half the size of the cells. The ratio is 1.3, with a least
    step of four tolerances. There are none if the left side lies on the axis.
    """
    radius, bottom, right, top = section.body.bounds
    while radius > section.tolerance:
        step = max(_RING * radius, FINEST * section.tolerance)
        radius += step
        line = np.array([[radius, bottom], [radius, top]])
        if step > sizes(line).max() / 2 or radius + step > right:
            return
        yield line


def graded_sizes(overall: Sizes, local: list[LocalSize], grading: float, least: float) -> Sizes:
    """Return the function min(overall, size + grading * distance), over all the local sizes.

    Its values are never below `least`. `local` holds (shape, size) pairs, and the distance is
    measured from the shape.
    """
    shapes = np.array([shape for shape, _ in local], dtype=object)
    own = np.array([size for _, size in local])
    tree = shapely.STRtree(shapes)

    def sizes(points: Floats) -> Floats:
        found = np.array(overall(points))
        if local:
            # Only shapes within this reach of a point can lower the size there.
            places = shapely.points(points)
            reach = np.maximum(found - own.min(), 0) / grading
            rows, near = tree.query(places, "dwithin", reach)
            grown = own[near] + grading * shapely.distance(places[rows], shapes[near])
            np.minimum.at(found, rows, grown)
        return np.maximum(found, least)

    return sizes
