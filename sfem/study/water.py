"""The `[water]` table of a case."""

from typing import Annotated, Any

from pydantic import Field

from sfem.models.continuum.parts import Flux, Prescribed
from sfem.models.water import Water
from sfem.study.tables import PlaceTable, Table, Value, built

_Point = Annotated[list[Value], Field(min_length=2, max_length=2)]


class BoundaryTable(PlaceTable):
    """A boundary of the seepage. Nothing passes the others."""

    value: Value | None = None
    """The head."""
    level: Value | None = None
    """The head below this level, and a seepage face above it. It gives the seepage a free surface."""
    flux: Value | None = None
    """Flow per area, positive into the ground."""

    def build(self) -> Flux | Prescribed:
        """The boundary condition."""
        key, value = self.one_of("value", "level", "flux")
        part: Any = Flux if key == "flux" else Prescribed
        return part(self.on, where=self.where, **{key: value})


class InitialWaterKeys(Table):
    """A water table, or the boundaries of steady seepage."""

    table: Annotated[list[_Point], Field(min_length=1)] | Value | None = None
    """One level, or points [x, level] from left to right. Each number may be an expression in the variables."""
    boundaries: dict[str, BoundaryTable] | None = None


class WaterTableKeys(InitialWaterKeys):
    """A water table, or the boundaries of steady seepage. Above the ground it is free water."""

    unit_weight: Value = 9.81
    """Of the water."""
    initial: InitialWaterKeys | None = None
    """In an elastic model, the water of the ground as it was found, if that differs."""

    def build(self) -> Water:
        """The water."""
        boundaries, initial = built("water.boundaries", self.boundaries or {}), None
        if found := self.initial:
            initial = Water(
                found.table, boundaries=built("water.initial.boundaries", found.boundaries or {})
            )
        return Water(
            self.table, unit_weight=self.unit_weight, boundaries=boundaries, initial=initial
        )
