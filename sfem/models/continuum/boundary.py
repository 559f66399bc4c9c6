"""Supports and loads on their nodes and facets, as sums of quantities times fixed matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, widened
from sfem.fem.points import Points, at_nodes, at_point, on_facets, shape_values
from sfem.fem.space import Space
from sfem.linalg.operator import Operator
from sfem.mesh.entities import Facets, union
from sfem.models.continuum.materials import Materials
from sfem.models.description.loads import Flux, Footing, Force, Pressure, Traction
from sfem.models.description.supports import Fixed, Prescribed, Spring
from sfem.models.names import axis_number, by_axis, single
from sfem.models.on_mesh.places import (
    active_part,
    facets_of,
    nodes_at,
    place_of,
    point_of,
)
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State

AnyLoad = Traction | Pressure | Force | Flux
AnySupport = Fixed | Prescribed | Spring

_ON_NO_SURFACE = "lies on no surface of the ground at its step: see what is excavated or placed"


class Term(NamedTuple):
    """A quantity, and the (points, unknowns) matrix that spreads it over the unknowns."""

    quantity: Quantity
    matrix: sparse.csr_array


class Sum:
    """A vector of the unknowns that is a sum of terms: the loads, or the prescribed values."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.terms = [term for term in terms if not term.quantity.is_zero]
        self._constant = np.zeros((1, size))
        self._random = []
        for quantity, matrix in self.terms:
            if quantity.constant is None:
                self._random.append((quantity, Operator(matrix.T)))
            else:
                self._constant += widened(quantity.constant, matrix.shape[0]) @ matrix

    def __call__(self, state: State) -> Array:
        """The (n, unknowns) sum."""
        return sum(
            (operator(state[quantity]) for quantity, operator in self._random), self._constant
        )


@dataclass(frozen=True, eq=False)
class Load:
    """A ``traction``, ``pressure``, ``force``, ``flux`` or ``stiffness``: quantities with (P, dimension) directions.

    `weights` holds the area that each point stands for, or 1 where the quantities are not per area.
    """

    kind: str
    place: Points
    facets: Facets | None
    weights: Floats
    components: Sequence[tuple[Quantity, Floats]]
    footing: Footing = None


@dataclass(frozen=True, eq=False)
class Support:
    """Some nodes, and the value that each of their constrained axes has; or their springs."""

    nodes: Ints
    values: Mapping[int, Quantity]
    springs: Load | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """The numbers of the constrained axes."""
        return tuple(self.values)

    @property
    def moves(self) -> bool:
        """Whether any value differs from zero."""
        return not all(each.is_zero for each in self.values.values())


def support_of(space: Space, key: str, part: AnySupport) -> Support:
    """The nodes and values of a support, which stands at `key` in a case file."""
    mesh, name = space.mesh, "value" if space.dofs == 1 else "displacement"
    if isinstance(part, Spring):
        springs = load_of(space, key, part)
        return Support(union([shape_values(mesh, springs.place).indices]), {}, springs)
    with at_key(key):
        if isinstance(part, Fixed):
            if space.dofs == 1 and part.fix is not None:
                raise InputError("does not belong to a diffusion model; give value", "fix")
            values = dict.fromkeys(fixed_axes(part.fix, mesh.axes[: space.dofs]), Expression(0.0))
        elif part.level is not None:
            if space.dofs > 1 or part.value is not None:
                raise InputError(
                    "stands in place of the value, in seepage with a free surface", "level"
                )
            values = {0: single(part.level, name := "level")}
        else:
            values = (
                {0: single(part.value, name)}
                if space.dofs == 1
                else by_axis(part.value, mesh.axes, name)
            )
        if (point := point_of(part)) is not None:
            nodes = nodes_at(mesh, point)
        else:
            nodes = (
                mesh.select_nodes(*place_of(part), boundary=True)
                if space.dofs > 1
                else _heads(space, part)
            )
    place = at_nodes(mesh, space.sites, nodes)
    return Support(
        nodes, {axis: Quantity(mesh, each, place, f"{key}.{name}") for axis, each in values.items()}
    )


def _heads(space: Space, part: AnySupport) -> Ints:
    """The nodes of a place in the active cells. `where` alone selects from the boundary of those."""
    (on, where), whole = place_of(part), bool(space.active.all())
    nodes = space.mesh.select_nodes(on, where, boundary=whole)
    if whole:
        return nodes
    there = (
        space.mesh.nodes_of(space.boundary) if on is None else np.flatnonzero(space.active_nodes)
    )
    if not len(nodes := np.intersect1d(nodes, there)):
        raise InputError(_ON_NO_SURFACE)
    return nodes


def prescribed_values(space: Space, supports: Mapping[str, Support]) -> tuple[Bools, Sum]:
    """Which (nodes, dofs) unknowns are free, and the values of the others. Where supports meet, the last holds."""
    free, terms = np.ones((len(space.mesh.points), space.dofs), dtype=bool), []
    for support in reversed(list(supports.values())):
        for axis, quantity in support.values.items():
            own = sparse.diags_array(free[support.nodes, axis].astype(float))
            terms.append(
                Term(quantity, space.along(own @ shape_values(space.mesh, quantity.place), axis))
            )
            free[support.nodes, axis] = False
    return free, Sum(terms, space.size)


def load_of(space: Space, key: str, part: AnyLoad | Spring) -> Load:
    """The points and quantities of a load or of springs, which stand at `key` in a case file."""
    mesh, kind, footing = space.mesh, part.values[0], getattr(part, "footing", None)
    with at_key(key):
        if (kind == "flux") != (space.dofs == 1):
            fitting = (
                "a diffusion model takes flux"
                if space.dofs == 1
                else "give traction, pressure or force"
            )
            raise InputError(f"does not belong to this type of model; {fitting}", kind)
        if footing not in (None, "rough", "smooth"):
            raise InputError(f"must be 'rough' or 'smooth', not {footing!r}", "footing")
        place, facets = _points_of(space, part, per_area=kind != "force" or footing is not None)
        given = getattr(part, kind)
        if kind in ("pressure", "flux") or (
            kind == "stiffness" and facets and isinstance(given, Expression)
        ):
            components = [(single(given, kind), -np.asarray(place.normals))]
        else:
            units = np.broadcast_to(np.eye(space.dofs)[:, None], (space.dofs, *place.points.shape))
            components = [
                (each, units[axis]) for axis, each in by_axis(given, mesh.axes, kind).items()
            ]
    weights = (
        np.ones(len(place))
        if facets is None
        else place.weights * space.kinematics.breadth(place.points)
    )
    quantities = [(Quantity(mesh, each, place, f"{key}.{kind}"), way) for each, way in components]
    return Load(
        kind,
        place,
        facets,
        weights / weights.sum() if footing and kind == "force" else weights,
        quantities,
        footing,
    )


def remaining_load(load: Load, earlier: Space, space: Space) -> Load | None:
    """What is left of a load of the `earlier` space, without what stood on ground that is now excavated or covered."""
    place = load.place
    facets = load.facets
    if facets is None:
        is_kept = (
            space.active_nodes[np.asarray(place.nodes)]
            if place.kind == "nodes"
            else space.active[place.cells]
        )
    else:
        # A load inside the mesh stays there, but one on the surface goes if fill covers it.
        numbers = np.asarray(place.facets)
        was_inside = ~np.isin(numbers, earlier.boundary.numbers)
        is_kept = np.isin(numbers, space.boundary.numbers) | (
            was_inside & space.active[place.cells]
        )
    if is_kept.all():
        return load
    if not is_kept.any():
        return None
    place = place[is_kept]
    if facets is not None:
        facets = facets[np.isin(facets.numbers, np.asarray(place.facets))]
    components = [
        (Quantity(space.mesh, quantity.expression, place, quantity.key), directions[is_kept])
        for quantity, directions in load.components
    ]
    return replace(
        load, place=place, facets=facets, weights=load.weights[is_kept], components=components
    )


def _points_of(
    space: Space, part: AnyLoad | Spring, *, per_area: bool
) -> tuple[Points, Facets | None]:
    if (point := point_of(part)) is not None:
        with at_key("at"):
            if getattr(part, "footing", None):
                raise InputError("a footing needs its surface: give 'on' or 'where'")
            return active_part(space, at_point(space.mesh, space.sites, point))[:1], None
    if per_area:
        return on_facets(
            space.mesh, space.sites, facets := facets_of(space, *place_of(part))
        ), facets
    return active_part(
        space, at_nodes(space.mesh, space.sites, space.mesh.select_nodes(*place_of(part)))
    ), None


def load_terms(space: Space, loads: Mapping[str, Load]) -> Iterator[Term]:
    """The terms of the loads."""
    for load in loads.values():
        for quantity, directions in load.components:
            ways = 1.0 if load.kind == "flux" else directions
            yield Term(quantity, space.values_along(load.place, load.weights[:, None] * ways))


def body_terms(
    space: Space, materials: Materials, key: str, sense: float, times: Expression | None
) -> Iterator[Term]:
    """The terms of the materials' weights or sources, perhaps `times` a thickness. They act on the last unknown."""
    if bodies := [
        region.given[key] for region in materials.regions.values() if key in region.given
    ]:
        integrals = space.along(sense * space.volume_integrals(), space.dofs - 1)
        for each in bodies:
            quantity = times and Quantity(
                space.mesh, Expression(f"({each.expression}) * ({times})"), each.place, each.key
            )
            yield Term(quantity or each, integrals[each.place.sites])


def fixed_axes(fix: str | Sequence[str] | None, axes: Sequence[str]) -> tuple[int, ...]:
    """The numbers of the axes that a support holds; by default all."""
    if fix is not None and not len(fix):
        raise InputError("names no axis", "fix")
    return tuple(axis_number(axis, axes, "fix") for axis in (axes if fix is None else fix))
