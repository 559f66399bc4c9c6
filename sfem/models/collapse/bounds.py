"""The lower and the upper bound of a body on one mesh."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.linalg.cone_loop import Settings
from sfem.mesh.mesh import Mesh
from sfem.models.collapse import restriction
from sfem.models.collapse.body import Body
from sfem.models.collapse.elements import Triangles, lower_element, upper_element
from sfem.models.collapse.factors import (
    CANNOT_FAIL,
    NO_LIMIT,
    Factor,
    Gauge,
    Mode,
    Solution,
    best_estimate,
)
from sfem.models.collapse.gauges import GaugeOnMesh
from sfem.models.collapse.local import LocalFailure, LocalMechanisms
from sfem.models.collapse.motion import heart, moving_cells, rises
from sfem.models.collapse.program import Bound, Program
from sfem.models.collapse.properties import Properties
from sfem.models.collapse.surface import Surface

_LEAST_COHESION = 1e-6  # of the typical stress
_STRENGTHS = ("cohesion", "friction", "dilation")
_AGREEMENT = 0.003
_AT_APEX = 0.01  # of the largest radius in the cell
_STRENGTHENED = 10.0  # times the cohesion and the typical stress, where mechanisms are to keep out
_HELD = 30.0  # likewise, outside `within`
_LEANING = 0.06


class Bounds:
    """A body on one mesh of triangles. It is immutable and picklable.

    Parameters
    ----------
    also
        The variables that the limit states use, besides those of the body.
    skin_cohesions
        For factors with a `min_depth`, the cohesion of the skin from which each sample's search starts.
    """

    def __init__(
        self,
        body: Body,
        mesh: Mesh,
        also: frozenset[str] = frozenset(),
        skin_cohesions: Mapping[Factor, float] | None = None,
    ) -> None:
        self.body = body
        self.mesh = mesh
        self.also = also
        self.skin_cohesions = dict(skin_cohesions or {})
        self.triangles = triangles = Triangles(mesh)
        self.surface = Surface(body, mesh, triangles)
        self.properties = Properties(body, mesh, triangles, self.surface, also)
        self.depths = body.ground.depths(triangles.centroids)
        parts = self.properties.parts
        self._strong = np.zeros(mesh.cell_count, dtype=bool)
        self._programs = [
            Program(body, mesh, triangles, element(triangles), parts)
            for element in (lower_element, upper_element)
        ]
        self._local = LocalMechanisms(body, mesh, triangles, self.surface, parts)
        self._gauges = {
            gauge: GaugeOnMesh(gauge, where, triangles, parts)
            for gauge, where in body.gauges.items()
        }

    def on(self, mesh: Mesh) -> "Bounds":
        """The same body on a finer mesh."""
        return Bounds(self.body, mesh, self.also, self.skin_cohesions)

    def strengthened(self, cells: Bools) -> "Bounds":
        """The same body with so much more cohesion in some cells that mechanisms avoid them."""
        other = copy.copy(self)
        other._strong = cells
        return other

    def with_skin_cohesion(self, factor: Factor, cohesion: float) -> "Bounds":
        """The same body, whose search for one factor starts from another cohesion of the skin."""
        other = copy.copy(self)
        other.skin_cohesions = self.skin_cohesions | {factor: cohesion}
        return other

    def load_vectors(self, name: str) -> Floats:
        """The (facets, 2) force on each of a load's facets, at the means."""
        facets = self.mesh.groups[f"loads.{name}"].facets
        means = self.properties.mean_values()
        forces = np.zeros((len(facets), 2))
        for way, directions in self.body.loads[name].directions(
            self.triangles.normals[facets.cells, facets.sides]
        ):
            forces += means[name, way].reshape(-1, 2).mean(axis=1, keepdims=True) * directions
        return forces

    def solve(self, x: Floats, sought: Factor, tolerance: float) -> Solution:
        """Both bounds for the (n, varying) random properties."""
        rows = self.properties.whole(x)
        if sought.gauge:
            return self._read(rows, sought.gauge)
        if not sought.min_depth:
            return self._solve(rows, sought, tolerance, np.zeros(len(rows)))[0]

        overburden = np.abs(self._mean(rows, "unit_weight")) * sought.min_depth
        least = restriction.FIRST_SKIN_COHESION * np.where(
            overburden > 0, overburden, self._typical_stress(rows)
        )
        solution = self._deep_enough(
            rows, sought, tolerance, np.maximum(self.skin_cohesions.get(sought, 0.0), least)
        )

        was_raised = solution.skin_cohesion >= restriction.LEAST_RAISE * least
        hiding = np.flatnonzero(
            was_raised & (solution.depths > restriction.FAR_DEEPER * sought.min_depth)
        )
        if len(hiding):
            above = self.strengthened(
                self._strong | (self.depths > restriction.HELD_BELOW * sought.min_depth)
            )
            second = above._deep_enough(
                rows[hiding], sought, tolerance, solution.skin_cohesion[hiding]
            )
            solution = solution.replaced(hiding, solution.subset(hiding).or_weaker(second))
        return solution

    def _deep_enough(
        self, rows: Floats, sought: Factor, tolerance: float, skin_cohesion: Floats
    ) -> Solution:
        """Raise the (n,) cohesion of the skin in each sample until its mechanism is deep enough."""
        solution, reached = self._solve(rows, sought, tolerance, skin_cohesion)
        for _ in range(restriction.MOST_RAISES):
            shallow = np.flatnonzero(reached < sought.min_depth)
            if not len(shallow):
                break
            cohesion = restriction.raised(
                solution.skin_cohesion[shallow], reached[shallow], sought.min_depth
            )
            deeper, reached[shallow] = self._solve(rows[shallow], sought, tolerance, cohesion)
            last = np.column_stack([solution.depths, solution.estimate])[shallow]
            last = np.where(last[:, :1] < sought.min_depth, last, solution.set_aside[shallow])
            solution = solution.replaced(shallow, replace(deeper, set_aside=last))
        return solution

    def _solve(
        self, rows: Floats, sought: Factor, tolerance: float, skin_cohesion: Floats
    ) -> tuple[Solution, Floats]:
        """Solve with the (n,) cohesion of the skin. Also returns the (n,) depths that both bounds' mechanisms reach."""
        parts = self.properties.parts
        cohesion, friction, dilation = (rows[:, parts[key]] for key in _STRENGTHS)
        loads = rows.copy()
        loads[:, parts["dilation"]] = 0.0  # it is infinite where none was given
        loads[:, self.properties.of_loads(sought.absent)] = 0.0
        factored = self.properties.of_loads(sought.loads)
        fixed = loads * ~factored
        raised = loads * factored if sought.loads else None
        stress = self._typical_stress(fixed)

        # The cones, with the cohesion that keeps mechanisms out of where they do not count.
        cohesion = cohesion + self._strengthening(sought) * (cohesion + stress[:, None])
        strengths = np.repeat(
            np.stack([cohesion, friction, np.minimum(dilation, friction)], axis=1), 3, axis=2
        )
        skin = np.zeros((len(rows), 1))
        if sought.min_depth:
            skin = self._skin(loads, sought.min_depth, skin_cohesion)
            strengths[:, 0] += skin
        # The solver needs stresses strictly inside the cones, and a free face of sand allows none.
        trace = np.maximum(_LEAST_COHESION * stress[:, None] - strengths[:, 0], 0)
        cones = strengths.copy()
        cones[:, 0] += trace

        settings = Settings(tolerance)
        if raised is None:
            lower, upper = (
                program.safety_factor(cones, fixed, stress, settings) for program in self._programs
            )
        else:
            bearing = self._bearing_stress(loads, stress, sought)
            arguments = cones, fixed, raised, stress, bearing, settings
            lower, upper = (program.load_factor(*arguments) for program in self._programs)

        for bound in lower, upper:
            bound.values[:] *= 1 - _added_share(bound, trace)

        # The mechanisms, of the mesh or of vanishing size.
        gaps = _gap_shares(upper.multipliers, lower.stresses)
        of_lower = _gap_shares(self._meaningful_multipliers(lower), upper.stresses)
        shear = _by_cell(np.hypot(upper.multipliers[:, 1], upper.multipliers[:, 2]))
        depths = self._depth_of(upper.velocities)
        places = np.stack(
            [heart(self.triangles, bound.velocities) for bound in (lower, upper)], axis=1
        )
        modes = np.where(self._lifted_by_water(upper, fixed), Mode.UPLIFT, Mode.SLIDE)
        ceiling = np.nan_to_num(upper.values, nan=CANNOT_FAIL if raised is None else NO_LIMIT)
        for failure in self._local.weaker_than(ceiling, strengths, fixed, raised):
            sample = failure.sample
            _adopt(failure, lower, upper)
            gaps[sample] = 0.0  # the upper bound needs no mesh
            shear[sample] = np.hypot(*upper.velocities[sample].T) * self.triangles.areas
            modes[sample] = failure.mode
            depths[sample] = 0.0
            places[sample, 1] = failure.place

        # Take off what the skin's cohesion adds to each bound. The lower one loses at least as much as the upper.
        lower_share, upper_share = (_added_share(bound, skin) for bound in (lower, upper))
        lower_share = np.maximum(lower_share, upper_share)
        bounds = np.column_stack(
            [lower.values * (1 - lower_share), upper.values * (1 - upper_share)]
        )
        shares = best_estimate(bounds)[1]
        of_lower_bound = self._gradient(lower, rows, sought, lower_share)
        of_upper_bound = self._gradient(upper, rows, sought, upper_share)
        # Where the bounds meet at a closed form, refining round it would only make cells too small to solve.
        agree = (depths == 0) & (bounds[:, 1] <= (1 + _AGREEMENT) * bounds[:, 0])
        areas = self.triangles.areas
        solution = Solution(
            bounds=bounds,
            errors=np.column_stack([lower.errors, upper.errors]),
            gradient=shares[:, :1] * of_lower_bound + shares[:, 1:] * of_upper_bound,
            lower_gradient=of_lower_bound,
            gaps=np.where(agree[:, None], areas / areas.sum(), _joined_gaps(gaps, of_lower)),
            shear=shear,
            velocities=upper.velocities,
            modes=modes,
            depths=depths,
            places=places,
            skin_cohesion=skin_cohesion,
            skin_share=upper_share,
            set_aside=np.full((len(rows), 2), np.nan),
        )
        # A lower bound that leans much more on the skin is held back by a shallow failure that the upper one lacks.
        reached = np.where(
            lower_share > upper_share + _LEANING, np.minimum(depths, 0.7 * sought.min_depth), depths
        )
        return solution, np.where(sought.cannot_fail(upper.values), np.inf, reached)

    def _gradient(self, bound: Bound, rows: Floats, sought: Factor, skin_share: Floats) -> Floats:
        """One bound's (n, varying) gradient, for its mechanism in the soil without the skin's cohesion."""
        parts = self.properties.parts
        kept = 1 - skin_share[:, None]
        if sought.loads:
            factor = kept * np.nan_to_num(bound.values)[:, None]
            gradient = bound.by_rows * np.where(self.properties.of_loads(sought.loads), factor, 1.0)
        else:
            gradient = bound.by_rows * kept
        by_cohesion, by_friction, by_dilation = map(_by_cell, bound.by_cones.swapaxes(0, 1))
        is_associated = rows[:, parts["dilation"]] >= rows[:, parts["friction"]]
        gradient[:, parts["cohesion"]] = by_cohesion
        gradient[:, parts["friction"]] = by_friction + by_dilation * is_associated
        gradient[:, parts["dilation"]] = by_dilation * ~is_associated
        return gradient[:, self.properties.varying]

    def local_factors(self, x: Floats, sought: Factor) -> tuple[Floats, Floats]:
        """The (n,) factors of safety of the mechanisms of vanishing size alone, and their gradients; no solve."""
        rows = self.properties.whole(x)
        cohesion, friction, dilation = (rows[:, self.properties.parts[key]] for key in _STRENGTHS)
        cohesion = cohesion + self._strengthening(sought) * self._typical_stress(rows)[:, None]
        cones = np.repeat(
            np.stack([cohesion, friction, np.minimum(dilation, friction)], axis=1), 3, axis=2
        )
        values = np.full(len(rows), CANNOT_FAIL)
        by_cones = np.zeros(cones.shape)
        by_rows = np.zeros(rows.shape)
        for failure in self._local.weaker_than(
            values, cones, np.nan_to_num(rows, posinf=0.0), None
        ):
            values[failure.sample] = failure.factor
            by_cones[failure.sample] = failure.by_cones
            by_rows[failure.sample] = failure.by_rows
        unused = np.zeros(len(rows))
        bound = Bound(values, unused, by_cones, by_rows, unused, unused, unused)
        return values, self._gradient(bound, rows, sought, unused)

    def _read(self, rows: Floats, gauge: Gauge) -> Solution:
        """A gauge's reading as a solution. The soil above its governing point stands for the mechanism."""
        reading = self._gauges[gauge].read(rows)
        count = len(rows)
        return Solution(
            bounds=np.column_stack([reading.values, reading.values]),
            errors=np.zeros((count, 2)),
            gradient=reading.by_rows[:, self.properties.varying],
            lower_gradient=reading.by_rows[:, self.properties.varying],
            gaps=np.zeros(reading.column.shape),
            shear=np.zeros(reading.column.shape),
            velocities=reading.column[:, :, None] * np.array([0.0, 1.0]),
            modes=np.full(count, Mode.UPLIFT),
            depths=reading.depths,
            places=np.stack([reading.places, reading.places], axis=1),
            skin_cohesion=np.zeros(count),
            skin_share=np.zeros(count),
            set_aside=np.full((count, 2), np.nan),
        )

    def _skin(self, loads: Floats, min_depth: float, skin_cohesion: Floats) -> Floats:
        """The (n, points) cohesion that holds the skin, and the edges of the flexible loads."""
        triangles = self.triangles
        skin = skin_cohesion[:, None] * restriction.skin_profile(
            triangles, self.body.ground, min_depth
        )
        for name in self.body.loads:
            pressure = np.abs(loads[:, self.properties.of_loads((name,))]).max(
                axis=1, keepdims=True
            )
            edges = triangles.points[
                self.surface.edges_of(self.mesh.groups[f"loads.{name}"].facets)
            ]
            skin = skin + pressure * restriction.edge_profile(triangles, edges, min_depth)
        return skin

    def _strengthening(self, sought: Factor) -> Floats:
        """For each cell, the multiple of its cohesion and the typical stress that is added to its cohesion."""
        multiples = _STRENGTHENED * self._strong
        if sought.within:
            x = self.triangles.centroids[:, 0]
            multiples = np.where((x < sought.within[0]) | (x > sought.within[1]), _HELD, multiples)
        return multiples

    def _meaningful_multipliers(self, bound: Bound) -> Floats:
        """A bound's multipliers, less those at the surface of sand. The stress there is zero, so they are arbitrary."""
        radii = bound.stresses[:, 0].reshape(len(bound.values), -1, 3)
        at_apex = radii < _AT_APEX * radii.max(axis=2, keepdims=True)
        at_surface = np.isin(self.triangles.corners, self.surface.vertices)
        return bound.multipliers * ~(at_apex & at_surface).reshape(len(radii), 1, -1)

    def _depth_of(self, velocities: Floats) -> Floats:
        """The (n,) greatest depths of the soil that moves."""
        return np.max(moving_cells(self.triangles, velocities) * self.depths, axis=1)

    def _lifted_by_water(self, upper: Bound, rows: Floats) -> Bools:
        """Whether each mechanism rises, and the water's pressure does more work in it than the weight takes."""
        if not self.body.water:
            return np.zeros(len(rows), dtype=bool)
        parts = self.properties.parts
        seepage = rows[:, parts["water"]] @ self.triangles.pressure_gradient
        upward = -seepage[:, 1::2] - rows[:, parts["unit_weight"]]
        work = np.sum(upward * upper.velocities[..., 1] * self.triangles.areas, axis=1)
        return rises(self.triangles, upper.velocities) & (work > 0)

    def _mean(self, rows: Floats, key: str) -> Floats:
        return (
            np.sum(rows[:, self.properties.parts[key]] * self.triangles.areas, axis=1)
            / self.triangles.areas.sum()
        )

    def _typical_stress(self, rows: Floats) -> Floats:
        """A first guess of the mean stress, which need be right only to an order of magnitude or two."""
        weight = np.abs(self._mean(rows, "unit_weight")) * np.ptp(self.triangles.points[:, 1]) / 4
        pressure = np.abs(rows[:, self.properties.of_loads(tuple(self.body.loads))]).max(
            axis=1, initial=0
        )
        stress = weight + pressure / 3
        return np.where(stress > 0, stress, self._mean(rows, "cohesion") + 1e-30)

    def _bearing_stress(self, rows: Floats, stress: Floats, sought: Factor) -> Floats:
        """A third of the bearing capacity of the mean soil, after Prandtl and Reissner."""
        tangent = np.clip(self._mean(rows, "friction"), 1e-3, 1.2)
        nq = np.exp(np.pi * tangent) * (tangent + np.hypot(1, tangent)) ** 2
        breadth = min(
            sum(self.body.loads[name].length for name in sought.loads),
            np.ptp(self.triangles.points[:, 1]),
        )
        surcharge = np.minimum(stress, np.abs(self._mean(rows, "unit_weight")) * breadth)
        return np.maximum(
            (self._mean(rows, "cohesion") * (nq - 1) / tangent + nq * surcharge) / 3, stress
        )


def _adopt(failure: LocalFailure, lower: Bound, upper: Bound) -> None:
    """Make a local failure the upper bound of its sample, and the lower bound too where that lies above it."""
    sample = failure.sample
    upper.velocities[sample] = 0.0
    upper.velocities[sample, failure.cells] = failure.velocities
    capped = [lower] if lower.values[sample] > failure.factor or not failure.factor else []
    for bound in upper, *capped:
        bound.values[sample] = failure.factor
        bound.by_cones[sample] = failure.by_cones
        bound.by_rows[sample] = failure.by_rows
    upper.errors[sample] = 0.0


def _added_share(bound: Bound, added: Floats) -> Floats:
    """The share of a bound that is due to some (n, points) added cohesion: c dF/dc over F."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.sum(bound.by_cones[:, 0] * added, axis=1) / bound.values
    return np.where(bound.values > 0, shares, 0.0).clip(0, 0.99)


def _gap_shares(multipliers: Floats, stresses: Floats) -> Floats:
    """Each cell's share of the integral of one solution's multiplier times the other's slack, both linear.

    For the upper bound's mechanism that integral is the gap. The lower bound may be held back elsewhere, as on the
    other side of a footing, which its own multipliers show.
    """
    y, z = (array.reshape(len(array), 3, -1, 3) for array in (multipliers, stresses))
    gaps = np.abs(np.sum(y * (z + z.sum(axis=3, keepdims=True)), axis=(1, 3)))
    return gaps / (gaps.sum(axis=1, keepdims=True) + 1e-300)


def _joined_gaps(of_upper: Floats, of_lower: Floats) -> Floats:
    """The (n, cells) shares by which to refine. Where the bounds follow different failures, the lower one's leads."""
    overlap = np.sqrt(of_upper * of_lower).sum(axis=1, keepdims=True)
    weight = np.interp(overlap, [0.2, 0.7], [0.7, 1 / 3])
    return (1 - weight) * of_upper + weight * of_lower


def _by_cell(at_points: Floats) -> Floats:
    return np.nan_to_num(at_points).reshape(len(at_points), -1, 3).sum(axis=2)
