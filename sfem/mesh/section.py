"""A plane mesh of a section, from its ground line and regions."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError, at_key
from sfem.mesh.capacity import require_generable
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group, joined
from sfem.mesh.generation.delaunay import EQUILATERAL, require_room_for, triangulate
from sfem.mesh.generation.drawing import Section, choice, numbers, plane_points, positive
from sfem.mesh.generation.holes import cut_out, fans_in_soil, rounded, wall_in_soil, warn_of_parting
from sfem.mesh.generation.linework import Sizes, divided, noded, projected
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import fanned, second_order

_OWN_GROUPS = ("soil", "ground", "base", "left", "right")
_AT_CORNERS, _AT_TIPS = (
    1 / 4,
    1 / 16,
)  # of the size; a wall's tip and the end of a support are as singular as a crack
_RING = 0.3  # of its radius, the width of a ring; linear cells then conduct 0.6% too much
_LOST = 0.1  # the share of a region's area that snapping may change
_FINEST = 4  # tolerances: the smallest size that can be asked for
_MOST_TIGHTENED = 100  # the factor by which a local size may reduce the tolerance
_Shapes = dict[str, shapely.Geometry]


def section_mesh(
    ground: ArrayLike,
    base: ArrayLike,
    *,
    size: float | Callable[[Floats], ArrayLike] | None = None,
    regions: Mapping[str, Mapping[str, Any]] | None = None,
    holes: Mapping[str, Mapping[str, Any]] | None = None,
    stretches: Mapping[str, ArrayLike] | None = None,
    walls: Mapping[str, ArrayLike] | None = None,
    refine: Mapping[str, Mapping[str, Any]] | None = None,
    lines: Sequence[ArrayLike] = (),
    points: ArrayLike = (),
    fans: ArrayLike = (),
    order: int = 2,
    grading: float = 0.3,
    cells: int = 1000,
    refine_corners: bool = True,
    axisymmetric: bool = False,
) -> Mesh:
    """Triangles between a ground line and a base, with y up. The same arguments always give the same mesh.

    Parameters
    ----------
    ground
        Points ``[x, y]`` from left to right; faces may be vertical. Each becomes a node.
    base
        A level, or a line like the ground.
    size
        The length of the cells' edges, or a function that gives it at (n, 2) points. Otherwise `cells` sets it.
    regions
        By name: ``{"below": line or level}``, ``{"polygon": points}`` or ``{"circle": [x, y, radius]}``, each perhaps
        with a ``"size"``. A later region overrides an earlier one, and what lies outside the section is cut off.
    holes
        Shapes as for `regions`, which are left empty. The nodes round a circle lie on it.
    stretches
        Parts of the outline by name: ``[from x, to x]`` along the ground, or their two ends as points.
    walls
        Lines of no thickness by name. The nodes along them are doubled, so nothing passes through.
    refine
        Smaller cells by any name: ``{"at": point, "size": ...}`` or ``{"along": line, "size": ...}``.
    lines, points
        Further lines that edges follow, such as a water table, and further points that become nodes.
    fans
        Points round which cells open at most 11 degrees, as limit analysis needs at a toe or a footing's edge.
    order
        1 for three nodes to a triangle, 2 for six.
    grading
        How much the size grows for each unit of distance from smaller cells.
    cells
        Without a `size`: about how many cells fill the section, before any are made smaller.
    refine_corners
        Make the cells smaller towards re-entrant corners, the tips of walls and the ends of stretches.
    axisymmetric
        x is a radius: make the cells narrower towards a left side near the axis, such as the wall of a well.

    Returns
    -------
    Mesh
        Its groups of cells are the regions, and ``soil`` for the rest. Its groups of facets are ``ground``, ``base``,
        ``left``, ``right``, the stretches, each hole's edge, and for each wall ``NAME`` with its faces ``NAME_left``
        and ``NAME_right``, as seen from its lower end. Those that would be empty are left out.
    """
    if order not in (1, 2):
        raise InputError(f"must be 1 or 2, not {order!r}", "order")
    section = Section(ground, base)
    section.tolerance = _tolerance_for(section, refine, regions, holes)
    areas = _each("regions", regions, section.region)
    spans = _each("stretches", stretches, section.stretch)
    voids = _each("holes", holes, section.region)
    slits = _each("walls", walls, lambda line: wall_in_soil(section.wall(line), voids, section))
    warn_of_parting(voids, section)
    _require_distinct(regions=areas, holes=voids, stretches=spans, walls=slits)
    centres = fans_in_soil(_inside(section, fans, "fans"), voids, section)
    ends = np.reshape(list(spans.values()), (-1, 2))
    nodes = np.vstack([centres, ends, _inside(section, points, "points")])

    largest, overall = _overall_size(section, size, cells)
    local = list(_each("refine", refine, lambda table: _refinement(section, table)).values())
    for key, tables, shapes in (
        ("regions", regions, areas),
        ("holes", holes, {n: v.boundary for n, v in voids.items()}),
    ):
        for name, table in (tables or {}).items():
            if table.get("size") is not None:
                with at_key(f"{key}.{name}"):
                    local.append((shapes[name], _size(section, table["size"], shapes[name].area)))
    local += [
        (slit, slit.length / 3) for slit in slits.values()
    ]  # a wall needs nodes between its tips
    if refine_corners:
        local += _singular_points(section, list(spans.values()), list(slits.values()), overall)
    sizes = _graded(overall, local, positive(grading, "grading"), _FINEST * section.tolerance)
    require_room_for(section.body, sizes, grading)

    polygons = shapely.get_parts([*areas.values(), *voids.values()] or shapely.MultiPolygon())
    drawn = [*slits.values(), *shapely.get_rings(polygons)]
    for line in (*lines, *(_rings(section, sizes) if axisymmetric else ())):
        drawn += section.clipped(shapely.LineString(plane_points(line, 2, "lines")))
    outline = shapely.get_coordinates(section.body)
    graph = noded(
        outline, [shapely.get_coordinates(line) for line in drawn], nodes, section.tolerance
    )
    graph, corners = triangulate(
        divided(graph, sizes), section.body, largest, sizes, section.tolerance / 2
    )

    vertices, corners, edges = cut_out(graph.points, corners, graph.edges, list(voids.values()))
    mesh = Mesh(
        vertices, (Block("triangle", corners),), warnings=tuple(dict.fromkeys(section.warnings))
    )
    faces = {name: _faces(mesh, edges, slit, section.tolerance) for name, slit in slits.items()}
    groups = _region_groups(mesh, areas, voids, section.tolerance) | _outline_groups(
        mesh, section, spans, voids
    )
    for name, (left, right) in faces.items():
        if not len(left):
            raise InputError(
                "the wall runs along the section's outline; it needs soil on both sides",
                f"walls.{name}",
            )
        both = {name: joined([left, right]), f"{name}_left": left, f"{name}_right": right}
        groups |= {each: Group(facets=Facets(np.sort(facets))) for each, facets in both.items()}
    mesh = replace(_parted(mesh, joined(left for left, _ in faces.values())), groups=groups)
    mesh = fanned(
        mesh, [mesh.points[np.linalg.norm(mesh.points - each, axis=1).argmin()] for each in centres]
    )[0]
    mesh = second_order(mesh) if order == 2 else mesh
    circles = {
        name: table["circle"]
        for name, table in (holes or {}).items()
        if table.get("circle") is not None
    }
    return rounded(mesh, circles, section) if circles else mesh


def _tolerance_for(section: Section, *tables: Any) -> float:
    """The section's tolerance, made smaller where a local size in any of the tables needs that."""
    parts = [part for table in tables if isinstance(table, Mapping) for part in table.values()]
    sizes = [part.get("size") for part in parts if isinstance(part, Mapping)]
    smallest = min(
        (float(size) for size in sizes if isinstance(size, Real) and float(size) > 0),
        default=math.inf,
    )
    return float(
        np.clip(smallest / _FINEST, section.tolerance / _MOST_TIGHTENED, section.tolerance)
    )


def _each(key: str, tables: Mapping[str, Any] | None, make: Callable[[Any], Any]) -> dict[str, Any]:
    if not isinstance(tables, Mapping | None):
        raise InputError("give them by name, in a dict", key)
    made = {}
    for name, table in (tables or {}).items():
        with at_key(f"{key}.{name}"):
            if not isinstance(name, str) or not name.strip():
                raise InputError("needs a name, as text")
            made[name] = make(table)
    return made


def _require_distinct(**named: dict[str, Any]) -> None:
    taken = set(_OWN_GROUPS)
    for key, names in named.items():
        for name in names:
            for group in (name, f"{name}_left", f"{name}_right") if key == "walls" else (name,):
                if group.casefold() in taken:
                    raise InputError(
                        f"the section already has a group '{group}'; choose another name",
                        f"{key}.{name}",
                    )
                taken.add(group.casefold())


def _inside(section: Section, given: ArrayLike, key: str) -> Floats:
    points = plane_points(given, 0, key)
    for point in points[shapely.distance(section.body, shapely.points(points)) > section.tolerance]:
        raise InputError(
            f"the point {spot(point)} lies outside the section; {section.extent()}", key
        )
    return points


def _size(section: Section, given: Any, area: float) -> float:
    """A size that can be met over an area."""
    size = positive(given, "size")
    with at_key("size"):
        require_generable(area / EQUILATERAL / size / size)
    if size < (least := _FINEST * section.tolerance):
        raise InputError(f"must be at least {least:.2g} in a section of this extent", "size")
    return size


def _overall_size(section: Section, size: Any, cells: int) -> tuple[float, Sizes]:
    """The largest size, and the size at any points before local refinement."""
    left, bottom, right, top = section.body.bounds
    if not callable(size):
        default = math.sqrt(section.body.area / (EQUILATERAL * positive(cells, "cells")))
        uniform = min(
            _size(section, default if size is None else size, section.body.area),
            right - left + top - bottom,
        )
        return uniform, lambda points: np.full(len(points), uniform)

    def sizes(points: Floats) -> Floats:
        values = numbers(size(points), "a positive number at each point", "size")
        if values.shape not in ((), (len(points),)) or not (values > 0).all():
            raise InputError(
                "the function must give a positive number at each of its (n, 2) points", "size"
            )
        return np.broadcast_to(values, len(points))

    trials = shapely.get_coordinates(shapely.segmentize(section.body, section.body.length / 200))
    return _size(section, sizes(trials).max(), section.body.area), sizes


def _refinement(section: Section, table: Any) -> tuple[shapely.Geometry, float]:
    key, given = choice(table, "at", "along")
    shape = (
        shapely.Point(plane_points([given], 1, key)[0])
        if key == "at"
        else shapely.LineString(plane_points(given, 2, key))
    )
    if section.body.distance(shape) > section.tolerance:
        raise InputError(f"it lies outside the section; {section.extent()}", key)
    if table.get("size") is None:
        raise InputError("is missing; add it", "size")
    return shape, _size(section, table["size"], 0.0)


def _singular_points(
    section: Section, stretches: list[Floats], walls: list[shapely.LineString], sizes: Sizes
) -> Iterator[tuple[shapely.Geometry, float]]:
    """Where an elastic stress or a hydraulic gradient is unbounded, each with the size for it."""
    for corner, arm in zip(*section.reentrant_corners(), strict=True):
        if arm > (
            size := _AT_CORNERS * sizes(corner[None])[0]
        ):  # else it is roughness, and its cells are small anyway
            yield shapely.Point(corner), size
    body_corners = shapely.MultiPoint([*section.ground[[0, -1]], *section.base[[0, -1]]])
    for ends, length in [(each, math.dist(*each)) for each in stretches]:
        for end in ends[shapely.distance(body_corners, shapely.points(ends)) > section.tolerance]:
            yield shapely.Point(end), _AT_TIPS * min(sizes(end[None])[0], length)
    for wall in walls:
        for tip in filter(section.is_interior, shapely.get_coordinates(wall)):
            yield shapely.Point(tip), _AT_TIPS * min(sizes(tip[None])[0], wall.length)


def _rings(section: Section, sizes: Sizes) -> Iterator[Floats]:
    """Upright lines whose radii grow in one ratio from the left side, until they are as far apart as the size."""
    radius, bottom, right, top = section.body.bounds
    while radius > section.tolerance:
        step = max(_RING * radius, _FINEST * section.tolerance)
        line = np.array([[radius + step, bottom], [radius + step, top]])
        if step > sizes(line).max() / 2 or (radius := radius + step) + step > right:
            return
        yield line


def _graded(
    overall: Sizes, local: list[tuple[shapely.Geometry, float]], grading: float, least: float
) -> Sizes:
    """min(overall, size + grading * distance), over the shapes that have a size of their own."""
    shapes, own = (
        np.array([shape for shape, _ in local], dtype=object),
        np.array([size for _, size in local]),
    )
    tree = shapely.STRtree(shapes)

    def sizes(points: Floats) -> Floats:
        found = np.array(overall(points))
        if local:
            places = shapely.points(points)
            rows, near = tree.query(places, "dwithin", np.maximum(found - own.min(), 0) / grading)
            np.minimum.at(
                found, rows, own[near] + grading * shapely.distance(places[rows], shapes[near])
            )
        return np.maximum(found, least)

    return sizes


def _region_groups(
    mesh: Mesh, areas: _Shapes, holes: _Shapes, tolerance: float
) -> dict[str, Group]:
    groups, rest, later = (
        {},
        np.ones(mesh.cell_count, dtype=bool),
        shapely.union_all(list(holes.values())),
    )
    for name, area in reversed(areas.items()):
        cells = np.flatnonzero(rest & shapely.contains_xy(area, *mesh.centroids.T))
        if (drawn := (area - later).area) <= 1e-6 * tolerance * area.length:
            covers = "holes or later regions" if holes else "later regions"
            raise InputError(
                f"{covers} cover all of it; list layers from the top down", f"regions.{name}"
            )
        if abs(mesh.measures[cells].sum() - drawn) > _LOST * drawn:
            raise InputError(
                f"the region is too thin: in this section, lines closer than {tolerance:.2g} are one",
                f"regions.{name}",
            )
        groups[name], rest[cells], later = Group(cells), False, later | area
    soil = {"soil": Group(np.flatnonzero(rest))} if rest.any() else {}
    return soil | {name: groups[name] for name in areas}


def _ends(mesh: Mesh, facets: Facets) -> Ints:
    """The two nodes of each facet, with its cell on their left, shape (facets, 2)."""
    return mesh.blocks[0].nodes[facets.cells[:, None], (facets.sides[:, None] + np.arange(2)) % 3]


def _outline_groups(
    mesh: Mesh, section: Section, stretches: dict[str, Floats], holes: _Shapes
) -> dict[str, Group]:
    middles, sides = mesh.points[_ends(mesh, mesh.boundary)].mean(axis=1), section.sides()
    places = shapely.points(middles)
    distances = {name: projected(line, middles)[1] for name, line in sides.items()}
    distances |= {name: shapely.distance(hole, places) for name, hole in holes.items()}
    nearest = np.argmin(list(distances.values()), axis=0)
    members = {name: nearest == number for number, name in enumerate(distances)}
    members |= {
        name: section.between(ends, middles) & (nearest < len(sides))
        for name, ends in stretches.items()
    }
    return {
        name: Group(facets=mesh.boundary[chosen])
        for name, chosen in members.items()
        if chosen.any()
    }


def _faces(
    mesh: Mesh, edges: Ints, wall: shapely.LineString, tolerance: float
) -> tuple[Ints, Ints]:
    """The facets on a wall's left and on its right, in pairs."""
    ends = _ends(mesh, Facets(mesh.neighbours[:, 0]))
    keys = np.sort(ends, axis=1) @ [len(mesh.points), 1]
    drawn = np.flatnonzero(np.isin(keys, np.sort(edges, axis=1) @ [len(mesh.points), 1]))
    # The graph may have snapped the wall aside, so it is found as the shortest path that keeps close to it.
    places = shapely.points(mesh.points[ends[drawn]])
    lengths = shapely.distance(*places.T) * (tolerance + shapely.distance(wall, places).sum(axis=1))
    network = sparse.csr_array((lengths, tuple(ends[drawn].T)), shape=(len(mesh.points),) * 2)
    stops = [
        np.linalg.norm(mesh.points - point, axis=1).argmin()
        for point in shapely.get_coordinates(wall)
    ]
    path = [stops[0]]
    for stop in stops[1:]:
        towards = sparse.csgraph.dijkstra(network, False, stop, return_predecessors=True)[1]
        while towards[path[-1]] >= 0:
            path.append(towards[path[-1]])
    steps = np.column_stack([path[:-1], path[1:]])
    forward, backward = (
        np.isin(ends @ [len(mesh.points), 1], steps @ way)
        for way in ([len(mesh.points), 1], [1, len(mesh.points)])
    )
    pairs = np.vstack([mesh.neighbours[forward], mesh.neighbours[backward, ::-1]])
    return pairs[:, 0], pairs[:, 1]


def _parted(mesh: Mesh, cuts: Ints) -> Mesh:
    """The mesh slit along some interior facets: cells keep a node in common only if they are still joined round it."""
    if not len(cuts):
        return mesh
    cells, sides = np.divmod(
        mesh.neighbours[~np.isin(mesh.neighbours, cuts).any(axis=1)], MOST_SIDES
    )
    starts, stops = 3 * cells + sides, 3 * cells + (sides + 1) % 3
    links = (starts.ravel(), stops[:, ::-1].ravel())
    graph = sparse.coo_array(
        (np.ones(starts.size, dtype=bool), links), shape=(3 * mesh.cell_count,) * 2
    )
    count, nodes = sparse.csgraph.connected_components(graph, directed=False)
    points = np.empty((count, 2))
    points[nodes] = mesh.points[mesh.blocks[0].nodes.ravel()]
    return replace(
        mesh, points=points, blocks=(Block("triangle", nodes.astype(np.int64).reshape(-1, 3)),)
    )
