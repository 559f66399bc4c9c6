"""The case file of an elastic body or of steady diffusion."""

from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from sfem.basics.errors import InputError, at_key
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.boundary import AnyLoad, AnySupport
from sfem.models.continuum.diagnostics import free_surface
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.continuum.model import MODELS
from sfem.models.continuum.parts import (
    Fixed,
    Flux,
    Force,
    Limit,
    Material,
    Prescribed,
    Pressure,
    Response,
    Spring,
    Traction,
)
from sfem.models.continuum.problem import ContinuumProblem
from sfem.study.mesh_table import MeshKey
from sfem.study.schema import FieldCase
from sfem.study.tables import Pair, PlaceTable, Table, Value, built, keyword
from sfem.study.water import WaterTableKeys

_LOADS: dict[str, type[AnyLoad]] = {
    "traction": Traction,
    "pressure": Pressure,
    "force": Force,
    "flux": Flux,
}
_UNCONFINED_SECTION: dict[str, Any] = {"order": 1, "cells": 3000}
_LAYERING_ROUNDS = 3

_Several = list[Value] | Value
_Groups = str | int | list[str | int]
_Axis = Literal["x", "y", "z"]
_Vector = list[Value] | dict[_Axis, Value]
_Point = Annotated[list[float], Field(min_length=1, max_length=3)]


class ContinuumTable(Table):
    """A model of elasticity or of diffusion on a mesh."""

    type: Literal["plane_stress", "plane_strain", "axisymmetric", "solid", "diffusion"]
    mesh: MeshKey
    """A file, relative to the case file; a box; or a section."""
    thickness: Value | None = None
    """In plane stress; 1 by default. Forces are totals, and tractions and stresses are per area."""
    initial_stress: Literal["gravity", "k0", "none"] | None = None
    """Where the stresses in the ground as it was found come from. Displacements count from there."""
    excavate: _Groups | PlaceTable | None = None
    """The elements that are taken away after that."""
    place: _Groups | PlaceTable | None = None
    """The elements that are added after that."""
    axisymmetric: bool | None = None
    """In diffusion: x is a radius."""
    free_surface: bool | None = None
    """In diffusion: the value is a head, and the ground above it is dry."""

    def options(self) -> dict[str, Any]:
        """The arguments of the model."""
        given = self.given(
            "thickness", "initial_stress", "excavate", "place", "axisymmetric", "free_surface"
        )
        return {
            key: each.given("on", "where") if isinstance(each, PlaceTable) else each
            for key, each in given.items()
        }


class MaterialTable(PlaceTable):
    """A material; without a place, on the whole mesh. If it is isotropic, give two of young, poisson and shear."""

    young: _Several | None = None
    """One value, or [E1, E2] or [E1, E2, E3] along the principal axes."""
    poisson: _Several | None = None
    """One value, or [nu12, nu13, nu23]."""
    shear: _Several | None = None
    """One value, or [G12, G13, G23]."""
    unit_weight: Value | None = None
    """Total. It acts down the last axis."""
    cohesion: Value | None = None
    friction: Value | None = None
    """In degrees."""
    dilation: Value | None = None
    """In degrees, in a collapse model; by default the friction angle."""
    conductivity: _Several | None = None
    """One value, or one along each principal axis."""
    source: Value | None = None
    """What is added per volume, in diffusion."""
    rotation: _Several | None = None
    """Of the first principal axis from x towards y, in degrees; in 3D also three angles, about x, y and z."""
    expansion: Value | None = None
    """The coefficient of thermal expansion."""
    temperature: Value | None = None
    """Its rise."""
    initial_strain: dict[Literal["xx", "yy", "zz", "xy", "yz", "xz"], Value] | None = None
    """Strain that takes no stress, by the tensor's components."""
    k0: Value | None = None
    """The horizontal over the vertical effective stress, for initial_stress = "k0"."""


class SupportTable(PlaceTable):
    """Nodes with fixed axes, a given displacement or springs; in diffusion, a given value or level."""

    at: _Point | None = None
    """The position of one node."""
    fix: list[_Axis] | _Axis | None = None
    displacement: _Vector | None = None
    """One value for each axis, or a table of some axes."""
    value: Value | None = None
    level: Value | None = None
    """With a free surface: the head below this level, and a seepage face above it."""
    stiffness: _Vector | Value | None = None
    """Of springs: per area, normal to the surface or along each axis; at a point, a force per displacement."""

    def build(self, kind: str) -> AnySupport:
        """The support, for a type of model."""
        fitting = (
            ("value", "level") if kind == "diffusion" else ("fix", "displacement", "stiffness")
        )
        for key in self.given("fix", "displacement", "value", "level", "stiffness").keys() - set(
            fitting
        ):
            raise InputError(
                f"does not belong to a {kind} model, whose supports take {' or '.join(fitting)}",
                key,
            )
        (key, value), place = self.one_of(*fitting), self.given("where", "at")
        if key == "level":
            return Prescribed(self.on, level=value, **place)
        parts: dict[str, Any] = {"fix": Fixed, "stiffness": Spring}
        return parts.get(key, Prescribed)(self.on, value, **place)


class LoadTable(PlaceTable):
    """A load on facets or nodes."""

    at: _Point | None = None
    """The point at which a force acts."""
    traction: _Vector | None = None
    """Force per area, along each axis."""
    pressure: Value | None = None
    """Positive into the body."""
    force: _Vector | None = None
    """On each node of the place."""
    flux: Value | None = None
    """Flow per area, positive into the body."""
    footing: Literal["rough", "smooth"] | None = None
    """The load acts through a rigid footing. A force is then the total on it."""
    initial: bool | None = None
    """The load was there already in the ground as it was found."""

    def build(self) -> AnyLoad:
        """The load."""
        key, value = self.one_of(*_LOADS)
        if self.at is not None and key != "force":
            raise InputError(f"a {key} acts on a surface: give 'on' or 'where'", "at")
        for other in self.given("footing", "initial") if key == "flux" else ():
            raise InputError("does not belong to a flux", other)
        return _LOADS[key](self.on, value, **self.given("where", "at", "footing", "initial"))


class ResponseTable(PlaceTable):
    """One number to name: a response at a point, or reduced over a place."""

    response: str
    at: _Point | None = None
    along: Annotated[list[_Point], Field(min_length=2)] | None = None
    """A line through these points."""
    reduce: Literal["max", "min", "mean", "integral"] | None = None
    loads: list[str] | str | None = None
    """For load_factor, the loads that are raised; by default all."""
    min_depth: float | None = None
    """In a collapse model, only slides that reach this depth below the ground count."""
    within: Pair | None = None
    """In a collapse model, only soil between these two x may move."""
    revolved: bool | None = None
    """In a body of revolution: whether along stands for the surface that it sweeps, or for the line itself."""

    def build(self) -> Response:
        """The response."""
        given = self.given(
            "on", "where", "at", "along", "reduce", "loads", "min_depth", "within", "revolved"
        )
        return Response(keyword(self.response), **given)


class LimitTable(PlaceTable):
    """Failure is a response above max, or below min, anywhere in the place (by default the mesh); or else g <= 0."""

    response: str | None = None
    """displacement_x, stress_xx, von_mises, mohr_coulomb, value, gradient, flow, ..., or one of [responses]."""
    max: Value | None = None
    min: Value | None = None
    at: _Point | None = None
    """One point."""
    loads: list[str] | str | None = None
    """For load_factor, the loads that are raised; by default all."""
    min_depth: float | None = None
    """In a collapse model, only slides that reach this depth below the ground count."""
    within: Pair | None = None
    """In a collapse model, only soil between these two x may move."""
    g: Value | None = None
    """In place of all those: an expression in the named responses and the variables."""

    def build(self, named: Collection[str] = ()) -> Any:
        """The limit, or the text of its margin."""
        given = self.given("max", "min", "on", "where", "at", "loads", "min_depth", "within")
        if self.g is not None:
            for key in self.given("response", *given):
                raise InputError(
                    "does not go with g; name the response and its place under [responses.NAME]",
                    key,
                )
            return str(self.g)
        if self.response is None:
            raise InputError("is missing; add it, or give g", "response")
        return Limit(self.response if self.response in named else keyword(self.response), **given)


class MeshCase(FieldCase):
    """The tables that every model on a mesh has. Each narrows `model` to its own."""

    model: Table
    materials: dict[str, MaterialTable]
    supports: dict[str, SupportTable] = Field(default_factory=dict)
    loads: dict[str, LoadTable] = Field(default_factory=dict)
    water: WaterTableKeys | None = None
    responses: dict[str, ResponseTable] = Field(default_factory=dict)
    limit_states: dict[str, LimitTable]

    def taken_names(self) -> tuple[str, ...]:
        return (*super().taken_names(), *self.responses)

    def parts(self) -> dict[str, Any]:
        """The arguments that all these models share, but for the mesh and the supports."""
        return {
            "materials": {name: Material(**dict(table)) for name, table in self.materials.items()},
            "loads": built("loads", self.loads),
            "water": self.water.build() if self.water else None,
            "fields": self.random_fields(),
            "variables": self.random_variables(),
            "correlations": self.correlated_pairs(),
        }

    def limits(self) -> tuple[dict[str, Any], dict[str, Response]]:
        """The arguments of a model's ``limit_state``."""
        return built("limit_states", self.limit_states, self.responses), built(
            "responses", self.responses
        )


class ContinuumCase(MeshCase):
    """An elastic body, or steady diffusion, with random materials, loads and limits."""

    model: ContinuumTable

    def build(self) -> ContinuumProblem:
        supports = built("supports", self.supports, self.model.type)
        parts = self.parts()

        def on(mesh: Mesh) -> ContinuumLimitState:
            model = MODELS[self.model.type](
                mesh, supports=supports, **parts, **self.model.options()
            )
            return model.limit_state(*self.limits())

        limit_state = on(self._mesh())
        table = self.model.mesh
        if self.model.free_surface and table.ground is not None and table.size is None:
            limit_state = self._layered(limit_state, on)
        return ContinuumProblem(limit_state)

    def _layered(
        self, limit_state: ContinuumLimitState, on: Callable[[Mesh], ContinuumLimitState]
    ) -> ContinuumLimitState:
        """Mesh a section in thin level layers at its free surface, if that is needed and makes it more accurate."""
        mesh = limit_state.mesh
        size = float(np.quantile(mesh.diameters, 0.9))
        left, right = mesh.bounds[:, 0]
        error = free_surface.mesh_error(limit_state)
        for _ in range(_LAYERING_ROUNDS):
            if error <= free_surface.TOLERATED_ERROR:
                break
            lines = [[[left, y], [right, y]] for y in free_surface.better_levels(limit_state, size)]
            try:
                layered = on(self._mesh(lines=lines))
            except (
                InputError
            ):  # the case is sound, so it keeps the mesh that it has, and the warning
                break
            layered_error = free_surface.mesh_error(layered)
            if layered_error >= error:
                break
            limit_state = layered
            error = layered_error
        return limit_state

    def _mesh(self, **options: Any) -> Mesh:
        """A free surface is found on linear cells, so its section has more of those."""
        model = self.model
        defaults = _UNCONFINED_SECTION | options if model.free_surface else {}
        with at_key("model.mesh"):
            return model.mesh.build(
                self.path,
                axisymmetric=model.axisymmetric or model.type == "axisymmetric",
                **defaults,
            )
