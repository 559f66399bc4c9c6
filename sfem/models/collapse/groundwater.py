"""Where a collapse model's pore pressure comes from: a water table, or a seepage on a mesh of its own."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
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
from sfem.models.water import WaterTable, checked_water

_ON_THE_TABLE = 1e-9  # of the size of the coordinates


class PorePressure(NamedTuple):
    """At P fixed places: the fields and variables that it uses, and from their values the (n or 1, P) pressures."""

    names: frozenset[str]
    evaluate: Callable[[Mapping[str, Array]], Array]


class PiezometricLine:
    """A water table, whose points at the means are `line`. It has no fields, and costs next to nothing.

    Attributes
    ----------
    unit_weight, warnings
        That of the water at the means, and the signs that it is not the water that was meant.
    lines
        The straight parts of the water line at the means, which the mesh's edges should follow. Each is a function
        that gives how far (P, 2) points lie below it.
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
        """The pressure at (P, 2) points of the body."""
        return PorePressure(self._table.names, partial(self._table.pressures, points))

    def along(self, segments: Floats) -> PorePressure:
        """The mean pressure along each of (S, 2, 2) segments, wherever the water line crosses them."""
        pieces = self.pieces(segments)
        points, ends = np.unique(pieces.ends(segments) @ [1, 1j], return_inverse=True)
        points = np.column_stack([points.real, points.imag])
        means = partial(
            self._mean_pressures, points, ends.reshape(-1, 2), _averaging(pieces, len(segments))
        )
        return PorePressure(self._table.names, means)

    def pieces(self, segments: Floats) -> Pieces:
        """Cut (S, 2, 2) segments into pieces along each of which the head is linear."""
        return pieces_between(segments, self.line[:, 0] if len(self.line) > 1 else np.empty(0))

    def ponded(self, mesh: Mesh) -> Facets:
        """The facets of the given mesh outside which the water has its pore pressure too."""
        return mesh.boundary

    def description(self) -> str:
        """What it is, in a few words."""
        levels = f"{self.line[0, 1]:.5g}" + (
            f" to {self.line[-1, 1]:.5g}" if np.ptp(self.line[:, 1]) else ""
        )
        return f"a table at level {levels}, of unit weight {self._table.unit_weight}"

    def _mean_pressures(
        self, points: Floats, ends: Ints, averaging: Operator, values: Mapping[str, Array]
    ) -> Array:
        depths = self._table.depths(points, values)
        tie = _ON_THE_TABLE * np.abs(points).max()
        pressure_heads = mean_positive_part(take(depths, ends[:, 0]), take(depths, ends[:, 1]), tie)
        return evaluate(self._table.unit_weight, values) * averaging(pressure_heads)


class Seepage:
    """Steady seepage, which is solved for each sample on one fixed `mesh` of linear triangles.

    Call `settle` once the correlations are known. What is not listed here is as for `PiezometricLine`.

    Attributes
    ----------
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
        self._boundaries = named(water.boundaries)
        materials = {
            name: Material(
                part.on, where=part.where, **{key: getattr(part, key) for key in self.material_keys}
            )
            for name, part in materials.items()
        }
        self._flow = SeepageMesh.uniform(mesh, materials, water, names)

    def settle(self, names: Names) -> None:
        """Solve at the means, on a mesh that is refined where the water leaves the ground."""
        flow = self._flow = self._flow.settled(names).refined_at_exits(names)
        self.mesh = flow.mesh
        self.heads = flow.heads
        self.lines = [partial(_depths_below, line, np.nan) for line in flow.still_water()]
        self.quadratures = flow.binding.quadrature
        self.warnings = tuple(flow.seeping.warnings(flow.at_means))
        if flow.unresolved is not None:
            self.warnings += (
                f"The seepage's mesh could not be refined near {spot(flow.unresolved.round(2))}, so a small failure "
                "there may be missed. Try another 'size' of the section.",
            )
        self.unit_weight = flow.seeping.unit_weight(flow.at_means)
        self._names = frozenset().union(*(quantity.random for quantity in flow.quantities))
        self._corners = flow.triangles.points[flow.triangles.corners]
        if self._names:
            self.run_cost = 60.0 if type(flow.seeping.stage) is Conduction else 8.0

    def at(self, points: Floats) -> PorePressure:
        space = self._flow.seeping.stage.space
        probe = space.probe(at_points(space.mesh, space.sites, points))
        return PorePressure(self._names, partial(self._pressures, probe))

    def along(self, segments: Floats) -> PorePressure:
        pieces, cells, coordinates = pieces_in_cells(segments, self._corners)
        nodes = self._flow.triangles.corners[cells].ravel()
        layout = nodes, 3 * np.arange(len(cells) + 1)
        shape = len(cells), len(self.mesh.points)
        at_ends = [
            Operator(sparse.csr_array((coordinates[:, end].ravel(), *layout), shape=shape))
            for end in range(2)
        ]
        return PorePressure(
            self._names, partial(self._mean_pressures, at_ends, _averaging(pieces, len(segments)))
        )

    def pieces(self, segments: Floats) -> Pieces:
        return pieces_in_cells(segments, self._corners)[0]

    def ponded(self, mesh: Mesh) -> Facets:
        found = []
        for name, part in self._boundaries.items():
            with at_key(f"water.boundaries.{name}"):
                if isinstance(part, Prescribed) and part.at is None:
                    found.append(mesh.select_facets(part.on, part.where).numbers)
        return Facets(np.intersect1d(union(found), mesh.boundary.numbers))

    def description(self) -> str:
        return f"steady seepage on {self.mesh.cell_count:,} triangles, by {self._flow.seeping.stage.method}"

    def _state(self, values: Mapping[str, Array]) -> State:
        if not self._names:
            return self._flow.at_means
        return State(self._flow.binding, {name: values[name] for name in self._names})

    def _pressures(self, probe: Probe, values: Mapping[str, Array]) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._flow.seeping.pressures(self._state(values), probe)

    def _mean_pressures(
        self, at_ends: list[Operator], averaging: Operator, values: Mapping[str, Array]
    ) -> Array:
        seeping = self._flow.seeping
        state = self._state(values)
        with np.errstate(invalid="ignore", over="ignore"):
            depths = seeping.stage.solution(state) - self.mesh.points[None, :, 1]
            pressure_heads = mean_positive_part(at_ends[0](depths), at_ends[1](depths), 0.0)
        return state[seeping.quantities[0]] * averaging(pressure_heads)


WaterSource: TypeAlias = PiezometricLine | Seepage


def water_source(
    mesh: Mesh, materials: Mapping[str, Material], given: Any, names: Names
) -> WaterSource | None:
    """The source that a model's argument `water` describes."""
    water = checked_water(given)
    if water is None:
        return None
    return (
        Seepage(mesh, materials, water, names)
        if water.boundaries
        else PiezometricLine(mesh, water, names)
    )


def _depths_below(line: Floats, beyond: float | None, points: Floats) -> Floats:
    """How far (P, 2) points lie below a line. Past its ends it is level, or has the level `beyond`."""
    return np.interp(points[:, 0], line[:, 0], line[:, 1], beyond, beyond) - points[:, 1]


def _averaging(pieces: Pieces, count: int) -> Operator:
    """The map from the mean along each piece to the mean along each of `count` segments."""
    weights = pieces.lengths / np.bincount(pieces.segments, pieces.lengths)[pieces.segments]
    return Operator(
        sparse.csr_array(
            (weights, (pieces.segments, np.arange(len(weights)))), (count, len(weights))
        )
    )
