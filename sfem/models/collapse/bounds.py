"""The lower and the upper bound of a body on one mesh."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.arrays import Bools, Floats, Ints
from sfem.linalg.cone import ConeProgram, Optimum
from sfem.linalg.cone_loop import Settings
from sfem.mesh.mesh import Mesh
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Element, Triangles, Unknowns, lower_element, upper_element
from sfem.models.collapse.properties import Properties

CANNOT_FAIL = Settings().largest
"""The factor of safety of a body that no loss of strength brings down. It stands for infinity."""
NO_LIMIT = 1e30
"""The load factor of soil that carries any load."""

_LEAST_COHESION = 1e-6  # of the typical stress: the cone of soil with no strength has no interior
_STRENGTHS = ("cohesion", "friction", "dilation")
_OF_LOWER = 0.5
_STRENGTHENED = 10.0


class Factor(NamedTuple):
    """Which factor is sought: that of safety, or with `loads` the one on those. Loads that are `absent` do not act."""

    loads: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return "load factor" if self.loads else "factor of safety"

    @property
    def title(self) -> str:
        """That name, with the loads."""
        return f"load factor on {' and '.join(self.loads)}" if self.loads else self.label


@dataclass(frozen=True, eq=False)
class Solution:
    """Both bounds of n samples.

    Attributes
    ----------
    bounds, errors
        (n, 2): the lower and the upper bound, NaN where a solve did not converge; and their relative errors.
    gradient, lower_gradient
        (n, varying), of the `estimate` and of the lower bound.
    gaps, shear
        (n, cells): how much each cell holds the bounds apart, and its area times the shear strain rate.
    velocities
        (n, cells, 2), the mean of each cell.
    """

    bounds: Floats
    errors: Floats
    gradient: Floats
    lower_gradient: Floats
    gaps: Floats
    shear: Floats
    velocities: Floats

    @property
    def estimate(self) -> Floats:
        """The (n,) best estimate."""
        return best_estimate(self.bounds)[0]

    @property
    def outer(self) -> Floats:
        """(n, 3): the lower bound less its error, the best estimate, and the upper bound plus its error."""
        lower, upper = (self.bounds + np.abs(self.bounds) * self.errors * [-1, 1]).T
        return np.column_stack([lower, np.where(lower == 0, 0.0, self.estimate), upper])

    @property
    def widths(self) -> Floats:
        """The (n,) gaps between the bounds, as shares of the best estimate."""
        return np.abs(np.diff(self.bounds)[:, 0] / (np.abs(self.estimate) + 1e-300))

    def replaced(self, rows: Ints, other: "Solution") -> "Solution":
        """With some of the samples from another solution."""
        return Solution(**{key: with_rows(each, rows, getattr(other, key)) for key, each in vars(self).items()})


def with_rows(array: Floats, rows: Ints, new: Floats) -> Floats:
    """A copy with some rows replaced."""
    array = np.array(array)
    array[rows] = new
    return array


def best_estimate(bounds: Floats) -> tuple[Floats, Floats]:
    """The geometric mean of (..., 2) bounds, and its derivatives by them.

    Below a quarter of the upper bound it goes on along its tangent, since a load factor may be zero or negative.
    """
    lower, upper = np.moveaxis(bounds, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        near, ratio = (4 * lower > upper) & (upper > 0), np.sqrt(upper / lower)
        slopes = np.stack([np.where(near, ratio / 2, 1.0), np.where(near, 0.5 / ratio, 0.25 * (upper > 0))], axis=-1)
    return np.sum(slopes * bounds, axis=-1), slopes


class _Bound:
    """One element's cone program, and its nodal forces as a linear map of the properties."""

    def __init__(self, body: Body, mesh: Mesh, triangles: Triangles, element: Element, parts: Mapping) -> None:
        free = np.ones(element.positions.shape, dtype=bool)
        for facets, axis in body.held(mesh):
            free[element.nodes_on(facets), axis] = False
        unknowns = Unknowns.of(element, free)
        forces: dict[object, sparse.csr_array] = {"unit_weight": element.body_force((0, -1))}
        forces["inertia"] = element.body_force((1, 0))
        if body.water:
            forces["water"] = element.pore_pressure(triangles) + element.free_water(
                triangles, mesh.groups["water"].facets
            )
        for name, load in body.loads.items():
            facets = mesh.groups[f"loads.{name}"].facets
            for way, directions in load.directions(triangles.normals[facets.cells, facets.sides]):
                forces[name, way] = element.traction(facets, directions)
            if footing := load.footing:
                nodes = np.unique(element.nodes_on(facets))
                unknowns = unknowns.with_footing(nodes, footing.normal, footing.rough, footing.halved)
        blocks = [forces.get(key, sparse.csr_array((part.stop - part.start, free.size))) for key, part in parts.items()]
        self.forces = sparse.vstack(blocks, format="csr") @ unknowns.spread
        sizes = np.repeat(np.sqrt(triangles.areas / 3), 3)
        self.spread = unknowns.spread
        self._program = ConeProgram(unknowns.vectors, unknowns.free, unknowns.positions, sizes)

    def safety_factor(self, cones: Floats, rows: Floats, stress: Floats, settings: Settings) -> tuple[Floats, Optimum]:
        """The (n,) factors under the loads of some rows of properties; zero where the strongest soil cannot bear them.

        No F changes the tensile strength ``c / tan φ``, so the search for F stalls where the loads need more.
        """
        optimum = self._program.least_width(cones, loads := rows @ self.forces, stress, settings)
        value = np.where(loads.any(axis=1), np.minimum(optimum.value, CANNOT_FAIL), CANNOT_FAIL)
        if len(lost := np.flatnonzero(np.isnan(value))):
            strongest, whole = settings.widest * cones[lost], loads[lost]
            borne = self._program.greatest_factor(strongest, 0 * whole, whole, stress[lost], settings).value
            value[lost[borne < 1]] = 0.0
        return value, optimum

    def load_factor(
        self, cones: Floats, fixed: Floats, raised: Floats, stress: Floats, bearing: Floats, settings: Settings
    ) -> tuple[Floats, Optimum]:
        """The (n,) factors on `raised`; zero where none gives equilibrium, since the body falls under `fixed` alone."""
        directions = raised @ self.forces
        optimum = self._program.greatest_factor(cones, fixed @ self.forces, directions, bearing, settings)
        value, loaded = np.minimum(optimum.value, NO_LIMIT), directions.any(axis=1)
        if len(lost := np.flatnonzero(~(value > -np.inf) | ~loaded)):
            alone = self.safety_factor(cones[lost], fixed[lost], stress[lost], settings)[0]
            value[lost] = np.where(alone < 1, 0.0, np.where(loaded[lost] | np.isnan(alone), np.nan, NO_LIMIT))
        return value, optimum


class Bounds:
    """A body on one mesh of triangles. It is immutable and picklable.

    Parameters
    ----------
    also
        The variables that the limit states use, besides those of the body.
    """

    def __init__(self, body: Body, mesh: Mesh, also: frozenset[str] = frozenset()) -> None:
        self.body, self.mesh, self.also, self.triangles = body, mesh, also, Triangles(mesh)
        self.properties = Properties(body, mesh, self.triangles, also)
        self._strong = np.zeros(mesh.cell_count, dtype=bool)
        self._pair = [
            _Bound(body, mesh, self.triangles, element(self.triangles), self.properties.parts)
            for element in (lower_element, upper_element)
        ]

    def on(self, mesh: Mesh) -> "Bounds":
        """The same body on a finer mesh."""
        return Bounds(self.body, mesh, self.also)

    def strengthened(self, cells: Bools) -> "Bounds":
        """The same body with so much more cohesion in some cells that mechanisms avoid them."""
        other = copy.copy(self)
        other._strong = cells
        return other

    def load_vectors(self, name: str) -> Floats:
        """The (facets, 2) force on each of a load's facets, at the means."""
        facets, means = self.mesh.groups[f"loads.{name}"].facets, self.properties.mean_values()
        forces = np.zeros((len(facets), 2))
        for way, directions in self.body.loads[name].directions(self.triangles.normals[facets.cells, facets.sides]):
            forces += means[name, way].reshape(-1, 2).mean(axis=1, keepdims=True) * directions
        return forces

    def solve(self, x: Floats, sought: Factor, tolerance: float) -> Solution:
        """Both bounds for the (n, varying) random properties."""
        parts, rows = self.properties.parts, self.properties.whole(x)
        cohesion, friction, dilation = (rows[:, parts[key]].copy() for key in _STRENGTHS)
        rows[:, parts["dilation"]] = 0.0
        rows[:, self.properties.of_loads(sought.absent)] = 0.0
        factored = self.properties.of_loads(sought.loads)
        fixed, raised, settings = rows * ~factored, rows * factored, Settings(tolerance)
        stress = self._typical_stress(fixed)
        cohesion = np.where(friction > 0, cohesion, np.maximum(cohesion, _LEAST_COHESION * stress[:, None]))
        cohesion += _STRENGTHENED * self._strong * (cohesion + stress[:, None])
        cones = np.repeat(np.stack([cohesion, friction, np.minimum(dilation, friction)], axis=1), 3, axis=2)
        if sought.loads:
            bearing = self._bearing_stress(rows, stress, sought)
            found = [each.load_factor(cones, fixed, raised, stress, bearing, settings) for each in self._pair]
        else:
            found = [each.safety_factor(cones, fixed, stress, settings) for each in self._pair]
        bounds, (lower, upper) = np.column_stack([value for value, _ in found]), (optimum for _, optimum in found)
        regular = bounds == np.column_stack([lower.value, upper.value])  # the others stand for zero or infinity

        gradient, shares = np.zeros(rows.shape), np.where(regular, best_estimate(bounds)[1], 0.0)
        for bound, (value, optimum), share in zip(self._pair, found, shares.T, strict=True):
            own = -(optimum.u @ bound.forces.T) * np.where(factored, value[:, None], 1.0)
            by_cohesion, by_friction, by_dilation = map(_by_cell, optimum.by_cones().swapaxes(0, 1))
            own[:, parts["cohesion"]] = by_cohesion
            own[:, parts["friction"]] = by_friction + by_dilation * (dilation >= friction)
            own[:, parts["dilation"]] = by_dilation * (dilation < friction)
            gradient += share[:, None] * np.nan_to_num(own)
            if optimum is lower:
                lower_gradient = regular[:, :1] * np.nan_to_num(own)
        middles = len(self.triangles.points) + self.triangles.edges
        velocities = (upper.u @ self._pair[1].spread.T).reshape(len(x), -1, 2)[:, middles].mean(axis=2)
        return Solution(
            bounds=bounds,
            errors=np.where(regular, np.column_stack([lower.error, upper.error]), 0.0),
            gradient=gradient[:, self.properties.varying],
            lower_gradient=lower_gradient[:, self.properties.varying],
            gaps=_gaps(upper.y, lower.z) + _OF_LOWER * _gaps(lower.y, upper.z),
            shear=_by_cell(np.hypot(upper.y[:, 1], upper.y[:, 2])),
            velocities=np.nan_to_num(velocities),
        )

    def _mean(self, rows: Floats, key: str) -> Floats:
        return np.sum(rows[:, self.properties.parts[key]] * self.triangles.areas, axis=1) / self.triangles.areas.sum()

    def _typical_stress(self, rows: Floats) -> Floats:
        """A first guess of the mean stress, which need be right only to an order of magnitude or two."""
        parts = self.properties.parts
        weight = np.abs(self._mean(rows, "unit_weight")) * np.ptp(self.triangles.points[:, 1]) / 4
        stress = weight + np.abs(rows[:, parts["water"].stop :]).max(axis=1, initial=0) / 3
        return np.where(stress > 0, stress, self._mean(rows, "cohesion") + 1e-30)

    def _bearing_stress(self, rows: Floats, stress: Floats, sought: Factor) -> Floats:
        """A third of the bearing capacity of the mean soil, after Prandtl and Reissner."""
        tangent = np.clip(self._mean(rows, "friction"), 1e-3, 1.2)
        nq = np.exp(np.pi * tangent) * (tangent + np.hypot(1, tangent)) ** 2
        breadth = min(sum(self.body.loads[name].length for name in sought.loads), np.ptp(self.triangles.points[:, 1]))
        surcharge = np.minimum(stress, np.abs(self._mean(rows, "unit_weight")) * breadth)
        return np.maximum((self._mean(rows, "cohesion") * (nq - 1) / tangent + nq * surcharge) / 3, stress)


def _gaps(y: Floats, z: Floats) -> Floats:
    """Each cell's share of the integral of one solution's multiplier times the other's slack, both linear.

    For the upper bound's mechanism that integral is the gap. The lower bound may be held back elsewhere, as on the
    other side of a footing, which its own multipliers show.
    """
    y, z = (np.nan_to_num(each).reshape(len(each), 3, -1, 3) for each in (y, z))
    gaps = np.abs(np.sum(y * (z + z.sum(axis=3, keepdims=True)), axis=(1, 3)))
    return gaps / (gaps.sum(axis=1, keepdims=True) + 1e-300)


def _by_cell(at_points: Floats) -> Floats:
    return np.nan_to_num(at_points).reshape(len(at_points), -1, 3).sum(axis=2)
