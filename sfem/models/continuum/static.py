"""Linear elasticity: ``div σ + weight = 0``, with ``σ = σ₀' + D (ε - ε₀) - p I``.

σ₀' is the effective stress of the ground as it was found, ε₀ the thermal or other initial strain, and p the pore
pressure. After an initial state, the unknowns are the displacements since then.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, filled, take, value_of, widened
from sfem.fem.overburden import overburden
from sfem.fem.points import on_facets, within_one
from sfem.fem.space import Probe, Space
from sfem.linalg.operator import Operator
from sfem.models.continuum.boundary import (
    AnyLoad,
    AnySupport,
    Load,
    Sum,
    load_of,
    load_terms,
    remaining_load,
)
from sfem.models.continuum.equations import System
from sfem.models.continuum.materials import Materials
from sfem.models.continuum.pore_pressure import Groundwater
from sfem.models.continuum.stage import Stage
from sfem.models.description.keys import ELASTIC
from sfem.models.description.material import Material
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State, remembered


class Static(Stage):
    """One step of loading, excavating or placing.

    Parameters
    ----------
    thickness
        In plane stress; one by default.
    before
        The ground as it was found, if the displacements are to count from there.
    initial
        Whether this step is that state itself, in which the initial strains do not act yet.

    Attributes
    ----------
    wetted
        Where free water may stand on the boundary.
    """

    keys = Material.keys_read_by(ELASTIC)
    body_load = ("unit_weight", -1.0)

    def __init__(
        self,
        space: Space,
        materials: Materials,
        supports: Mapping[str, AnySupport],
        loads: Mapping[str, AnyLoad],
        *,
        thickness: Expression | None = None,
        water: Groundwater | None = None,
        before: "Static | None" = None,
        initial: bool = False,
    ) -> None:
        self.thickness = thickness and Quantity(
            space.mesh, thickness, space.sites, "model.thickness"
        )
        if thickness:
            supports, loads = (
                {n: _per_length(p, thickness) for n, p in each.items()}
                for each in (supports, loads)
            )
        self.before = before
        super().__init__(space, materials, supports, loads, thickness)
        self.water = water
        self._normal = space.kinematics.normal[:, None]
        earlier = (*(water.stages if water else ()), *((*before.earlier, before) if before else ()))
        self.earlier = tuple(dict.fromkeys(earlier))
        given = {key for region in materials.regions.values() for key in region.given}
        self._strained = not initial and any(
            key.startswith(("temperature", "initial_strain")) for key in given
        )
        self._at_sites = space.probe(space.sites) if water or before or initial else None
        self.wetted = None
        if water:
            held = within_one(
                self.mesh, space.boundary, [support.nodes for support in self.supports.values()]
            )
            if len(facets := space.boundary[water.ponded(space.boundary) & ~held]):
                self.wetted = space.probe(place := on_facets(self.mesh, space.sites, facets))
                inward = -self.wetted.weights[:, None] * np.asarray(place.normals)
                self._pushing = Operator(space.values_along(place, inward).T)
        if before:
            added = {name: load for name, load in self.loads.items() if name not in before.loads}
            self._added = Sum(list(load_terms(space, added)), space.size)
        if self.earlier:
            self.obstacle_to_projection = "an initial state" if before else "a seepage stage"

    def _placed_loads(self, loads: Mapping[str, AnyLoad]) -> dict[str, Load]:
        """The loads on their points. An initial load stays where it was, unless the ground there has changed."""
        before = self.before
        placed: dict[str, Load | None] = {}
        for name, part in loads.items():
            if before and name in before.loads:
                placed[name] = remaining_load(before.loads[name], before.space, self.space)
            else:
                placed[name] = load_of(self.space, f"loads.{name}", part)
        return {name: load for name, load in placed.items() if load}

    @property
    def quantities(self) -> list[Quantity]:
        return [*super().quantities, *([self.thickness] if self.thickness else ())]

    def admissible(self, state: State) -> Bools:
        admissible = super().admissible(state)
        return (
            admissible & (value_of(state[self.thickness]).min(axis=1) > 0)
            if self.thickness
            else admissible
        )

    def require_solution(self, means: State) -> None:
        if self.thickness and not (least := means[self.thickness].min()) > 0:
            raise InputError(f"must be positive, but it is {least:.6g}", self.thickness.key)
        if self.water:
            self.water.require_sound(means)
        super().require_solution(means)

    def coefficients(self, state: State) -> list[Array]:
        every, count = super().coefficients(state), len(self.materials.terms)
        return (
            [each * state[self.thickness] for each in every[:count]] + every[count:]
            if self.thickness
            else every
        )

    @remembered
    def system(self, state: State) -> System:
        points, before = self.space.integration_points, self.before
        if (
            before and before.space is self.space and before.water is self.water
        ):  # what held the ground still does
            loads = self._added(state)
            if self._strained:
                loads = loads - self.internal(state, points, self._restrained(state, points))
        else:
            loads = self.applied(state)
            if self.water or before or self._strained:
                loads = loads - self.internal(
                    state, points, self._total(state, points, self._prestresses(state, points))
                )
            if before:
                loads = loads - before.unbalanced(state)
        return System(self.coefficients(state), loads, self.prescribed(state))

    @remembered
    def applied(self, state: State) -> Array:
        """The (n, unknowns) forces of the loads, the weight and the free water."""
        forces = self.external(state)
        return (
            forces + self._pushing(self.pore_pressures(state, self.wetted))
            if self.wetted
            else forces
        )

    def internal(self, state: State, probe: Probe, stresses: Array) -> Array:
        """The (n, unknowns) forces with which the nodes hold some stresses."""
        if self.thickness:
            stresses = stresses * take(state[self.thickness], probe.columns)[:, None]
        return probe.forces(stresses)

    def unbalanced(self, state: State) -> Array:
        """The forces that its stresses leave on the nodes: those that the supports take, if it is in equilibrium."""
        points = self.space.integration_points
        return self.applied(state) - self.internal(state, points, self.stresses(state, points))

    @remembered
    def effective_stresses(self, state: State, probe: Probe) -> Array:
        """The (n, S, P) stresses that the skeleton carries."""
        stresses = self.materials.stresses(state, probe, self.strains(state, probe))
        return (
            stresses + self._prestresses(state, probe)
            if self.before or self._strained
            else stresses
        )

    @remembered
    def stresses(self, state: State, probe: Probe) -> Array:
        """The (n, S, P) total stresses."""
        return self._total(state, probe, self.effective_stresses(state, probe))

    def pore_pressures(self, state: State, probe: Probe) -> Array:
        """(n, P). At integration points they are those of the sites."""
        if not self.water:
            return np.zeros((1, 1))
        if probe.place is None:
            return take(self.water.pressures(state, self._at_sites), probe.columns)
        return self.water.pressures(state, probe)

    def _total(self, state: State, probe: Probe, effective: Array) -> Array:
        return (
            effective - self.pore_pressures(state, probe)[:, None] * self._normal
            if self.water
            else effective
        )

    @remembered
    def _prestresses(self, state: State, probe: Probe) -> Array:
        """The effective stresses before anything moves."""
        nothing = np.zeros((1, len(self._normal), len(probe.sites)))
        stresses = self._restrained(state, probe) if self._strained else nothing
        if self.before:
            there = self.before.space.active[self.space.sites.cells[probe.sites]]
            stresses = stresses + self.before.effective_stresses(state, probe) * there
        return stresses

    def _restrained(self, state: State, probe: Probe) -> Array:
        """``-D ε₀``. Like the strain from which it is subtracted, ε₀ varies within a second-order cell."""
        values = self.materials.values
        names = self.space.kinematics.components
        thermal = probe.extrapolated(values(state, "expansion") * values(state, "temperature"))
        given = [probe.extrapolated(values(state, f"initial_strain_{name}")) for name in names]
        strains = [
            each + thermal if normal else 2 * each
            for each, normal in zip(given, self._normal, strict=True)
        ]
        return -self.materials.stresses(
            state, probe, filled(list(enumerate(strains)), len(names), len(probe.sites))
        )


class AtRest(Static):
    """The K0 procedure: the weight above a point is its vertical stress, and K0 of the effective part acts sideways."""

    def prepare(self, means: State) -> None:
        """It solves nothing."""

    @remembered
    def solution(self, state: State) -> Array:
        return self.marked(state, np.zeros((1, self.space.size)))

    @remembered
    def effective_stresses(self, state: State, probe: Probe) -> Array:
        assert self._at_sites is not None
        where, weights = (
            self._at_sites if probe.place is None else probe,
            self.materials.values(state, "unit_weight"),
        )
        above = where.cached(
            self, lambda place: Operator(overburden(self.space, place.points, place.cells))
        )
        total = above(weights) + self._free_water(state, where)
        vertical = widened(self.pore_pressures(state, where) - total, len(where.sites))
        vertical = take(vertical, probe.columns) if probe.place is None else vertical
        sideways, up = (
            vertical * take(self.materials.values(state, "k0"), probe.columns),
            2 * self.mesh.axes[-1],
        )
        names = self.space.kinematics.components
        pieces = [
            (s, vertical if name == up else sideways)
            for s, name in enumerate(names)
            if name[0] == name[1]
        ]
        return filled(pieces, len(names), len(probe.sites))

    def _free_water(self, state: State, probe: Probe) -> Array:
        """Its pressure on the ground above each point."""

        def surface(place: Any) -> Probe:
            points = place.points.copy()
            points[:, -1] += overburden(self.space, place.points, place.cells).sum(axis=1)
            return self.space.probe(replace(place, points=points))

        return (
            self.water.standing(state, probe.cached((self, "surface"), surface))
            if self.water
            else 0.0
        )


def _per_length(part: Any, thickness: Expression) -> Any:
    """A support or a load with what it has per area times the thickness."""

    def times(value: Any) -> Any:
        if isinstance(value, dict):
            return {axis: times(each) for axis, each in value.items()}
        return (
            list(map(times, value))
            if isinstance(value, list)
            else Expression(f"({value}) * ({thickness})")
        )

    keys = [
        key for key in part.keys_where(lambda key: key.per_area) if getattr(part, key) is not None
    ]
    per_area = keys and getattr(part, "at", None) is None
    return replace(part, **{keys[0]: times(getattr(part, keys[0]))}) if per_area else part
