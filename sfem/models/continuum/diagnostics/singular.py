"""Whether a stress or a gradient is checked where it has no finite value."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.calculus.tape import widened
from sfem.fem.corners import singular_corners
from sfem.fem.points import around_nodes
from sfem.fem.wedges import fans, is_plane, least_exponent
from sfem.mesh.geometry import spot
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.stage import Stage
from sfem.models.on_mesh.state import State

_PEAK = 0.02  # of a response's size, its rise towards a corner that shows the singularity
_NEAR_THE_WORST = 0.3  # of the range of its values
_MOST_CELLS, _MOST_POINTS = (
    1000,
    24,
)  # the worst cells beside another material, and points whose exponent is found
_EXPONENT = 0.85
"""The λ below which a point between materials counts as singular: halving the elements then adds over 11%."""


def singular_point(response: Functional, sign: float, means: State) -> str | None:
    """A point that is singular in theory, where the response does rise, and is at or near its worst.

    `sign` says whether its largest value (1), its least (-1) or either (0) counts.
    """
    if not response.local:
        return None
    stage, values = response.stage, response.read(means)[0]
    severity = sign * values if sign else np.abs(values)
    order, shortfall = (
        np.argsort(-severity, kind="stable"),
        (severity.max() - severity) / (np.ptp(values) or 1.0),
    )
    close = order[shortfall[order] <= _NEAR_THE_WORST]
    for nodes, what, reach in _candidates(stage, response.place.cells[close], means):
        around = around_nodes(stage.mesh, stage.space.sites, nodes)
        for worst in close[
            np.isin(response.place.cells[close], around.cells) & (shortfall[close] <= reach)
        ][:1]:
            cell = response.place.cells[worst]
            node = np.asarray(around.nodes)[around.cells == cell][0]
            if _rises(
                response,
                sign or np.sign(values[worst]),
                cell,
                around.cells[around.nodes == node],
                means,
            ):
                return (
                    f"{response.name} is checked at {spot(stage.mesh.points[node])}, where {what}. It is singular "
                    "there: it grows without bound as the mesh is refined, and Pf with it. Check its mean over a "
                    "stated length, or a place away from there"
                )
    return None


def _candidates(stage: Stage, cells: Ints, means: State) -> Iterator[tuple[Ints, str, float]]:
    """Singular nodes, their cause, and the share of its range by which a response there may fall short of its worst.

    Between materials that is what halving the elements would add, and only some cells are searched, worst first.
    """
    held = ~stage.free | stage.equations.footings.tied
    nodes, changes = singular_corners(stage.space, held)
    yield nodes[changes], "the boundary condition changes", _NEAR_THE_WORST
    yield nodes[~changes], "the boundary has a re-entrant corner", _NEAR_THE_WORST
    if len(stage.materials.regions) > 1 and stage.mesh.dimension > 1:
        yield from _between_materials(stage, held, cells, means)


def _between_materials(
    stage: Stage, held: Bools, cells: Ints, means: State
) -> Iterator[tuple[Ints, str, float]]:
    space, mesh, materials = stage.space, stage.mesh, stage.materials
    names, owners = list(materials.regions), np.empty(mesh.cell_count, np.int64)
    sharing = np.zeros(len(mesh.points), np.int64)
    for number, region in enumerate(materials.regions.values()):
        owners[region.cells] = number
        sharing[mesh.nodes_of(region.cells[space.active[region.cells]])] += 1
    cells = cells[
        np.isin(cells, around_nodes(mesh, space.sites, np.flatnonzero(sharing > 1)).cells)
    ]
    if not (
        ranks := {
            cell: rank
            for rank, cell in enumerate(list(dict.fromkeys(cells.tolist()))[:_MOST_CELLS])
        }
    ):
        return
    bent = [
        each
        for each in fans(space, held, np.sort(list(ranks)), sharing > 1)
        if not is_plane(each[1], owners)
    ]
    bent.sort(key=lambda each: min(ranks.get(cell, len(ranks)) for cell in each[1]))
    coefficients = np.array(
        [widened(materials.values(means, term), len(space.sites))[0] for term in materials.terms]
    )
    operator = space.kinematics.operator[:, :, : mesh.dimension]
    for nodes, fan in bent[:_MOST_POINTS]:
        tangents = np.tensordot(
            coefficients[:, np.searchsorted(space.sites.cells, list(fan))].T, materials.basis, 1
        )
        if (
            exponent := least_exponent(operator, list(zip(tangents, fan.values(), strict=True)))
        ) < _EXPONENT:
            meeting = " and ".join(names[each] for each in np.unique(owners[list(fan)]))
            yield nodes, f"the materials {meeting} meet", 1 - 2 ** (exponent - 1)


def _rises(response: Functional, sign: float, cell: int, touching: Ints, means: State) -> bool:
    """Whether it is higher in the cells that touch a node than in those round them, within the material of one."""
    stage, sites = response.stage, response.stage.space.sites
    region = next(each.cells for each in stage.materials.regions.values() if cell in each.cells)
    ring = np.intersect1d(
        around_nodes(stage.mesh, sites, stage.mesh.nodes_of(touching)).cells, region
    )
    close = sites[
        np.isin(sites.cells, ring) & stage.space.active[sites.cells] & response.readable(sites)
    ]
    seen: Floats = sign * type(response)(stage, response.name, close).read(means)[0]
    inner = np.isin(close.cells, touching)
    return bool(
        inner.all() or seen[inner].max() - np.median(seen[~inner]) > _PEAK * np.abs(seen).max()
    )
