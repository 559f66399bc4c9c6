"""Pore pressure for a stage that needs it: from a water table, or from a seepage stage on the same mesh."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, evaluate
from sfem.fem.kinematics import Axisymmetric, scalar
from sfem.fem.points import Points, at_points, within_one
from sfem.fem.space import Probe, Space
from sfem.mesh.entities import Facets
from sfem.mesh.geometry import spot
from sfem.models.continuum.materials import Materials
from sfem.models.continuum.run_off import run_off_faces
from sfem.models.continuum.stage import Conduction, Stage
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.description.loads import Flux
from sfem.models.description.material import Material
from sfem.models.description.supports import Prescribed
from sfem.models.description.water import Water
from sfem.models.names import Names
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State, remembered
from sfem.models.water import WaterTable, unit_weight_of

_ON_THE_BOUNDARY = 1e-4  # the most that the shape functions of other nodes add up to there


class Groundwater(ABC):
    """A source of pore pressure, which is positive in compression and never negative.

    Attributes
    ----------
    quantities, stages
        The values that it needs of its own, and the stage that it solves, if any.
    """

    quantities: list[Quantity]
    stages: tuple[Stage, ...] = ()

    @abstractmethod
    def pressures(self, state: State, probe: Probe) -> Array:
        """The (n, P) pressures at the points of a probe that has a place."""

    def standing(self, state: State, surface: Probe) -> Array:
        """The (n, P) pressures of free water on some points of the ground's surface, whose cells are not known."""
        return self.pressures(state, surface)

    def unit_weight(self, means: State) -> float:
        """That of the water at the means, which is the last of the `quantities`."""
        return means[self.quantities[-1]].item()

    @abstractmethod
    def warnings(self, means: State) -> Iterator[str]:
        """Signs that it is not the water that was meant."""

    def require_sound(self, means: State) -> None:  # noqa: B027 - most have nothing to check
        """Raise `InputError` if it makes no sense at the means."""

    @abstractmethod
    def ponded(self, facets: Facets) -> Bools:
        """On which facets of the boundary the water stands outside the ground too."""


class Hydrostatic(Groundwater):
    """Below a water table."""

    def __init__(self, space: Space, water: Water, names: Names, key: str = "water") -> None:
        self.table, self._bounds = WaterTable(water, names, key), space.mesh.bounds
        every = (*self.table.places, *self.table.levels, self.table.unit_weight)
        self.quantities = [
            Quantity(space.mesh, each, space.sites[:1], self.table.key) for each in every
        ]

    @remembered
    def pressures(self, state: State, probe: Probe) -> Array:
        assert probe.place is not None
        return self.table.pressures(probe.place.points, state.values)

    def warnings(self, means: State) -> Iterator[str]:
        return self.table.warnings(means.values, self._bounds)

    def require_sound(self, means: State) -> None:
        self.table.line(means.values)

    def ponded(self, facets: Facets) -> Bools:
        return np.ones(len(facets), dtype=bool)


class Seeping(Groundwater):
    """``γw max(h - y, 0)``, from the head h of a seepage stage."""

    def __init__(self, stage: Conduction, unit_weight: Expression) -> None:
        self.stage, self.stages = stage, (stage,)
        self.quantities = [
            Quantity(stage.mesh, unit_weight, stage.space.sites[:1], "water.unit_weight")
        ]

    @classmethod
    def through(
        cls,
        space: Space,
        materials: Mapping[str, Material],
        water: Water,
        names: Names,
        key: str = "water",
        free_surface: type[Unconfined] = Unconfined,
    ) -> "Seeping":
        """The seepage through the active cells of a space, and materials whose values are already expressions."""
        if water.table is not None:
            raise InputError("give either a table, or the boundaries of the seepage", key)
        parts = names.resolved(key := f"{key}.boundaries", water.boundaries, (Prescribed, Flux))
        heads = {name: part for name, part in parts.items() if isinstance(part, Prescribed)}
        fluxes = {name: part for name, part in parts.items() if name not in heads}
        unconfined = any(part.level is not None for part in heads.values())
        own = Space(
            space.mesh,
            scalar(space.mesh.dimension, axisymmetric=isinstance(space.kinematics, Axisymmetric)),
        )
        try:
            stage = (free_surface if unconfined else Conduction)(
                own.within(space.active), Materials(own, materials, Conduction.keys), heads, fluxes
            )
        except InputError as error:
            section, _, rest = (error.key or "").partition(".")
            error.key = (
                f"{key}.{rest}".rstrip(".") if section in ("supports", "loads") else error.key
            )
            raise
        return cls(stage, unit_weight_of(water, names))

    @remembered
    def pressures(self, state: State, probe: Probe) -> Array:
        assert probe.place is not None
        known = {"h": probe.values(self.stage.solution(state)), "y": probe.place.points[:, -1]}
        return evaluate("weight * max(h - y, 0)", known | {"weight": state[self.quantities[0]]})

    def standing(self, state: State, surface: Probe) -> Array:
        located, ponded = surface.cached(self, self._located)
        return self.pressures(state, located) * ponded

    def warnings(self, means: State) -> Iterator[str]:
        if isinstance(self.stage, Unconfined):
            yield from self.stage.run_off_warnings(means)
            return
        if self.stage.water is not self:  # the top of a diffusion model need not be open ground
            yield from self._forced_fluxes(means)
        for name, support in self.stage.supports.items():
            points = self.stage.mesh.points[support.nodes]
            if (
                suction := points[:, -1] - means[support.values[0]][0]
            ).max() > self.stage.mesh.tolerance:
                yield (
                    f"The head of the boundary {name} lies {suction.max():.3g} below it at "
                    f"{spot(points[suction.argmax()])}, so it sucks water out there, and pore pressures are too low. "
                    "A head is an elevation; where water may come out, give a level and a free surface."
                )

    def _forced_fluxes(self, means: State) -> Iterator[str]:
        """Confined flow takes in the whole of a flux, whatever the pressure on the ground."""
        stage = self.stage
        pressures = stage.solution(means)[0] - stage.mesh.points[:, -1]
        for name, face in run_off_faces(stage.space, stage.supports, stage.loads).items():
            node = face.nodes[pressures[face.nodes].argmax()]
            if pressures[node] > stage.mesh.tolerance:
                yield (
                    f"The flux {name} raises the head {pressures[node]:.3g} above the ground at "
                    f"{spot(stage.mesh.points[node])}. If the surplus can run off, give a boundary a level in place of "
                    "a value, so that the seepage has a free surface."
                )

    def ponded(self, facets: Facets) -> Bools:
        return within_one(
            self.stage.mesh, facets, [support.nodes for support in self.stage.supports.values()]
        )

    def _located(self, surface: Points) -> tuple[Probe, Bools]:
        """The points in their cells, and whether a head is given there."""
        space = self.stage.space
        probe = space.probe(at_points(space.mesh, space.sites, surface.points))
        return probe, np.abs(probe.values(1.0 * self.stage.free.T)) < _ON_THE_BOUNDARY
