"""Results on the nodes and cells of the mesh, for figures and files."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Floats, Ints
from sfem.fem.points import Points
from sfem.fem.space import Probe
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.responses import responses_of
from sfem.models.continuum.stage import Stage
from sfem.models.on_mesh.quantities import Values
from sfem.models.on_mesh.state import State

_DRAWN = re.compile(r"stress_[xyz]{2}|von_mises|mohr_coulomb|gradient.*")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One solution.

    Attributes
    ----------
    values
        The physical inputs: (1, points) for a field, and (1, 1) for a variable.
    responses
        Each limit's response at its places.
    nodal
        ``displacement`` (nodes, dimension), or ``value`` (nodes,).
    cellwise
        Every stress or gradient that the model has, as its mean over each cell.
    mesh
        The mesh that the values lie on.
    """

    values: Values
    responses: dict[str, Floats]
    nodal: dict[str, Floats]
    cellwise: dict[str, Floats]
    mesh: Mesh


def snapshot(
    stage: Stage, state: State, responses: Mapping[str, Floats], checked: Collection[str]
) -> Snapshot:
    """All that can be drawn of a batch of one sample: the usual stresses or gradients, and those that are `checked`."""
    sites, solution, cellwise = stage.space.sites, stage.solution(state)[0], {}
    nodal = (
        {"value": solution}
        if stage.space.dofs == 1
        else {"displacement": solution.reshape(-1, stage.space.dofs)}
    )
    there = stage.space.active[sites.cells]
    places = sites[there], sites[there & stage.materials.having("friction")[sites.cells]]
    probes: dict[Points, Probe] = {}
    for name, family in responses_of(stage).items():
        wet = stage.water and name in (
            "pore_pressure",
            f"effective_stress_{2 * stage.mesh.axes[-1]}",
        )
        place = places[name.startswith("mohr_coulomb")]
        if (wet or _DRAWN.fullmatch(name) or (family.local and name in checked)) and len(place):
            response = family(stage, name, place)
            response.probe = probes[place] = probes.get(place) or response.probe
            cellwise[name] = cell_means(
                response.read(state)[0], place.cells, place.weights, stage.mesh.cell_count
            )
    return Snapshot(
        state.values,
        {name: each[0] for name, each in responses.items()},
        nodal,
        cellwise,
        stage.mesh,
    )


def cell_means(values: Floats, cells: Ints, weights: Floats, count: int) -> Floats:
    """Weighted means (..., count) of the (..., points) values in each cell; NaN in cells without a point."""
    totals = np.bincount(cells, weights, count)
    shares = sparse.csr_array(
        (weights / totals[cells], cells, np.arange(len(cells) + 1)), shape=(len(cells), count)
    )
    means = np.reshape(values, (-1, len(cells))) @ shares
    return np.where(totals > 0, means, np.nan).reshape(*np.shape(values)[:-1], count)


def on_mesh(mesh: Mesh, place: Points, values: Floats) -> tuple[str, Floats]:
    """Values at points, on the nodes if they are nodes and else on the cells; the largest where several meet."""
    on_nodes = place.kind == "nodes"
    spread = np.full(len(mesh.points) if on_nodes else mesh.cell_count, np.nan)
    np.fmax.at(spread, np.asarray(place.nodes) if on_nodes else place.cells, values)
    return "nodes" if on_nodes else "cells", spread
