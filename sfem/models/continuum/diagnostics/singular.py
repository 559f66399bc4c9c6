"""Find whether a stress or a gradient is checked where it has no finite value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.calculus.tape import value_of, widened
from sfem.fem.corners import singular_corners
from sfem.fem.points import around_nodes
from sfem.fem.wedges import fans, is_plane, least_exponent
from sfem.mesh.geometry import spot
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.on_mesh.state import State

_LEAST_RISE = 0.02  # of a response's size: its rise towards a corner that shows the singularity
_NEAR_THE_WORST = 0.3  # of the range of its values
_MOST_CELLS = 1000  # the worst cells beside another material that are searched
_MOST_POINTS = 24  # at which the exponent is found
_EXPONENT = 0.85
"""The λ below which a point between materials is singular: halving the cells then adds over 11%."""

SINGULAR_POINT = Message(
    "limit.singular_point",
    "{response} is checked at {place}, where {cause}. It is singular there: it grows without bound "
    "as the mesh is refined, and Pf with it.",
    "Check its mean over a stated length, or a place away from there.",
)


class _Singularity(NamedTuple):
    """Nodes that are singular in theory, and the cause in words.

    `reach` is the share of its range by which a response there may fall short of its worst value,
    and still come to govern on a finer mesh.
    """

    nodes: Ints
    cause: str
    reach: float


def singular_point(response: Functional, sign: float, means: State) -> Diagnostic | None:
    """Warn of a point that is singular in theory, where the response rises and is near its worst.

    `sign` says whether its largest value (1), its least (-1) or either (0) counts.
    """
    if not response.local:
        return None
    stage = response.stage
    cells = response.place.cells

    # List the points near the worst value, worst first.
    values = value_of(response.read(means))[0]
    severity = sign * values if sign else np.abs(values)
    shortfall = (severity.max() - severity) / (np.ptp(values) or 1.0)
    order = np.argsort(-severity, kind="stable")
    close = order[shortfall[order] <= _NEAR_THE_WORST]

    for nodes, cause, reach in _singularities(stage, cells[close], means):
        around = around_nodes(stage.mesh, stage.space.sites, nodes)
        beside = close[np.isin(cells[close], around.cells) & (shortfall[close] <= reach)]
        if not len(beside):
            continue
        worst = beside[0]
        node = np.asarray(around.nodes)[around.cells == cells[worst]][0]
        touching = around.cells[around.nodes == node]
        if _rises(response, sign or np.sign(values[worst]), cells[worst], touching, means):
            place = spot(stage.mesh.points[node])
            return SINGULAR_POINT(response=response.name, place=place, cause=cause)
    return None


def _singularities(stage: Stage, cells: Ints, means: State) -> Iterator[_Singularity]:
    """Yield the singular corners of the boundary, and then those of interfaces in `cells`."""
    held = ~stage.free | stage.equations.footings.tied
    nodes, changes = singular_corners(stage.space, held)
    yield _Singularity(nodes[changes], "the boundary condition changes", _NEAR_THE_WORST)
    yield _Singularity(nodes[~changes], "the boundary has a re-entrant corner", _NEAR_THE_WORST)
    if len(stage.materials.regions) > 1 and stage.mesh.dimension > 1:
        yield from _between_materials(stage, held, cells, means)


def _between_materials(
    stage: Stage, held: Bools, cells: Ints, means: State
) -> Iterator[_Singularity]:
    """Yield the singular points of interfaces between materials in `cells`, worst cell first.

    `cells` must be in that order, and only the first of them are searched. `held` marks the
    constrained unknowns. The `reach` of each point is the fraction that halving the cells would add
    to the response.
    """
    space = stage.space
    mesh = stage.mesh
    materials = stage.materials

    # Find each cell's material, and the nodes that several materials share.
    owners = np.empty(mesh.cell_count, np.int64)
    materials_at_node = np.zeros(len(mesh.points), np.int64)
    for number, region in enumerate(materials.regions.values()):
        owners[region.cells] = number
        materials_at_node[mesh.nodes_of(region.cells[space.active[region.cells]])] += 1
    is_shared = materials_at_node > 1

    # Rank the given cells that have such a node.
    at_interfaces = around_nodes(mesh, space.sites, np.flatnonzero(is_shared)).cells
    searched = list(dict.fromkeys(cells[np.isin(cells, at_interfaces)].tolist()))[:_MOST_CELLS]
    if not searched:
        return
    ranks = {cell: rank for rank, cell in enumerate(searched)}

    # Only a bend or an end of an interface can be singular.
    corners = fans(space, held, np.sort(searched), is_shared)
    bent = [(nodes, fan) for nodes, fan in corners if not is_plane(fan, owners)]
    bent.sort(key=lambda corner: min(ranks.get(cell, len(ranks)) for cell in corner[1]))

    names = list(materials.regions)
    coefficients = np.array(
        [widened(materials.values(means, term), len(space.sites))[0] for term in materials.terms]
    )
    operator = space.kinematics.operator[:, :, : mesh.dimension]
    for nodes, fan in bent[:_MOST_POINTS]:
        first_sites = np.searchsorted(space.sites.cells, list(fan))
        tangents = np.tensordot(coefficients[:, first_sites].T, materials.basis, 1)
        exponent = least_exponent(operator, list(zip(tangents, fan.values(), strict=True)))
        if exponent < _EXPONENT:
            meeting = " and ".join(names[owner] for owner in np.unique(owners[list(fan)]))
            yield _Singularity(nodes, f"the materials {meeting} meet", 1 - 2 ** (exponent - 1))


def _rises(response: Functional, sign: float, cell: int, touching: Ints, means: State) -> bool:
    """True if a response is worse in the cells `touching` a node than in the ring round them.

    Only the material of `cell` is compared. `sign` is 1 if larger is worse, and -1 if smaller is.
    It is also true if that ring has no cell of the material.
    """
    stage = response.stage
    sites = stage.space.sites
    region = next(region for region in stage.materials.regions.values() if cell in region.cells)
    nearby = around_nodes(stage.mesh, sites, stage.mesh.nodes_of(touching)).cells
    is_nearby = np.isin(sites.cells, np.intersect1d(nearby, region.cells))
    place = sites[is_nearby & stage.space.active[sites.cells] & response.readable(sites)]
    values: Floats = sign * value_of(type(response)(stage, response.name, place).read(means))[0]
    is_inner = np.isin(place.cells, touching)
    if is_inner.all():
        return True
    rise = values[is_inner].max() - np.median(values[~is_inner])
    return bool(rise > _LEAST_RISE * np.abs(values).max())
