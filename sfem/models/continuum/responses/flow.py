"""The flow through a surface, from the balance of the cells beside it.

With ψ the sum of the shape functions of the surface's nodes, the flow out of those cells is
``∫ f ψ - ∫ k ∇u·∇ψ``, less what leaves through their other boundaries. Unlike the gradient on the surface itself, that
conserves mass exactly, and converges as fast as the energy even beside a singular corner.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Ints
from sfem.basics.errors import InputError
from sfem.calculus.tape import Array, evaluate, total
from sfem.fem.points import (
    Points,
    around_nodes,
    at_nodes,
    middle_of,
    on_facets,
    shape_values,
    within_one,
)
from sfem.mesh.entities import Facets
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Conduction, Stage
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.description.limits import Limit, Response
from sfem.models.on_mesh.state import State


class Flow(Functional):
    """The size of the net flow through some `facets`, or into some `nodes` whose value is prescribed."""

    sizes = ("flow",)

    def __init__(self, stage: Stage, nodes: Ints, facets: Facets) -> None:
        mesh, space = stage.mesh, stage.space
        super().__init__(stage, "flow", middle_of(at_nodes(mesh, space.sites, nodes)))
        self.nodes, self.warnings = nodes, facets.warnings
        test = np.zeros(len(mesh.points))
        test[nodes] = 1.0
        cells = _beside(mesh, np.unique(around_nodes(mesh, space.sites, nodes).cells), facets)
        others = mesh.boundary[
            np.isin(mesh.boundary.cells, cells) & ~np.isin(mesh.boundary.numbers, facets.numbers)
        ]
        others = others[
            within_one(mesh, others, [support.nodes for support in stage.supports.values()])
        ]
        self._fluxes, self._edges = [], None
        if isinstance(stage, Unconfined):
            beside, at_corners = np.isin(stage.corners, mesh.nodes_of(cells)), test[stage.corners]
            self._edges = np.subtract(*at_corners[stage.ends[::-1]]) * beside[stage.ends].all(
                axis=0
            )
            test = stage.spread.matrix @ at_corners
        else:
            inside = space.around(nodes)
            weights = inside.weights * np.isin(space.sites.cells[inside.sites], cells)
            self._fluxes.append((inside, -weights * inside.strains(test[None])[0]))
            if len(others):
                rim = space.probe(place := on_facets(mesh, space.sites, others))
                across = (
                    rim.weights * (shape_values(mesh, place) @ test) * np.asarray(place.normals).T
                )
                self._fluxes.append((rim, across))
        excluded = np.r_[facets.numbers, others.numbers]
        self._sources = [
            (q, (matrix @ test) * _counted(q.place, cells, excluded))
            for q, matrix in stage.external.terms
        ]

    @classmethod
    def names(cls, stage: Stage) -> tuple[str, ...]:
        return cls.sizes if isinstance(stage, Conduction) else ()

    @classmethod
    def at(cls, stage: Stage, part: Limit | Response) -> Self:
        if part.at is not None or (part.on is None and part.where is None):
            raise InputError(
                "a flow needs the surface that it passes through: give 'on' or 'where'"
            )
        nodes, facets = _surface(stage, part)
        if _is_sealed(stage, nodes, facets):
            raise InputError(
                "nothing flows through this place: it has neither a prescribed value nor a flux"
            )
        return cls(stage, nodes, facets)

    def read(self, state: State) -> Array:
        if self._edges is None:
            conducted = sum(
                total(self.stage.stresses(state, probe), weights) for probe, weights in self._fluxes
            )
        else:
            conducted = total(self.stage.flows(state), self._edges)
        return evaluate(
            "abs(q)", {"q": sum((total(state[q], share) for q, share in self._sources), conducted)}
        )


def _is_sealed(stage: Stage, nodes: Ints, facets: Facets) -> bool:
    """Whether a surface is all insulated boundary; it may still touch a support at its rim."""
    return bool(
        len(facets)
        and np.isin(facets.numbers, stage.mesh.boundary.numbers).all()
        and all(
            stage.free[part.block.nodes, 0].any(axis=1).all()
            for part in stage.mesh.facet_blocks(facets)
        )
        and not any(np.isin(support.nodes, nodes).all() for support in stage.supports.values())
        and not any(
            np.isin(facets.numbers, each.facets.numbers).any()
            for each in stage.loads.values()
            if each.facets
        )
    )


def _surface(stage: Stage, part: Limit | Response) -> tuple[Ints, Facets]:
    """Facets if the place has any, or else separate nodes, such as a well. A drain inside the mesh counts as a well."""
    mesh = stage.mesh
    try:
        facets = mesh.select_facets(part.on, part.where)
    except InputError:
        nodes = mesh.select_nodes(part.on, part.where)
        held = mesh.boundary[
            within_one(mesh, mesh.boundary, [each.nodes for each in stage.supports.values()])
        ]
        if stage.free[nodes].any() or np.isin(nodes, mesh.nodes_of(held)).all():
            raise
        return nodes, Facets()
    nodes = mesh.nodes_of(facets)
    if not stage.free[nodes].any():
        facets = replace(facets, numbers=np.intersect1d(facets.numbers, mesh.boundary.numbers))
    return nodes, facets


def _beside(mesh: Mesh, touching: Ints, facets: Facets) -> Ints:
    """Of the cells that touch a surface, those on one side of it."""
    crossing = np.isin(mesh.neighbours, facets.numbers).any(axis=1)
    if not crossing.any():
        return touching
    pairs = Facets(mesh.neighbours).cells
    first, second = pairs[~crossing & np.isin(pairs, touching).all(axis=1)].T
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(mesh.cell_count,) * 2)
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    sides = np.unique(np.sort(labels[pairs[crossing]], axis=1), axis=0)
    if len(sides) > 1 or sides[0, 0] == sides[0, 1] or crossing.sum() < len(facets):
        raise InputError(
            "a flow inside the mesh needs one unbroken section, from boundary to boundary or closed",
            "on",
        )
    return touching[labels[touching] == sides[0, 0]]


def _counted(place: Points, cells: Ints, excluded: Ints) -> Bools:
    inside = np.isin(place.cells, cells)
    return inside if place.facets is None else inside & ~np.isin(place.facets, excluded)
