"""Holes in a section: their cells are meshed with the rest, and then taken away."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.generation.drawing import Section
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh

_THINNEST = 0.01  # of the radius: a chord of the drawn polygon lies up to 0.0012 within the circle


def wall_in_soil(
    wall: shapely.LineString, holes: Mapping[str, shapely.Geometry], section: Section
) -> shapely.LineString:
    """The wall without an end that lies in a hole. A wall that a hole parts or covers is refused."""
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
    """The centres of the fans that lie in no hole. The section gets a warning for each other one."""
    for name, hole in holes.items():
        places = shapely.points(centres)
        inside = shapely.contains(hole, places) & ~shapely.dwithin(
            hole.boundary, places, section.tolerance
        )
        for centre in centres[inside]:
            section.warnings.append(
                f"the fan at {spot(centre)} lies in the hole '{name}', and is left out"
            )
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
            section.warnings.append(
                f"the hole '{name}' cuts the section into {parts} parts; each needs its supports"
            )
        count = parts


def cut_out(
    points: Floats, corners: Ints, edges: Ints, holes: Sequence[shapely.Geometry]
) -> tuple[Floats, Ints, Ints]:
    """The points, triangles and edges that are left outside the holes, numbered anew."""
    if not holes:
        return points, corners, edges
    corners = corners[
        ~shapely.contains_xy(shapely.union_all(holes), *points[corners].mean(axis=1).T)
    ]
    if not len(corners):
        raise InputError("nothing of the section is left", "holes")
    kept, numbers = np.unique(corners), np.full(len(points), -1)
    numbers[kept] = np.arange(len(kept))
    return points[kept], numbers[corners], numbers[edges][(numbers[edges] >= 0).all(axis=1)]


def rounded(mesh: Mesh, circles: Mapping[str, Any], section: Section) -> Mesh:
    """The mesh with the nodes of these holes moved from the drawn polygon onto the circle [x, y, radius].

    The polygon's corners would raise the stress. Nodes on the section's outline stay, and so do those of cells that
    are too thin to bend.
    """
    points, corners = mesh.points.copy(), mesh.blocks[0].nodes
    heights = 2 * mesh.measures / mesh.diameters
    for name, (*centre, radius) in circles.items():
        if name in mesh.groups:
            nodes = np.setdiff1d(mesh.select_nodes(name), corners[heights < _THINNEST * radius])
            nodes = nodes[
                shapely.distance(section.body.boundary, shapely.points(points[nodes]))
                > section.tolerance
            ]
            spokes = points[nodes] - centre
            points[nodes] = centre + radius * spokes / np.linalg.norm(spokes, axis=1, keepdims=True)
    return replace(mesh, points=points)
