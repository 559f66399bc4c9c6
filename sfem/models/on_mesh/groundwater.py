"""The interface of a source of pore pressure on a mesh, and the one of a water table."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.diagnostics import Diagnostic
from sfem.calculus.tape import Array, value_of, values_of
from sfem.fem.space import Probe, Space
from sfem.mesh.entities import Facets
from sfem.models.description.water import Water
from sfem.models.names import Names
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State, remembered
from sfem.models.on_mesh.water_table import WaterTable


class Groundwater(ABC):
    """A source of pore pressure, which is positive in compression and never negative.

    Attributes
    ----------
    quantities
        The values that it needs of its own. The last is the unit weight of water.
    """

    quantities: list[Quantity]

    @abstractmethod
    def pressures(self, state: State, probe: Probe) -> Array:
        """The (n, P) pore pressures of n samples, at the P points ``probe.place``.

        Those points must be given, so `probe` cannot be one of integration points.
        """

    def free_water_pressures(self, state: State, surface: Probe) -> Array:
        """The (n, P) pressures of free water at the P points `surface`, on the ground's surface.

        By default they are the pore pressures there. The cells that `surface` records need not be
        those that hold the points.
        """
        return self.pressures(state, surface)

    def unit_weight(self, means: State) -> float:
        """The unit weight of water, γw, at the mean inputs."""
        return value_of(means[self.quantities[-1]]).item()

    @abstractmethod
    def warnings(self, means: State) -> Iterator[Diagnostic]:
        """Warn of signs, at the mean inputs, that the groundwater was given wrongly."""

    def require_valid(self, means: State) -> None:  # noqa: B027 - most have nothing to check
        """Raise `InputError` if the water makes no sense at the means."""

    @abstractmethod
    def ponded(self, facets: Facets) -> Bools:
        """The mask of the boundary facets outside which free water has the pore pressure."""


class Hydrostatic(Groundwater):
    """The hydrostatic pressure below a water `table`."""

    def __init__(self, space: Space, water: Water, names: Names, key: str = "water") -> None:
        self.table = WaterTable(water, names, key)
        self._bounds = space.mesh.bounds
        numbers = (*self.table.places, *self.table.levels, self.table.unit_weight)
        self.quantities = [
            Quantity(space.mesh, number, space.sites[:1], self.table.key) for number in numbers
        ]

    @remembered
    def pressures(self, state: State, probe: Probe) -> Array:
        """The (n, P) pressures at ``probe.place``: γw times the depth below the table, or 0."""
        assert probe.place is not None
        return self.table.pressures(probe.place.points, state.values)

    def warnings(self, means: State) -> Iterator[Diagnostic]:
        """Warn if the table lies far below the mesh."""
        return self.table.warnings(values_of(means.values), self._bounds)

    def require_valid(self, means: State) -> None:
        """Raise `InputError` unless the table's points are finite and run from left to right."""
        self.table.line(values_of(means.values))

    def ponded(self, facets: Facets) -> Bools:
        """All the facets, since free water stands wherever the table runs above the ground."""
        return np.ones(len(facets), dtype=bool)
