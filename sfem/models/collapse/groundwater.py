"""The pore pressure of a collapse model: from a water table, or a seepage on a mesh of its own."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import at_key
from sfem.calculus.quadrature import Quadrature
from sfem.calculus.tape import Array, evaluate, take
from sfem.fem.points import at_points
from sfem.fem.space import Probe
from sfem.linalg.operator import Operator
from sfem.mesh.entities import Facets, union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.collapse.seepage import SeepageMesh
from sfem.models.collapse.segments import (
    Pieces,
    mean_positive_part,
    pieces_between,
    pieces_in_cells,
)
from sfem.models.continuum.stage import Conduction
from sfem.models.description.material import Material
from sfem.models.description.supports import Prescribed
from sfem.models.description.water import Water
from sfem.models.names import Names, named
from sfem.models.on_mesh.state import State
from sfem.models.on_mesh.water_table import ON_THE_TABLE, WaterTable, checked_water

# About how many solves of a seepage cost as much as one solve of the collapse.
_CONFINED_SOLVES = 60.0
_UNCONFINED_SOLVES = 8.0

SEEPAGE_NOT_REFINED = Message(
    "collapse.seepage_not_refined",
    "The seepage's mesh could not be refined near {place}, so a small failure there may be missed.",
    "Try another 'size' of the section.",
)


class PorePressure(NamedTuple):
    """The pore pressure at P fixed places.

    `names` are the fields and variables that it uses, and `evaluate` gives the (n or 1, P)
    pressures from their values.
    """

    names: frozenset[str]
    evaluate: Callable[[Mapping[str, Array]], Array]


class PiezometricLine:
    """A water table. It has no fields, and costs next to nothing.

    Attributes
    ----------
    given
        The water as it was described.
    line
        The table's (k, 2) points at the means.
    unit_weight
        The unit weight of water, γw, at the means.
    warnings
        The signs that it is not the water that was meant.
    lines
        The straight parts of the water line at the means, which the mesh's edges should follow.
        Each is a function that gives how far (P, 2) points lie below it.
    """

    quadratures: Mapping[str, Quadrature] = MappingProxyType({})
    material_keys: tuple[str, ...] = ()
    run_cost = np.inf

    def __init__(self, mesh: Mesh, water: Water, names: Names) -> None:
        self.given = water
        self._table = WaterTable(water, names)
        self.line = self._table.line(names.means)
        self.warnings = tuple(self._table.warnings(names.means, mesh.bounds))
        self.unit_weight: float = self._table.unit_weight.evaluate(names.means).item()
        self.lines = [partial(_depths_below, self.line, None)]

    def at(self, points: Floats) -> PorePressure:
        """Prepare the pressure at (P, 2) points of the body."""
        return PorePressure(self._table.names, partial(self._table.pressures, points))

    def along(self, segments: Floats) -> PorePressure:
        """Prepare the mean pressure along (S, 2, 2) segments, wherever the table crosses them."""
        pieces = self.pieces(segments)

        # Evaluate each end of a piece once. Points are compared as complex numbers.
        distinct, ends = np.unique(pieces.ends(segments) @ [1, 1j], return_inverse=True)
        points = np.column_stack([distinct.real, distinct.imag])
        averaging = _averaging(pieces, len(segments))
        means = partial(self._mean_pressures, points, ends.reshape(-1, 2), averaging)
        return PorePressure(self._table.names, means)

    def pieces(self, segments: Floats) -> Pieces:
        """Cut (S, 2, 2) segments into pieces along each of which the head is linear."""
        kinks = self.line[:, 0] if len(self.line) > 1 else np.empty(0)
        return pieces_between(segments, kinks)

    def ponded(self, mesh: Mesh) -> Facets:
        """Return the facets on which free water may stand: the whole boundary of the mesh."""
        return mesh.boundary

    def description(self) -> str:
        """Describe the table's level and the water's unit weight in a few words."""
        levels = f"{self.line[0, 1]:.5g}"
        if np.ptp(self.line[:, 1]):
            levels += f" to {self.line[-1, 1]:.5g}"
        return f"a table at level {levels}, of unit weight {self._table.unit_weight}"

    def _mean_pressures(
        self, points: Floats, ends: Ints, averaging: Operator, values: Mapping[str, Array]
    ) -> Array:
        """The (n or 1, S) mean pore pressures along S segments, for the inputs' `values`.

        `ends` indexes in `points` the two ends of each piece of a segment, and `averaging` maps the
        pieces' means to the segments'.
        """
        depths = self._table.depths(points, values)
        tie = ON_THE_TABLE * np.abs(points).max()
        pressure_heads = mean_positive_part(take(depths, ends[:, 0]), take(depths, ends[:, 1]), tie)
        return evaluate(self._table.unit_weight, values) * averaging(pressure_heads)


class Seepage:
    """Steady seepage, which is solved for each sample on one fixed `mesh` of linear triangles.

    Call `settle` once the correlations are known. Attributes that are not listed here are as for
    `PiezometricLine`.

    Attributes
    ----------
    heads
        The head at each node of `mesh`, at the means.
    quadratures
        The points at which it needs each of its own fields, whatever the mesh of the collapse.
    material_keys
        The properties of a material that it reads.
    run_cost
        About how many of its samples cost as much as one solve of the collapse.
    """

    material_keys = Conduction.keys
    run_cost = np.inf

    def __init__(
        self, mesh: Mesh, materials: Mapping[str, Material], water: Water, names: Names
    ) -> None:
        self.given = water
        hydraulic = {}
        for name, part in materials.items():
            values = {key: getattr(part, key) for key in self.material_keys}
            hydraulic[name] = Material(part.on, where=part.where, **values)
        self._flow = SeepageMesh.uniform(mesh, hydraulic, water, names)

    def settle(self, names: Names) -> None:
        """Solve at the means, on a mesh that is refined where the water leaves the ground."""
        flow = self._flow.settled(names).refined_at_exits(names)
        self._flow = flow
        self.mesh = flow.mesh
        self.heads = flow.heads
        self.lines = [partial(_depths_below, line, np.nan) for line in flow.still_water()]
        self.quadratures = flow.binding.quadrature
        self.warnings = tuple(flow.seeping.warnings(flow.at_means))
        if flow.unresolved is not None:
            self.warnings += (SEEPAGE_NOT_REFINED(place=spot(flow.unresolved.round(2))),)
        self.unit_weight = flow.seeping.unit_weight(flow.at_means)
        self._names = frozenset().union(*(quantity.random for quantity in flow.quantities))
        self._corners = flow.triangles.points[flow.triangles.corners]
        if self._names:
            is_confined = type(flow.seeping.stage) is Conduction
            self.run_cost = _CONFINED_SOLVES if is_confined else _UNCONFINED_SOLVES

    def at(self, points: Floats) -> PorePressure:
        """Prepare the pressure at (P, 2) points of the body."""
        space = self._flow.seeping.stage.space
        probe = space.probe(at_points(space.mesh, space.sites, points))
        return PorePressure(self._names, partial(self._pressures, probe))

    def along(self, segments: Floats) -> PorePressure:
        """Prepare the mean pressure along (S, 2, 2) segments, which cross the seepage's cells."""
        pieces, cells, coordinates = pieces_in_cells(segments, self._corners)

        # Each end of a piece interpolates the three nodes of its cell by its area coordinates.
        nodes = self._flow.triangles.corners[cells].ravel()
        starts = 3 * np.arange(len(cells) + 1)
        shape = (len(cells), len(self.mesh.points))
        at_ends = [
            Operator(sparse.csr_array((coordinates[:, end].ravel(), nodes, starts), shape=shape))
            for end in range(2)
        ]
        averaging = _averaging(pieces, len(segments))
        return PorePressure(self._names, partial(self._mean_pressures, at_ends, averaging))

    def pieces(self, segments: Floats) -> Pieces:
        """Cut (S, 2, 2) segments at the sides of the cells, within which the head is linear."""
        return pieces_in_cells(segments, self._corners)[0]

    def ponded(self, mesh: Mesh) -> Facets:
        """Return the boundary facets of the given mesh on which a head or a level is prescribed."""
        selected = []
        for name, part in named(self.given.boundaries).items():
            with at_key(f"water.boundaries.{name}"):
                if isinstance(part, Prescribed) and part.at is None:
                    selected.append(mesh.select_facets(part.on, part.where).numbers)
        return Facets(np.intersect1d(union(selected), mesh.boundary.numbers))

    def description(self) -> str:
        """Describe the seepage's mesh and method in a few words."""
        method = self._flow.seeping.stage.method
        return f"steady seepage on {self.mesh.cell_count:,} triangles, by {method}"

    def _state(self, values: Mapping[str, Array]) -> State:
        """Return the state of a batch, or the solved one at the means if nothing is random."""
        if not self._names:
            return self._flow.at_means
        return State(self._flow.binding, {name: values[name] for name in self._names})

    def _pressures(self, probe: Probe, values: Mapping[str, Array]) -> Array:
        """Solve a batch, and return the (n or 1, P) pore pressures at the points of `probe`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self._flow.seeping.pressures(self._state(values), probe)

    def _mean_pressures(
        self, at_ends: list[Operator], averaging: Operator, values: Mapping[str, Array]
    ) -> Array:
        """Solve a batch, and return the (n or 1, S) mean pressures along the segments.

        `at_ends` interpolates nodal values to the two ends of each piece of a segment, and
        `averaging` maps the pieces' means to the segments'.
        """
        seeping = self._flow.seeping
        state = self._state(values)
        with np.errstate(invalid="ignore", over="ignore"):
            depths = seeping.stage.solution(state) - self.mesh.points[None, :, 1]
            pressure_heads = mean_positive_part(at_ends[0](depths), at_ends[1](depths), 0.0)
        unit_weight = state[seeping.quantities[-1]]
        return unit_weight * averaging(pressure_heads)


WaterSource: TypeAlias = PiezometricLine | Seepage


def water_source(
    mesh: Mesh, materials: Mapping[str, Material], given: object, names: Names
) -> WaterSource | None:
    """Build the source of pore pressure that a model's argument `water` describes."""
    water = checked_water(given)
    if water is None:
        return None
    if water.boundaries:
        return Seepage(mesh, materials, water, names)
    return PiezometricLine(mesh, water, names)


def _depths_below(line: Floats, beyond: float | None, points: Floats) -> Floats:
    """The depths of (P, 2) points below a polyline.

    Past its ends the line has the elevation `beyond`, or runs on level if that is None. Points
    above the line have negative depths.
    """
    return np.interp(points[:, 0], line[:, 0], line[:, 1], beyond, beyond) - points[:, 1]


def _averaging(pieces: Pieces, count: int) -> Operator:
    """The map from the mean along each piece to the mean along each of `count` segments."""
    weights = pieces.lengths / np.bincount(pieces.segments, pieces.lengths)[pieces.segments]
    entries = (pieces.segments, np.arange(len(weights)))
    return Operator(sparse.csr_array((weights, entries), (count, len(weights))))
