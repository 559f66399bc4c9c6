"""Holes in a section: their cells are meshed with the rest, and then taken away."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.mesh.generation.drawing import Section
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh

# The least height of a cell that may be bent onto a circle, over the radius. A chord of the drawn
# polygon lies up to 0.0012 radii within the circle.
_THINNEST = 0.01

FAN_IN_HOLE = Message(
    "mesh.fan_in_hole", "the fan at {centre} lies in the hole '{hole}', and is left out"
)
HOLE_PARTS_SECTION = Message(
    "mesh.hole_parts_section",
    "the hole '{hole}' cuts the section into {parts} parts;",
    "each needs its supports",
)


def wall_in_soil(
    wall: shapely.LineString, holes: Mapping[str, shapely.Geometry], section: Section
) -> shapely.LineString:
    """Cut off any end of a wall that lies in a hole.

    A wall that passes through a hole, or lies wholly in one, is refused.
    """
    for name, hole in holes.items():
        if (wall & hole).length <= section.tolerance:
            continue
        rest = shapely.line_merge(wall - hole, directed=True)
        pieces = [piece for piece in shapely.get_parts(rest) if piece.length > section.tolerance]
        if not pieces:
            raise InputError(
                f"the wall lies in the hole '{name}' or along its edge; it needs soil on both sides"
            )
        if len(pieces) > 1:
            raise InputError(
                f"the wall passes through the hole '{name}'; draw it as one wall on each side"
            )
        wall = pieces[0]
    return wall


def fans_in_soil(
    centres: Floats, holes: Mapping[str, shapely.Geometry], section: Section
) -> Floats:
    """Return the `centres` of the fans of cells that lie in no hole.

    Each other centre adds a warning to the section.
    """
    for name, hole in holes.items():
        places = shapely.points(centres)
        on_edge = shapely.dwithin(hole.boundary, places, section.tolerance)
        inside = shapely.contains(hole, places) & ~on_edge
        for centre in centres[inside]:
            section.warnings.append(FAN_IN_HOLE(centre=spot(centre), hole=name))
        centres = centres[~inside]
    return centres


def warn_of_parting(holes: Mapping[str, shapely.Geometry], section: Section) -> None:
    """Give the section a warning for each hole that cuts a part off from the rest."""
    rest: shapely.Geometry = section.body
    count = 1
    for name, hole in holes.items():
        rest = rest - hole
        # Slivers that are thinner than the tolerance get no cells.
        parts = sum(
            part.area > section.tolerance * part.length / 2 for part in shapely.get_parts(rest)
        )
        if parts > count:
            section.warnings.append(HOLE_PARTS_SECTION(hole=name, parts=parts))
        count = parts


def cut_out(
    points: Floats, corners: Ints, edges: Ints, holes: Sequence[shapely.Geometry]
) -> tuple[Floats, Ints, Ints]:
    """Remove the triangles in the holes, and return the remaining (points, corners, edges).

    `corners` are the triangles' nodes, and `edges` those along the drawing's lines. The points that
    are left are renumbered.
    """
    if not holes:
        return points, corners, edges
    centroids = points[corners].mean(axis=1)
    corners = corners[~shapely.contains_xy(shapely.union_all(holes), *centroids.T)]
    if not len(corners):
        raise InputError("nothing of the section is left", "holes")
    kept = np.unique(corners)
    numbers = np.full(len(points), -1)
    numbers[kept] = np.arange(len(kept))
    return points[kept], numbers[corners], numbers[edges][(numbers[edges] >= 0).all(axis=1)]


def rounded(mesh: Mesh, circles: Mapping[str, Any], section: Section) -> Mesh:
    """Move the nodes of round holes from the drawn polygons onto their circles, [x, y, radius].

    The polygon's corners would raise the stress. Nodes on the section's outline stay, and so do
    those of cells that are too thin to bend.
    """
    points = mesh.points.copy()
    corners = mesh.blocks[0].nodes
    heights = 2 * mesh.measures / mesh.diameters
    for name, (*centre, radius) in circles.items():
        if name in mesh.groups:
            nodes = np.setdiff1d(mesh.select_nodes(name), corners[heights < _THINNEST * radius])
            from_outline = shapely.distance(section.body.boundary, shapely.points(points[nodes]))
            nodes = nodes[from_outline > section.tolerance]
            spokes = points[nodes] - centre
            points[nodes] = centre + radius * spokes / np.linalg.norm(spokes, axis=1, keepdims=True)
    return replace(mesh, points=points)
