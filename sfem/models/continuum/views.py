"""Results on the nodes and cells of the mesh, for figures and files."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfem.arrays import Floats, Ints
from sfem.fem.gauges import STRESS_MEASURES, StressGauge
from sfem.fem.points import Points
from sfem.fem.state import State
from sfem.mesh.mesh import Mesh
from sfem.models.continuum.checks import gauge_of
from sfem.models.continuum.equations import Equations
from sfem.models.continuum.quantities import Values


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
    """

    values: Values
    responses: dict[str, Floats]
    nodal: dict[str, Floats]
    cellwise: dict[str, Floats]


def snapshot(
    model: Equations, values: Values, state: State, solution: Floats, responses: Mapping[str, Floats]
) -> Snapshot:
    """All that can be drawn of a batch of one sample."""
    sites = model.space.sites
    if model.axes == 1:
        nodal = {"value": solution[0]}
        names = [name for name in model.response_names if name.startswith("gradient")]
        at_sites = {name: gauge_of(model, name, sites).read(state, solution) for name in names}
    else:
        nodal = {"displacement": solution.reshape(-1, model.axes)}
        gauge = StressGauge(model.space, sites, "von_mises", confined=model.kind != "plane_stress")
        names = [name for name in model.response_names if name in STRESS_MEASURES]
        at_sites = {
            n: gauge.read(state, solution, n) for n in names if n != "mohr_coulomb" or "sine" in state.properties
        }
    cellwise = {
        name: cell_means(a[0], sites.cells, sites.weights, model.mesh.cell_count) for name, a in at_sites.items()
    }
    return Snapshot(values, {name: each[0] for name, each in responses.items()}, nodal, cellwise)


def cell_means(values: Floats, cells: Ints, weights: Floats, count: int) -> Floats:
    """Weighted means (..., count) of the (..., points) values in each cell; NaN in cells without a point."""
    totals = np.bincount(cells, weights, count)
    shares = sparse.csr_array((weights / totals[cells], cells, np.arange(len(cells) + 1)), shape=(len(cells), count))
    means = np.reshape(values, (-1, len(cells))) @ shares
    return np.where(totals > 0, means, np.nan).reshape(*np.shape(values)[:-1], count)


def on_mesh(mesh: Mesh, place: Points, values: Floats) -> tuple[str, Floats]:
    """Values at points, on the nodes if they are nodes and else on the cells; the largest where several meet."""
    on_nodes = place.kind == "nodes"
    spread = np.full(len(mesh.points) if on_nodes else mesh.cell_count, np.nan)
    np.fmax.at(spread, np.asarray(place.nodes) if on_nodes else place.cells, values)
    return "nodes" if on_nodes else "cells", spread
