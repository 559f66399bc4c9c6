"""The groups of a generated section: its regions, and the parts of its outline."""

from collections.abc import Mapping

import numpy as np
import shapely

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.mesh.entities import Group
from sfem.mesh.generation.drawing import Section
from sfem.mesh.generation.linework import projected
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import ends_of

_AREA_TOLERANCE = 0.1  # the share of a region's area that snapping may change
_Shapes = Mapping[str, shapely.Geometry]


def region_groups(
    mesh: Mesh, areas: dict[str, shapely.Geometry], holes: _Shapes, tolerance: float
) -> dict[str, Group]:
    """Return the cells of each region, and the rest as ``soil``. A later region takes precedence.

    A region that is wholly covered, or too thin to be meshed, is refused.
    """
    groups = {}
    unassigned = np.ones(mesh.cell_count, dtype=bool)
    covered = shapely.union_all(list(holes.values()))
    for name, area in reversed(areas.items()):
        cells = np.flatnonzero(unassigned & shapely.contains_xy(area, *mesh.centroids.T))
        drawn = (area - covered).area
        if drawn <= 1e-6 * tolerance * area.length:
            covers = "holes or later regions" if holes else "later regions"
            raise InputError(
                f"{covers} cover all of it; list layers from the top down", f"regions.{name}"
            )
        if abs(mesh.measures[cells].sum() - drawn) > _AREA_TOLERANCE * drawn:
            raise InputError(
                "the region is too thin: in this section, "
                f"lines closer than {tolerance:.2g} are one",
                f"regions.{name}",
            )
        groups[name] = Group(cells)
        unassigned[cells] = False
        covered = covered | area
    soil = {"soil": Group(np.flatnonzero(unassigned))} if unassigned.any() else {}
    return soil | {name: groups[name] for name in areas}


def outline_groups(
    mesh: Mesh, section: Section, stretches: dict[str, Floats], holes: _Shapes
) -> dict[str, Group]:
    """Return the boundary facets of each side, hole and stretch that has any.

    A stretch is a named part of the outline, which `stretches` gives by its two ends.
    """
    middles = mesh.points[ends_of(mesh, mesh.boundary)].mean(axis=1)
    places = shapely.points(middles)

    # Each facet belongs to the nearest side or hole.
    sides = section.sides()
    distances = {name: projected(line, middles)[1] for name, line in sides.items()}
    distances |= {name: shapely.distance(hole, places) for name, hole in holes.items()}
    nearest = np.argmin(list(distances.values()), axis=0)
    members = {name: nearest == number for number, name in enumerate(distances)}

    # A stretch takes facets of the sides, but none of a hole.
    for name, ends in stretches.items():
        members[name] = section.between(ends, middles) & (nearest < len(sides))
    return {
        name: Group(facets=mesh.boundary[chosen])
        for name, chosen in members.items()
        if chosen.any()
    }
