"""The interface of a response, and the points at which one is read."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sfem.basics.arrays import Bools
from sfem.basics.errors import InputError, at_key
from sfem.calculus.tape import Array
from sfem.fem.points import Points, along_line, around_nodes, at_nodes, at_point, on_facets
from sfem.fem.space import Probe
from sfem.models.description.limits import Limit, Response
from sfem.models.on_mesh.places import active_part, facets_of, point_of
from sfem.models.on_mesh.state import State


class Functional(ABC):
    """One response of a stage at the P points of a `place`.

    Attributes
    ----------
    continuous
        Whether it is the same in all cells that meet at a point. It is then read at nodes, and otherwise at sites.
    local
        Whether it follows the derivatives of the solution at a point, as a stress does, and so can be singular.
    sizes
        Those of its names that are never negative.
    parts
        The other responses from which it follows, if it does.
    """

    continuous: ClassVar[bool] = False
    local: ClassVar[bool] = False
    sizes: ClassVar[tuple[str, ...]] = ()
    parts: tuple["Functional", ...] = ()
    warnings: tuple[str, ...] = ()

    def __init__(self, stage: Any, name: str, place: Points) -> None:
        self.stage, self.name, self.place = stage, name, place

    @classmethod
    @abstractmethod
    def names(cls, stage: Any) -> tuple[str, ...]:
        """The names under which a stage has it; none if it has not."""

    @abstractmethod
    def read(self, state: State) -> Array:
        """The (n, P) values."""

    def leaves(self) -> list["Functional"]:
        """The responses of the solution itself from which it follows."""
        return [leaf for part in self.parts for leaf in part.leaves()] if self.parts else [self]

    def readable(self, place: Points) -> Bools:
        """At which of some points it has a value."""
        return np.ones(len(place), dtype=bool)

    @cached_property
    def probe(self) -> Probe:
        """The strains at its points."""
        return self.stage.space.probe(self.place)

    @classmethod
    def at(cls, stage: Any, part: Limit | Response) -> Self:
        """At the place of a limit: at its sites, or at its nodes if it holds no cell."""
        mesh, sites = stage.mesh, stage.space.sites
        if (point := point_of(part)) is not None:
            with at_key("at"):
                place = active_part(stage.space, at_point(mesh, sites, point))[
                    : 1 if cls.continuous else None
                ]
        elif cls.continuous:
            place = at_nodes(mesh, sites, mesh.select_nodes(part.on, part.where))
        else:
            try:
                place = sites[np.isin(sites.cells, mesh.select_cells(part.on, part.where))]
            except InputError:  # any fault but a lack of cells is raised again
                place = around_nodes(mesh, sites, mesh.select_nodes(part.on, part.where))
                with suppress(InputError):  # the rim of a region is read on its own side
                    inside = (
                        np.isin(place.cells, mesh.select_cells(part.on))
                        & stage.space.active[place.cells]
                    )
                    place = place[inside] if inside.any() else place
        return cls(stage, part.response, active_part(stage.space, place))

    @classmethod
    def over(cls, stage: Any, part: Response) -> Self:
        """At integration points of a line, or of the cells of a place, or failing those of its facets."""
        mesh, sites, warnings = stage.mesh, stage.space.sites, tuple[str, ...]()
        if part.at is not None or (
            part.along is not None and (part.on is not None or part.where is not None)
        ):
            raise InputError(
                "a mean or an integral needs one place: 'along', or else 'on' or 'where'"
            )
        if part.along is not None:
            with at_key("along"):
                place = along_line(mesh, sites, part.along)
        else:
            try:
                place = sites[np.isin(sites.cells, mesh.select_cells(part.on, part.where))]
            except InputError:
                place = on_facets(
                    mesh, sites, facets := facets_of(stage.space, part.on, part.where)
                )
                warnings = facets.warnings
        found = cls(stage, part.response, active_part(stage.space, place))
        found.warnings = warnings
        return found
